"""Proposes a batch by IDW-SAEA as published: algorithm 1 of Hoogenboom 2022, with table 4.2."""

from typing import Literal

import moocore
import numpy as np
from numpy.typing import NDArray

from phantomfit_optimizer.algorithm import Array, History, Indices, Space
from phantomfit_optimizer.algorithms.idw_saea.interpolation import Interpolation
from phantomfit_optimizer.design import unseen
from phantomfit_optimizer.indicators import front_mask
from phantomfit_optimizer.mamalgam import Mamalgam, Settings
from phantomfit_optimizer.mamalgam.clustering import columns, scattered

Selection = Literal["S1", "S2", "S3"]

TABLE_4_2 = Settings(population_size=400, clusters=30, archive_size=1500, populations=3)
# The exploration objective exceeds this within about 1e-7 of a sample.
ON_A_SAMPLE = 1e28


def propose(
    space: Space,
    history: History,
    count: int,
    rng: np.random.Generator,
    *,
    selection: Selection,
    neighbours: int,
    surrogate_evaluations: int,
) -> Array:
    """Propose up to `count` points. The history must hold at least one evaluated point."""
    x, settled = space.to_unit(history.x), ~history.pending
    # The thesis gives a crash the worst possible score. In general only the worst so far is known.
    f = np.where(history.evaluated[:, None], history.f, np.nanmax(history.f, axis=0))
    front = x[front_mask(history.f)]
    lower, upper = space.to_unit(space.lower), space.to_unit(space.upper)
    # Equation 3.7 measures in units of the bounds. In units of a small initial box it would be flat
    # outside that box, and the remotest point would dominate every other.
    surrogate = Interpolation(
        x[settled],
        f[settled],
        x[~settled],
        neighbours=neighbours,
        origin=np.median(front, axis=0),
        extent=float((upper - lower).max()),
    )
    unit = Space(lower, upper, np.zeros_like(lower), np.ones_like(lower), space.objectives + 1)
    fast_rng = np.random.Generator(np.random.SFC64(rng.integers(2**63)))
    inner = Mamalgam(unit, TABLE_4_2, fast_rng, start=front)
    search = inner.search()
    points: Array | None = next(search)
    spent = 0
    while points is not None and spent < surrogate_evaluations:
        spent += len(points)
        try:
            points = search.send(surrogate(points))
        except StopIteration:
            points = None

    found, scores = inner.archive.x, inner.archive.f
    estimates = np.ascontiguousarray(scores[:, :-1])
    is_new = scores[:, -1] < ON_A_SAMPLE
    if space.objectives == 1 and selection == "S1":
        selection = "S2"  # Every solution has a rank of its own, so their sparsity says nothing.
    rows = selectable(_ranks(estimates), is_new, selection, count)
    picked = scattered(
        columns(estimates, rows, estimates, rows), count, int(rng.integers(space.objectives))
    )
    return unseen(space.from_unit(found[rows[picked]]), history.x)


def rank_band(ranks: int, solutions: int, selection: Selection) -> tuple[float, float]:
    """Return the lowest and the highest rank that may be selected (equations 3.4 to 3.6)."""
    if selection == "S3":
        return 0, ranks
    if selection == "S2":
        return 0, 0.15 * ranks
    # Equation 3.4 is printed upside down: its thresholds need ranks per solution.
    sparsity = ranks / solutions
    if sparsity <= 0.05:
        return 1, 1
    return (0.65 * ranks, 0.95 * ranks) if sparsity >= 0.55 else (1, 0.3 * ranks)


def selectable(
    rank: Indices, is_new: NDArray[np.bool_], selection: Selection, count: int
) -> Indices:
    """Find the new rows in the band of ranks, widening it until it holds `count` of them."""
    low, high = rank_band(int(rank.max()) + 1, len(rank), selection)
    rows = np.flatnonzero(is_new)
    outside = np.maximum(np.maximum(low - rank[rows], rank[rows] - high), 0)
    return rows if len(rows) <= count else rows[outside <= np.sort(outside)[count - 1]]


def _ranks(f: Array) -> Indices:
    """Compute the non-domination rank (n,) of each row of `f` (n, m), from 0."""
    if f.shape[1] == 1:
        return np.unique(f[:, 0], return_inverse=True)[1]
    rank: Indices = moocore.pareto_rank(f).astype(np.int64)
    return rank - int(rank.min())

"""Finds results that say nothing about the objectives around them, and checks the best of them."""

import numpy as np
from scipy.spatial.distance import cdist

from phantomfit_optimizer.algorithm import Array, History, Mask, Space

PENALTY_GAP = 100  # In ranges of the other values.
WILD_GAP = 30  # In spreads of the nearest points' values.
NEIGHBOURS = 12
CHUNK = 8
WITNESSES = 4  # Odd results in one place that are no accident. As many move the lower quartile.
CHECK_STEP, ONE_PLACE = 0.01, 0.025  # In widths of the initial box.
MOST_CHECKS = 3  # In a batch.


def penalized(f: Array) -> Mask:
    """The rows of `f` (n, m) with a penalty or on a plateau. They would only bend a model.

    That is the same worst score more than once: in every objective, or far beyond all others.
    """
    worst = f == np.nanmax(f, axis=0)
    valued = np.isfinite(f).all(axis=1)
    found: Mask = worst.all(axis=1) & (worst.all(axis=1).sum() > 1)
    for values, tied in zip(f.T / 2, worst.T, strict=True):
        rest = values[valued & ~tied]
        if tied.sum() > 1 and len(np.unique(rest)) > 2:
            found |= tied & ((values - rest.max()) / PENALTY_GAP > np.ptp(rest))
    return found if found.sum() < valued.sum() else np.zeros_like(found)


def too_good(x: Array, f: Array) -> Mask:
    """The rows whose objective is the best by far, though the points around them are ordinary.

    Such a wild value would hide the front for good. A true one is believed once `checks` has found
    more like it: they make the values around it spread. `f` may hold NaN.
    """
    found = np.zeros(len(x), dtype=np.bool_)
    rows = np.flatnonzero(np.isfinite(f).all(axis=1))
    if len(rows) <= 2 * NEIGHBOURS:
        return found
    for values in f[rows].T / 4:
        for chunk in np.array_split(np.argsort(values), len(rows) // CHUNK):
            near = np.argpartition(cdist(x[rows[chunk]], x[rows]), NEIGHBOURS, axis=1)
            low, high = np.quantile(values[near[:, : NEIGHBOURS + 1]], [0.25, 0.75], axis=1)
            wild = ((low - values[chunk]) / WILD_GAP > high - low) & (high > low)
            found[rows[chunk[wild]]] = True
            if not wild.any():
                break
    return found


def confirmed(unit: Array, odd: Mask) -> Mask:
    """The `odd` rows of `unit` (n, d) that lie in one place with many others, and few plain."""
    near = cdist(unit, unit) < ONE_PLACE
    agreeing = near[:, odd].sum(axis=1)
    return np.asarray(odd & (agreeing >= WITNESSES) & (2 * agreeing > near.sum(axis=1)))


def checks(space: Space, history: History, doubted: Mask, rng: np.random.Generator) -> Array:
    """Points (k, d) right beside the `doubted` results that would be on the front if true.

    Only more results tell a narrow well from a wild value. One comes first, and the rest follow if
    it is as odd.
    """
    unit, believed = space.to_unit(history.x), history.f[history.evaluated & ~doubted]
    centres = unit[:0]
    for row in np.flatnonzero(doubted & history.evaluated & ~space.discrete.all()):
        near = np.linalg.norm(unit - unit[row], axis=1) < ONE_PLACE
        settled = (near & ~doubted & ~history.infeasible).any() or near.sum() >= 2 * WITNESSES
        asked = (np.linalg.norm(centres - unit[row], axis=1) < ONE_PLACE).any()
        if not (settled or asked or (believed <= history.f[row]).all(axis=1).any()):
            odd = (near & doubted).sum()
            centres = np.vstack([centres, *[unit[row]] * (1 if odd == 1 else WITNESSES - odd)])
    steps = rng.standard_normal(centres.shape) * ~space.discrete
    steps *= CHECK_STEP / np.linalg.norm(steps, axis=1, keepdims=True)
    return space.rounded(space.from_unit(centres + steps))[:MOST_CHECKS]

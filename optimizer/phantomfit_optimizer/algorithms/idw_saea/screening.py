"""Detects penalty values and outliers among results, and proposes points that check outliers."""

import numpy as np
from scipy.spatial.distance import cdist

from phantomfit_optimizer.algorithm import Array, History, Mask, Space

PENALTY_GAP = 100  # A penalty lies this many times the other values' range above them.
WILD_GAP = 30  # An outlier lies this many interquartile ranges below its neighbours' values.
NEIGHBOURS = 12
CHUNK = 8
WITNESSES = 4  # This many outliers in one place confirm each other, and move the lower quartile.
CHECK_STEP, ONE_PLACE = 0.01, 0.025  # In widths of the initial box.
MOST_CHECKS = 3  # The most points in a batch that check outliers.


def penalized(f: Array) -> Mask:
    """Mark the rows of `f` (n, m) that hold a penalty or lie on a plateau.

    These are rows that share the same worst score, either in every objective, or in one objective
    and far beyond all other values. They would only distort a model.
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
    """Mark the rows whose objective is the best by far, though their neighbours are ordinary.

    Such an outlier would hide the front for good. A true value is believed once `checks` has found
    more like it, since they widen the spread of the values around it. `f` may hold NaN.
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
    """Mark the `odd` rows of `unit` (n, d) that enough other odd rows in the same place confirm.

    The odd rows must also be the majority in that place.
    """
    near = cdist(unit, unit) < ONE_PLACE
    agreeing = near[:, odd].sum(axis=1)
    return np.asarray(odd & (agreeing >= WITNESSES) & (2 * agreeing > near.sum(axis=1)))


def checks(space: Space, history: History, doubted: Mask, rng: np.random.Generator) -> Array:
    """Propose points (k, d) right beside the `doubted` results that would be on the front if true.

    Only more results can tell a narrow well from an outlier. One point is proposed first, and the
    rest follow if its result is just as odd.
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

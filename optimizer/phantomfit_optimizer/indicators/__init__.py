"""Fronts and their quality. `f` is (n, m) and minimized; rows that are not finite are ignored."""

import moocore
import numpy as np
from numpy.typing import ArrayLike, NDArray

from phantomfit_optimizer.algorithm import Array


def front_mask(f: Array) -> NDArray[np.bool_]:
    """Mark the rows (n,) that no other row dominates. Of equal rows only the first is marked."""
    mask = np.zeros(len(f), dtype=np.bool_)
    if not len(f):
        return mask
    rows = np.flatnonzero(np.isfinite(f).all(axis=1))
    if len(rows) and f.shape[1] == 1:
        mask[rows[f[rows, 0].argmin()]] = True
    elif len(rows):
        rows = rows[moocore.is_nondominated(f[rows], keep_weakly=True)]
        mask[rows[np.unique(f[rows], axis=0, return_index=True)[1]]] = True
    return mask


def hypervolume(f: Array, reference: ArrayLike) -> float:
    """Compute the volume that `f` dominates, up to the reference point (m,)."""
    point = np.asarray(reference, dtype=np.float64)
    if not len(f):
        return 0.0
    inside = f[(np.isfinite(f) & (f < point)).all(axis=1)]
    if not len(inside):
        return 0.0
    if len(point) == 1:
        return float(point[0] - inside.min())
    return float(moocore.hypervolume(inside, ref=point))


def igd(f: Array, reference_front: Array) -> float:
    """Compute the mean distance from the reference front to the front of `f`, or inf if none."""
    front = f[front_mask(f)]
    if not len(front):
        return float("inf")
    if f.shape[1] == 1:
        return float(np.abs(reference_front - front).mean())
    return float(moocore.igd(front, ref=reference_front))

"""Polylines (n, 3), measured along their length."""

import numpy as np

from phantomfit_anatomy.grid import Array


def arc_lengths(curve: Array) -> Array:
    """Return the distance (n,) along the curve from its start to each of its points."""
    return np.concatenate([[0.0], np.cumsum(np.linalg.norm(np.diff(curve, axis=0), axis=1))])


def length(curve: Array) -> float:
    return float(arc_lengths(curve)[-1])


def unit(vectors: Array) -> Array:
    """Scale vectors (..., 3) to unit length. A zero vector stays zero."""
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300))


def points_at(curve: Array, arcs: Array) -> Array:
    """Return the points (k, 3) at these arc lengths. Beyond its ends the curve runs straight on."""
    own = arc_lengths(curve)
    span = min(8.0, own[-1])

    def within(at: Array) -> Array:
        return np.stack([np.interp(at, own, column) for column in curve.T], axis=1)

    a, b, c, d = within(np.array([0, span, own[-1] - span, own[-1]]))
    before, after = np.minimum(arcs, 0)[:, None], np.maximum(arcs - own[-1], 0)[:, None]
    return np.asarray(within(arcs) + before * unit(b - a) + after * unit(d - c))


def resampled(curve: Array, count: int) -> Array:
    """Return `count` points (count, 3), evenly spaced along the curve from end to end."""
    return points_at(curve, np.linspace(0, length(curve), count))


def smoothed(curve: Array, sigma_mm: float) -> Array:
    """Resample the curve at steps of about 1 mm and smooth it, keeping its ends in place."""
    from scipy import ndimage  # Imported late, so that `inspect` starts without SciPy.

    count = max(3, round(length(curve)) + 1)
    # Mirroring through the ends keeps them in place.
    padded = np.pad(
        resampled(curve, count), ((count, count), (0, 0)), "reflect", reflect_type="odd"
    )
    return np.asarray(ndimage.gaussian_filter1d(padded, sigma_mm, axis=0)[count:-count])


def nearest(curve: Array, points: Array) -> tuple[Array, Array]:
    """Find the nearest place on the curve to each of `points` (k, 3).

    Returns the arc lengths (k,) of those places, and the distances (k,) to them.
    """
    from scipy.spatial import KDTree

    arcs = np.linspace(0, length(curve), max(2, round(10 * length(curve))))
    distance, index = KDTree(points_at(curve, arcs)).query(points)
    return arcs[index], distance


def least_turn(start: Array, end: Array) -> Array:
    """Find the smallest rotations (..., 3, 3) that take unit vectors `start` to `end` (..., 3)."""
    skew = end[..., :, None] * start[..., None, :] - start[..., :, None] * end[..., None, :]
    cosine = np.sum(start * end, axis=-1)[..., None, None]
    return np.asarray(np.eye(3) + skew + skew @ skew / np.maximum(1 + cosine, 1e-9))


def blend_weights(curve: Array, points: Array, sigma_mm: float) -> Array:
    """Weight the curve's k points by their closeness to each of `points` (n, 3).

    The weights (n, k) are Gaussian, and each row sums to one. Unlike the nearest point, they change
    smoothly across the inside of a bend.
    """
    squares = np.sum((points[:, None] - curve) ** 2, axis=2)
    weights = np.exp((squares.min(axis=1, keepdims=True) - squares) / (2 * sigma_mm**2))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))

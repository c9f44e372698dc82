"""Polylines (n, 3), measured along their length."""

import numpy as np

from phantomfit_anatomy.grid import Array


def arc_lengths(curve: Array) -> Array:
    return np.concatenate([[0.0], np.cumsum(np.linalg.norm(np.diff(curve, axis=0), axis=1))])


def length(curve: Array) -> float:
    return float(arc_lengths(curve)[-1])


def unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300))


def points_at(curve: Array, arcs: Array) -> Array:
    """Points (k, 3) at the given arc lengths; beyond its ends the curve runs straight on."""
    own = arc_lengths(curve)
    span = min(8.0, own[-1])

    def within(at: Array) -> Array:
        return np.stack([np.interp(at, own, column) for column in curve.T], axis=1)

    a, b, c, d = within(np.array([0, span, own[-1] - span, own[-1]]))
    before, after = np.minimum(arcs, 0)[:, None], np.maximum(arcs - own[-1], 0)[:, None]
    return np.asarray(within(arcs) + before * unit(b - a) + after * unit(d - c))


def resampled(curve: Array, count: int) -> Array:
    return points_at(curve, np.linspace(0, length(curve), count))


def smoothed(curve: Array, sigma_mm: float) -> Array:
    """The curve at about 1 mm steps, without its wiggles, between the same ends."""
    from scipy import ndimage  # `inspect` needs no SciPy, and is the quicker for it.

    count = max(3, round(length(curve)) + 1)
    # Mirroring through the ends keeps them in place.
    padded = np.pad(
        resampled(curve, count), ((count, count), (0, 0)), "reflect", reflect_type="odd"
    )
    return np.asarray(ndimage.gaussian_filter1d(padded, sigma_mm, axis=0)[count:-count])


def nearest(curve: Array, points: Array) -> tuple[Array, Array]:
    """Arc length (k,) of the curve's nearest point to each of `points`, and its distance (k,)."""
    from scipy.spatial import KDTree

    arcs = np.linspace(0, length(curve), max(2, round(10 * length(curve))))
    distance, index = KDTree(points_at(curve, arcs)).query(points)
    return arcs[index], distance


def least_turn(start: Array, end: Array) -> Array:
    """The smallest rotations (..., 3, 3) that take unit vectors (..., 3) to others."""
    skew = end[..., :, None] * start[..., None, :] - start[..., :, None] * end[..., None, :]
    cosine = np.sum(start * end, axis=-1)[..., None, None]
    return np.asarray(np.eye(3) + skew + skew @ skew / np.maximum(1 + cosine, 1e-9))


def blend_weights(curve: Array, points: Array, sigma_mm: float) -> Array:
    """How much each point belongs to each of the curve's, (n, k), in rows that sum to one.

    Unlike the nearest point, this changes smoothly across the inside of a bend.
    """
    squares = np.sum((points[:, None] - curve) ** 2, axis=2)
    weights = np.exp((squares.min(axis=1, keepdims=True) - squares) / (2 * sigma_mm**2))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))

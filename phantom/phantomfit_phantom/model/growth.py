"""Models vaginal packing and the filling of organs as growth of the stress-free shape.

Each semi-axis a grows to √(a² + r²), which rounds out a flat organ and hardly alters a thick one.
"""

import numpy as np
from scipy import interpolate, optimize

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array
from phantomfit_phantom.model.insertion import UTERUS_MM

BLADDER_WALL_CC = 10.0
_FADE_MM = 20.0
_LEVEL_MM = 6.0


class Padding:
    """The widening of the vagina across its axis by the packing.

    `volumes` (n,) is the volume that each node stands for, and `weights` (n, k) says how much each
    node follows each point of the canal. The cross-sections are parallel planes, because planes
    that fan round a bend would intersect as they grow.
    """

    def __init__(self, nodes: Array, volumes: Array, canal: Array, weights: Array) -> None:
        arcs = curve.arc_lengths(canal)
        vagina_mm = float(np.clip(arcs[-1] - UTERUS_MM + 10, 0.3 * arcs[-1], 0.6 * arcs[-1]))
        start, end = curve.points_at(canal, np.array([0, vagina_mm]))
        axis = curve.unit(end - start)
        height = (nodes - start) @ axis
        self._top = float((end - start) @ axis)
        # The body of a folded uterus lies level with the vagina, but far along the canal.
        self._heights = np.maximum(height, weights @ arcs - _FADE_MM / 2)

        across = np.linalg.svd(axis[None])[2][1:]
        levels = np.linspace(0, self._top + _FADE_MM, 24)
        near = np.exp(-0.5 * ((self._heights[:, None] - levels) / 6.0) ** 2) + 1e-30
        spread = near / near.sum(axis=1, keepdims=True)
        centres = (curve.points_at(canal, levels * vagina_mm / self._top) - start) @ across.T
        offsets = (nodes - start) @ across.T - spread @ centres
        mass = near * volumes[:, None]
        moments = np.einsum("nk,ni,nj->kij", mass / mass.sum(axis=0), offsets, offsets)
        # An ellipse's semi-axis is twice its standard deviation.
        squares, directions = np.linalg.eigh(4 * np.einsum("nk,kij->nij", spread, moments))
        self._squares = np.maximum(squares, 1.0)
        along = np.einsum("ni,nij->nj", offsets, directions)
        self._arms = np.einsum("nj,nij,ik->njk", along, directions, across)

    def displacement(self, diameters_mm: Array) -> Array:
        """Return the nodes' displacement (n, 3) for the packing's diameters at four levels."""
        stations = [*np.linspace(0, self._top, 5), self._top + _FADE_MM]
        profile = interpolate.PchipInterpolator(stations, [0, *diameters_mm / 2, 0])
        radius = profile(np.clip(self._heights, 0, stations[-1]))
        gain = np.sqrt(1 + radius[:, None] ** 2 / self._squares) - 1
        return np.asarray(np.einsum("nj,njk->nk", gain, self._arms))


def filling(nodes: Array, volumes: Array, volume_cc: float) -> Array:
    """Compute the linear map (3, 3) that fills the bladder to `volume_cc`.

    A bladder that loses volume shrinks uniformly.
    """
    ratio = 1000 * float(np.hypot(volume_cc, BLADDER_WALL_CC)) / volumes.sum()
    if ratio <= 1:
        return np.asarray(np.cbrt(ratio) * np.eye(3))
    # An ellipsoid's semi-axis is √5 times its standard deviation.
    squares, directions = np.linalg.eigh(5 * np.cov(nodes.T, aweights=volumes, bias=True))
    added = optimize.brentq(
        lambda r2: np.prod(1 + r2 / squares) - ratio**2, 0, squares[-1] * ratio, xtol=1e-10
    )
    return np.asarray(directions * np.sqrt(1 + added / squares) @ directions.T)


def widening(nodes: Array, volumes: Array, ratio: float) -> Array:
    """Compute the displacement (n, 3) that scales an upright tube's volume by `ratio`.

    The tube keeps its length, and each level widens about its own centre.
    """
    levels = np.linspace(nodes[:, 2].min(), nodes[:, 2].max(), 16)
    near = np.exp(-0.5 * ((nodes[:, 2, None] - levels) / _LEVEL_MM) ** 2) + 1e-30
    centres = (near.T * volumes) @ nodes / (volumes @ near)[:, None]
    arms = nodes - near @ centres / near.sum(axis=1, keepdims=True)
    return np.asarray((np.sqrt(ratio) - 1) * arms * [1, 1, 0])

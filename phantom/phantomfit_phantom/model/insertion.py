"""How the applicator carries the canal, and the tissue next to it, along with it."""

import numpy as np
from scipy.spatial.transform import Rotation

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array

# The tandem stops this far short of the fundus's outer surface, or pushes it on.
FUNDUS_WALL_MM = 6.0
# A canal no longer than this is all uterus.
UTERUS_MM = 75.0
# How far a vagina stretches before the whole organ slides.
_VAGINA_STRETCH = 0.3


def path_on_applicator(canal: Array, applicator: Array) -> tuple[Array, Array]:
    """Where each of the canal's evenly spaced points (k, 3) goes, and the grip on it, 0 to 1 (k,).

    The canal keeps its length, starting level with its own lower end. The applicator may begin
    outside the body, or well inside it, in which case it is taken to run straight on downward.
    Beyond its tip it grips nothing.
    """
    below = 150.0
    tip = below + curve.length(applicator)
    line = curve.points_at(applicator, np.linspace(-below, tip - below, round(tip)))
    tip = curve.length(line)
    start = float(curve.nearest(line, canal[:1])[0][0])
    length = curve.length(canal)
    excess = max(0.0, tip + FUNDUS_WALL_MM - start - length)
    stretch = min(excess, _VAGINA_STRETCH * max(0.0, length - UTERUS_MM))
    arcs = start + excess - stretch + np.linspace(0, length + stretch, len(canal))
    return curve.points_at(line, arcs), np.clip((tip - arcs) / 4 + 0.5, 0, 1)


class Insertion:
    """Moves points with the nearest parts of the canal as it bends onto `path`; both are (k, 3).

    `weights` (n, k) says how much each point follows each part of the canal. The tissue turns
    about the path by `roll` radians.
    """

    def __init__(self, canal: Array, path: Array, weights: Array, roll: float = 0.0) -> None:
        self._canal, self._weights = canal, weights
        self._turns = _turns(canal, path, roll)
        self._stretch = path - self._bend(1.0)[1]

    def carry(self, points: Array, share: float) -> Array:
        """The points (n, 3), `share` of the way through the insertion."""
        turns, line = self._bend(share)
        shifts = line + share * self._stretch - np.einsum("kij,kj->ki", turns, self._canal)
        motions = np.dstack([turns, shifts]).reshape(-1, 12)
        blended = (self._weights @ motions).reshape(-1, 3, 4)
        return np.asarray(np.einsum("nij,nj->ni", blended[..., :3], points) + blended[..., 3])

    def _bend(self, share: float) -> tuple[Array, Array]:
        """Rotations (k, 3, 3), and the line that they bend the canal into without shortening it."""
        turns = Rotation.from_rotvec(share * self._turns).as_matrix()
        steps = np.einsum("kij,kj->ki", (turns[1:] + turns[:-1]) / 2, np.diff(self._canal, axis=0))
        return turns, np.cumsum(np.vstack([self._canal[0], steps]), axis=0)


def _turns(canal: Array, path: Array, roll: float) -> Array:
    """Rotation vectors (k, 3) that take the canal's tangents to the path's, with no twist."""
    before, after = (_transport(curve.unit(np.gradient(line, axis=0))) for line in (canal, path))
    heading = curve.unit(path[1] - path[0])
    first = curve.least_turn(curve.unit(canal[1] - canal[0]), heading)
    first = Rotation.from_rotvec(roll * heading).as_matrix() @ first
    return np.asarray(Rotation.from_matrix(after @ first @ before.transpose(0, 2, 1)).as_rotvec())


def _transport(tangents: Array) -> Array:
    """Rotations (k, 3, 3) that take the first tangent to each of the others, step by step."""
    turns = [np.eye(3)]
    for turn in curve.least_turn(tangents[:-1], tangents[1:]):
        turns.append(turn @ turns[-1])
    return np.array(turns)

"""Models how the applicator carries the canal, and the tissue next to it, along with it."""

import numpy as np
from scipy.spatial.transform import Rotation

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array

# The tandem stops this far short of the fundus's outer surface, or pushes it on.
FUNDUS_WALL_MM = 6.0
# A canal no longer than this is all uterus.
UTERUS_MM = 75.0
# The share of its length by which a vagina stretches before the whole organ slides.
_VAGINA_STRETCH = 0.3


def path_on_applicator(canal: Array, applicator: Array) -> tuple[Array, Array]:
    """Place the canal's evenly spaced points (k, 3) on the applicator.

    Returns their positions (k, 3), and the applicator's grip (k,) on each, from 0 to 1. The grip is
    zero beyond the tip.

    The canal starts level with its own lower end and keeps its length, unless the tip pushes on the
    fundus. The applicator may begin outside the body, or well inside it, in which case it is
    extended straight downward.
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
    """The motion of tissue that follows the canal as it bends onto `path`. Both are (k, 3).

    `weights` (n, k) says how much each point follows each part of the canal. The tissue turns
    about the path by `roll` radians.
    """

    def __init__(self, canal: Array, path: Array, weights: Array, roll: float = 0.0) -> None:
        self._canal, self._weights = canal, weights
        self._turns = _turns(canal, path, roll)
        self._stretch = path - self._bend(1.0)[1]

    def carry(self, points: Array, share: float) -> Array:
        """Move the points (n, 3) by this `share` of the insertion, from 0 to 1."""
        turns, line = self._bend(share)
        shifts = line + share * self._stretch - np.einsum("kij,kj->ki", turns, self._canal)
        motions = np.dstack([turns, shifts]).reshape(-1, 12)
        blended = (self._weights @ motions).reshape(-1, 3, 4)
        return np.asarray(np.einsum("nij,nj->ni", blended[..., :3], points) + blended[..., 3])

    def _bend(self, share: float) -> tuple[Array, Array]:
        """Return the rotations (k, 3, 3) at this share, and the canal as they bend it."""
        turns = Rotation.from_rotvec(share * self._turns).as_matrix()
        steps = np.einsum("kij,kj->ki", (turns[1:] + turns[:-1]) / 2, np.diff(self._canal, axis=0))
        return turns, np.cumsum(np.vstack([self._canal[0], steps]), axis=0)


def _turns(canal: Array, path: Array, roll: float) -> Array:
    """Compute rotation vectors (k, 3) that take the canal's tangents to the path's.

    They have no twist, apart from a uniform `roll` in radians.
    """
    before, after = (_transport(curve.unit(np.gradient(line, axis=0))) for line in (canal, path))
    heading = curve.unit(path[1] - path[0])
    first = curve.least_turn(curve.unit(canal[1] - canal[0]), heading)
    first = Rotation.from_rotvec(roll * heading).as_matrix() @ first
    return np.asarray(Rotation.from_matrix(after @ first @ before.transpose(0, 2, 1)).as_rotvec())


def _transport(tangents: Array) -> Array:
    """Compute rotations (k, 3, 3) from the first tangent to each tangent, by parallel transport."""
    turns = [np.eye(3)]
    for turn in curve.least_turn(tangents[:-1], tangents[1:]):
        turns.append(turn @ turns[-1])
    return np.array(turns)

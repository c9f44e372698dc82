"""Builds the dose-penalty model (Maree 2021, table 3.1): points that each have one dose limit."""

from typing import Literal, NamedTuple

import numpy as np

from phantomfit_anatomy.grid import Array, Indices, Mask
from phantomfit_dose.planning.implant import Implant, Part
from phantomfit_dose.planning.points import points_around, points_inside, surface_of
from phantomfit_dose.tg43 import Singles

Method = Literal["ipsa", "hipo"]
METHODS: tuple[Method, ...] = ("ipsa", "hipo")
NO_ORGAN = -1

# These are HIPO's numbers of points. IPSA's are not published, and are taken to be the same.
_ORGAN_POINTS, _TARGET_POINTS, _TARGET_SURFACE_PER_CM2 = 500, 1000, 8
# HIPO requires an upper limit for the main target and for normal tissue. A high limit with a tiny
# weight switches it off in effect.
_IDLE_LIMIT, _IDLE_WEIGHT = 4.0, 0.001


class Penalties(NamedTuple):
    """The p dose points of the penalty model, with their limits and weights.

    `matrix` (n, p) holds the dose per second at each of n dwells, as a share of the reference dose.
    `signs` is 1 for a point with an upper limit and −1 for a lower one. `organs` holds the index of
    a point's tuned organ, or `NO_ORGAN`. In a tuned organ, the parameters replace the point's limit
    and multiply its weight. The weights of a surface or a volume add up to its importance.
    """

    matrix: Singles
    signs: Array
    limits: Array
    weights: Array
    organs: Indices

    def excess(self, limits: Array, weight: float, power: float) -> tuple[Singles, Singles]:
        """Return A (n, p) and b (p,) such that times t have the penalty Σ max(t·A − b, 0)^power."""
        tuned = self.organs != NO_ORGAN
        scale = self.signs * (self.weights * np.where(tuned, weight, 1)) ** (1 / power)
        own = np.where(tuned, np.append(limits, 0)[self.organs], self.limits)
        return self.matrix * scale.astype(np.float32), (scale * own).astype(np.float32)


def organs_of(implant: Implant) -> list[Part]:
    """List the organs at risk, which are the parts that have an upper limit to tune."""
    return [part for part in implant.parts if part.mask and not part.rule.is_target]


def share_for(implant: Implant, part: Part, total_gy: float) -> float:
    """Find the share of the reference dose that, with external beam, totals `total_gy`."""
    course = implant.course
    external = course.external.eqd2(part.rule.alpha_beta)
    return course.needed_gy(part.rule, total_gy, external) / implant.reference_gy


def build_penalties(implant: Implant, method: Method) -> Penalties:
    """Sample the dose points that IPSA or HIPO penalizes, and compute their dose matrix."""
    rng, hipo = np.random.default_rng(0), method == "hipo"
    organs = organs_of(implant)
    sets: list[tuple[Array, int, float, float, int]] = []
    for part in implant.parts:
        if part.mask is None:
            continue
        if part in organs:
            clouds = [_surface(part.mask, _ORGAN_POINTS, rng)]
            clouds += [points_inside(part.mask, _ORGAN_POINTS, rng).points] * hipo
            sets += [(points, 1, 0.0, 1.0, organs.index(part)) for points in clouds]
            continue
        clouds = [
            _surface(part.mask, None, rng),
            points_inside(part.mask, _TARGET_POINTS, rng).points,
        ]
        for organ in organs * hipo:
            if organ.mask and organ.rule.clearance_mm is not None:
                clouds = [points[~organ.mask.contains(points)] for points in clouds]
        gy = max(aim.level.gy(implant.reference_gy) for aim in part.aims if aim.above)
        sets += [(points, -1, share_for(implant, part, gy), 1.0, NO_ORGAN) for points in clouds]
        if hipo and part is implant.parts[0]:
            tissue = points_around(implant.positions, implant.targets, _ORGAN_POINTS, rng).points
            sets += [(it, 1, _IDLE_LIMIT, _IDLE_WEIGHT, NO_ORGAN) for it in (clouds[1], tissue)]
    counts = [len(own[0]) for own in sets]
    signs, limits, weights, numbers = np.repeat([own[1:] for own in sets], counts, axis=0).T
    matrix = implant.rates(np.vstack([own[0] for own in sets]), implant.active)
    matrix /= np.float32(implant.reference_gy)
    return Penalties(
        matrix, signs, limits, weights / np.repeat(counts, counts), numbers.astype(np.int64)
    )


def _surface(mask: Mask, count: int | None, rng: np.random.Generator) -> Array:
    """Sample `count` points on a mask's surface, or else as many as a target of its area gets."""
    points, areas = surface_of(mask)
    # The faces of voxels have half as much area again as the smooth surface through them.
    count = count or max(round(_TARGET_SURFACE_PER_CM2 * areas.sum() / 150), 1)
    return np.asarray(points[rng.choice(len(points), count, p=areas / areas.sum())])

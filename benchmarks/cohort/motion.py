"""Draws a recipe's motion: for each organ, the flows that take it from target to source."""

import numpy as np
from scipy.optimize import brentq

from benchmarks.cohort import flows
from benchmarks.cohort.anatomies import Anatomy
from benchmarks.cohort.flows import Ellipsoid, Velocity
from benchmarks.cohort.images import UTERUS
from benchmarks.cohort.recipes import Recipe
from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array

_SHIFT_MM = (5.0, 12.0)
_WAVES_MM = (1.5, 3.0)
_SET_UP_DEGREES_PER_MM = 0.3
_TILT_AXES = {"forwards": (1, 0, 0), "backwards": (-1, 0, 0), "sideways": (0, 1, 0)}
# How readily a hollow organ stretches along x, y and z. The rectum widens, and grows no longer.
_STRETCH = {"rectum": (1.0, 1.0, 0.1), "bladder": (0.8, 1.0, 1.2)}
_SAMPLES = 400
# A motion is drawn again if it exceeds one of these limits.
_UTERUS_VOLUME = 1.15  # the factor by which it may grow or shrink
_UNEVEN_VOLUME = 3.0  # the factor between an organ's change of volume at a point and its median
_OVERLAP_MM = 0.5
_DRAWS = 100

Motion = dict[str, list[Velocity]]


def draw_motion(
    anatomy: Anatomy, recipe: Recipe, rng: np.random.Generator
) -> tuple[Motion, dict[str, float]]:
    """Draw motions until one is plausible. Return each organ's flows, and the amounts drawn."""
    walls = {organ: rng.choice(anatomy.wall(organ), 5 * _SAMPLES) for organ in anatomy.depths}
    uterus = rng.choice(anatomy.inside(UTERUS), _SAMPLES)
    for _ in range(_DRAWS):
        motion, amounts = _any_motion(anatomy, recipe, rng)
        growth = flows.volume_ratios(motion[UTERUS], uterus).mean()
        if 1 / _UTERUS_VOLUME < growth < _UTERUS_VOLUME and all(
            _is_plausible(anatomy, motion, organ, wall) for organ, wall in walls.items()
        ):
            return motion, amounts
    raise ValueError(f"none of {_DRAWS} motions was plausible for {recipe}")


def _is_plausible(anatomy: Anatomy, motion: Motion, organ: str, wall: Array) -> bool:
    """Check that an organ's volume changes evenly enough, and that it stays out of the uterus."""
    ratios = flows.volume_ratios(motion[organ], wall)
    ratios /= np.median(ratios)
    beside = flows.carry(motion[UTERUS], flows.carry(motion[organ], wall), back=True)
    overlap = 0.0 if organ == UTERUS else anatomy.depths[UTERUS](beside).max()
    even = ratios.min() > 1 / _UNEVEN_VOLUME and ratios.max() < _UNEVEN_VOLUME
    return bool(even and overlap < _OVERLAP_MM)


def _any_motion(
    anatomy: Anatomy, recipe: Recipe, rng: np.random.Generator
) -> tuple[Motion, dict[str, float]]:
    """Draw one motion from the recipe's ranges, without checking that it is plausible."""
    amounts = {
        "tilt_degrees": rng.uniform(*recipe.degrees),
        "shift_mm": rng.uniform(*_SHIFT_MM),
        "waves_mm": rng.uniform(*_WAVES_MM),
        "set_up_mm": rng.uniform(*recipe.set_up_mm),
    }
    side = rng.choice([-1, 1])
    axis = curve.unit(np.multiply(_TILT_AXES[recipe.tilt], (1, side, 1)) + rng.normal(0, 0.2, 3))
    uterus = anatomy.inside(UTERUS)
    tilt = flows.rigid(
        anatomy.os,
        np.radians(amounts["tilt_degrees"]) * axis,
        # A cervix moves least from side to side.
        amounts["shift_mm"] * curve.unit(rng.normal(size=3) * (0.4, 1, 1)),
        Ellipsoid.like(uterus[uterus[:, 2] > anatomy.os[2]]),
    )
    slip = [flows.slip(anatomy.depths[UTERUS], tilt)] if recipe.sliding else []
    shared = [tilt]
    for organ, ratios in (("rectum", recipe.rectum), ("bladder", recipe.bladder)):
        if organ in anatomy.depths:
            ratio = amounts[f"{organ}_ratio"] = rng.uniform(*ratios)
            points = rng.choice(anatomy.inside(organ), _SAMPLES)
            shared.append(_filling(organ, points, slip + shared, 1 / ratio, rng))
    set_up = flows.rigid(
        anatomy.os,
        np.radians(_SET_UP_DEGREES_PER_MM * amounts["set_up_mm"]) * curve.unit(rng.normal(size=3)),
        amounts["set_up_mm"] * curve.unit(rng.normal(size=3)),
    )
    shared += [flows.waves(rng, amounts["waves_mm"]), set_up]
    return {
        organ: shared if organ == UTERUS else slip + shared for organ in anatomy.depths
    }, amounts


def _filling(
    organ: str, points: Array, before: list[Velocity], ratio: float, rng: np.random.Generator
) -> Velocity:
    """Find the swelling that, after the flows `before`, scales the organ's volume by `ratio`."""
    so_far, points = flows.volume_ratios(before, points), flows.carry(before, points)
    body = Ellipsoid.like(points)
    stretch = _STRETCH[organ] * rng.uniform(0.7, 1.3, 3)
    anchor = body.centre
    if organ == "bladder":
        # It grows mostly away from its base, which lies low and at the back.
        base = points[np.argsort(points[:, 2] - 0.5 * points[:, 1])[: _SAMPLES // 20]].mean(axis=0)
        anchor = anchor + rng.uniform(0.3, 0.8) * (base - anchor)

    def excess(rate: float) -> float:
        swelling = flows.swelling(body, rate * stretch, anchor)
        return float(np.mean(so_far * flows.volume_ratios([swelling], points))) - ratio

    return flows.swelling(body, brentq(excess, -1.5, 1.5, xtol=1e-3) * stretch, anchor)

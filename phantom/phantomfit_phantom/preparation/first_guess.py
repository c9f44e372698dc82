"""Reads a phantom's layout from the masks: the drawn part, its canal, and a start for the search.

Nothing is simulated here. Surfaces are moved onto the target's by iterating closest points.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from phantomfit_anatomy import curve
from phantomfit_anatomy.case import ORGANS
from phantomfit_anatomy.grid import Array, Voxels
from phantomfit_anatomy.organs import Part
from phantomfit_phantom.meshed import Layout, Phantom
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.model.growth import BLADDER_WALL_CC
from phantomfit_phantom.model.parameters import (
    AXES,
    PARAMETERS,
    PLACEMENT,
    complete_parameters,
    within_range,
)
from phantomfit_phantom.model.placement import IDLE, PADDINGS, SQUAT, Placement
from phantomfit_phantom.preparation.parts import upward
from phantomfit_phantom.refinement.flow import Flow
from phantomfit_phantom.refinement.matching import Matcher, Targets

# How far each parameter usually lies from where its fit begins.
USUAL = {
    "bladder": {
        "bladder_filling": 50.0,
        **{f"bladder_shift_{axis}": 10.0 for axis in AXES},
        **{f"filling_{axis}": 0.2 for axis in AXES},
    },
    "vagina_uterus": {
        **dict.fromkeys(PADDINGS, 10.0),
        **dict.fromkeys(("depth", "offset_lr", "offset_ap"), 10.0),
        **dict.fromkeys(("tilt_lr", "tilt_ap"), 15.0),
        "roll": 8.0,
        "eccentricity": 0.3,
        "uterus_volume": 0.2,
    },
}
# A patch of surface this large, in mm², counts as one measurement with an error of 1 mm.
_PATCH_MM2 = 300.0
_EVERY = 4
_STEPS = 15
_REACH_MM = 15.0
# The drift is scaled down until no element shrinks below this share of its volume.
_LEAST_VOLUME = 0.25
_LEAST_CANAL_MM = 15.0
_START_PADDING_MM = 10.0


def read_layout(
    phantom: Phantom,
    part: Part,
    centreline: Array,
    cut: Voxels,
    targets: Targets,
    *,
    own_canal: bool,
) -> Layout:
    """Estimate the canal's path and a first guess of the parameters from the masks.

    `centreline` is that of the target's vagina-uterus. `own_canal` says that the user gave the
    phantom's canal.
    """
    canal, path, start = phantom.canal, centreline, {}
    if part in SQUAT:
        path = _through_target(phantom)
        if own_canal:
            canal = upward(canal)
            path = _centred(path, curve.length(canal))
        else:
            turn, before, after = _rigid_fit(phantom, cut, targets)
            canal = turn.inv().apply(path - after) + before
            start["roll"] = _roll(turn, canal, path)
    layout = Layout(part, canal, path, {}, np.zeros_like(phantom.nodes), cut)
    placement = Placement(replace(phantom, layout=layout))
    start = complete_parameters(_from_volumes(phantom, placement, part) | start)

    def placed(parameters: Mapping[str, float]) -> Array:
        return placement.guide(placement.pose(parameters))

    for organ in ORGANS:
        usual = {name: it for name, it in USUAL[organ].items() if name not in IDLE[part]}
        matcher = Matcher(phantom, cut, {organ: targets[organ]}, _EVERY)
        start = _fitted(placed, matcher, start, usual)
    return replace(layout, start={it.name: start[it.name] for it in PARAMETERS + PLACEMENT})


def with_drift(phantom: Phantom, layout: Layout, targets: Targets) -> Layout:
    """Add model 2's drift to a layout. It moves the optional organs towards the target's."""
    placement = Placement(replace(phantom, layout=layout))
    placed = placement.guide(placement.pose(layout.start))
    return replace(layout, drift=_drift(phantom, layout.cut, targets, placed))


def _through_target(phantom: Phantom) -> Array:
    """Find the straight stretch of the applicator that lies level with the target's organ."""
    applicator, organ = upward(phantom.applicator), phantom.target["vagina_uterus"]
    points = organ.cropped().points()
    line = curve.points_at(applicator, np.arange(-30, curve.length(applicator) + 30))
    middle = curve.nearest(line, points.mean(axis=0, keepdims=True))[0]
    reach = max(_LEAST_CANAL_MM, np.cbrt(1000 * organ.volume_cc)) / 2
    ends = curve.points_at(line, middle + np.array([-reach, reach]))
    return curve.resampled(ends, len(phantom.canal))


def _centred(line: Array, length: float) -> Array:
    """Return the stretch of this length in mm at the middle of a line, with as many points."""
    return curve.points_at(line, (curve.length(line) + np.linspace(-length, length, len(line))) / 2)


def _rigid_fit(phantom: Phantom, cut: Voxels, targets: Targets) -> tuple[Rotation, Array, Array]:
    """Fit the scaled vagina-uterus rigidly to the target's.

    Returns the rotation, and the organ's centre (3,) before and after.
    """
    own, organ = phantom.organ_nodes("vagina_uterus"), phantom.target["vagina_uterus"]
    before = np.average(phantom.nodes[own], axis=0, weights=phantom.node_volumes[own])
    after = organ.cropped().points().mean(axis=0)
    scale = np.cbrt(1000 * organ.volume_cc / phantom.node_volumes[own].sum())
    matcher = Matcher(phantom, cut, {"vagina_uterus": targets["vagina_uterus"]}, _EVERY)

    def moved(x: Array) -> Array:
        turn = Rotation.from_rotvec(x[:3], degrees=True)
        return np.asarray(turn.apply(scale * (phantom.nodes - before)) + after + x[3:])

    # The tandem mostly tilts the cervix about the left-right axis.
    x = closest_points(moved, matcher, np.zeros(6), np.array([25.0, 12, 8, 5, 5, 5]))
    return Rotation.from_rotvec(x[:3], degrees=True), before, after + x[3:]


def _roll(turn: Rotation, canal: Array, path: Array) -> float:
    """Return the rotation about the path, in degrees, that remains once the canal lies along it."""
    before, after = (curve.unit(line[-1] - line[0]) for line in (canal, path))
    left = turn * Rotation.from_matrix(curve.least_turn(before, after)).inv()
    return within_range("roll", left.as_rotvec(degrees=True) @ after)


def _from_volumes(phantom: Phantom, placement: Placement, part: Part) -> dict[str, float]:
    """Guess parameters that give the target's volumes and centre the bladder on the target's."""
    bladder, uterus = (phantom.target[organ] for organ in ORGANS)
    ratio = 1000 * uterus.volume_cc / phantom.node_volumes[placement.uterus].sum()
    packed = part == "whole" and ratio > 1
    start = {
        "bladder_filling": np.sqrt(max(0.0, bladder.volume_cc**2 - BLADDER_WALL_CC**2)),
        "uterus_volume": 1.0 if packed else ratio,
        "room": 1.0,
        "eccentricity": 0.0 if part in SQUAT else 1.0,
        **dict.fromkeys(PADDINGS, _START_PADDING_MM * min(1.0, 5 * (ratio - 1)) if packed else 0.0),
    }
    start = {name: within_range(name, value) for name, value in start.items()}
    filled = placement.guide(placement.pose(complete_parameters(start)))[placement.bladder]
    centre = np.average(filled, axis=0, weights=phantom.node_volumes[placement.bladder])
    for axis, mm in zip(AXES, bladder.cropped().points().mean(axis=0) - centre, strict=True):
        start[f"bladder_shift_{axis}"] = within_range(f"bladder_shift_{axis}", mm)
    return start


def _fitted(
    placed: Callable[[Mapping[str, float]], Array],
    matcher: Matcher,
    start: dict[str, float],
    usual: Mapping[str, float],
) -> dict[str, float]:
    """Fit the parameters named in `usual` to the target's surface, keeping the rest of `start`."""

    def named(x: Array) -> dict[str, float]:
        return start | {name: within_range(name, it) for name, it in zip(usual, x, strict=True)}

    first, spread = np.array([start[name] for name in usual]), np.array(list(usual.values()))
    return named(closest_points(lambda x: placed(named(x)), matcher, first, spread))


def closest_points(
    moved: Callable[[Array], Array],
    matcher: Matcher,
    first: Array,
    spread: Array,
    *,
    start: Array | None = None,
    steps: int = _STEPS,
) -> Array:
    """Find the x that takes the nodes `moved(x)` onto the target, by iterating closest points.

    x has a normal prior with the mean `first` and the standard deviations `spread`. Each iteration
    pairs the surfaces anew and takes one Gauss-Newton step. The iterations begin at `start`, or
    else at `first`.
    """
    z, nudge = np.zeros(len(first)) if start is None else (start - first) / spread, 0.05
    for _ in range(steps):
        nodes = moved(first + z * spread)
        pairs = matcher.pairs(nodes)
        changes = [moved(first + (z + nudge * it) * spread) - nodes for it in np.eye(len(z))]
        slopes = np.array([np.sum(pairs.shares @ it * pairs.normals, 1) for it in changes]) / nudge
        weighted = slopes * pairs.weights(_REACH_MM) / _PATCH_MM2
        step = np.linalg.solve(weighted @ slopes.T + np.eye(len(z)), weighted @ pairs.gaps - z)
        z += step / max(1.0, np.abs(step).max())
        if np.abs(step).max() < 0.01:
            break
    return first + z * spread


def _drift(phantom: Phantom, cut: Voxels, targets: Targets, placed: Array) -> Array:
    """Estimate the optional organs' displacement (n, 3), by fitting one smooth flow to all organs.

    The fit starts from the `placed` nodes. The result is zero in the bladder and vagina-uterus.
    """
    if phantom.organs == ORGANS:
        return np.zeros_like(placed)
    # The placed organs go first, and bring the others near enough to find their own targets.
    flow, first = Flow(phantom), {organ: targets[organ] for organ in ORGANS}
    nodes = flow.fitted(Matcher(phantom, cut, first, _EVERY), placed, np.full(2, _REACH_MM))
    reaches = np.geomspace(_REACH_MM, _REACH_MM / 3, _STEPS)
    drift = flow.fitted(Matcher(phantom, cut, targets, _EVERY), nodes, reaches) - phantom.nodes
    drift[np.concatenate([*map(phantom.organ_nodes, ORGANS)])] = 0
    volumes = tetrahedra.volumes(phantom.nodes, phantom.tets)
    while (tetrahedra.volumes(phantom.nodes + drift, phantom.tets) < _LEAST_VOLUME * volumes).any():
        drift *= 0.9
    return drift

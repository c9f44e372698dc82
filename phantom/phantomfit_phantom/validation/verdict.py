"""Says whether a fit can be trusted, why not, and what to try."""

import itertools
from collections.abc import Collection, Iterator, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from phantomfit_anatomy import curve
from phantomfit_anatomy.case import ORGANS
from phantomfit_anatomy.distances import organ_scores
from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.organ_titles import organ_name
from phantomfit_anatomy.organs import ORGAN_TABLE, PARTS
from phantomfit_phantom import scoring
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.model.parameters import ALL_PARAMETERS
from phantomfit_phantom.transfer import carried
from phantomfit_phantom.validation.findings import Finding, Level, Limit
from phantomfit_phantom.validation.strain import common_turn, distortion
from phantomfit_phantom.validation.weighed import Weighed


class Verdict(NamedTuple):
    """A fit's level and the reasons for it, worst first. A good fit has no reasons."""

    level: Level
    reasons: list[str]


# The two ends of AAPM TG-132's tolerances (Brock et al. 2017).
DICE = Limit(0.9, 0.8)
SURFACE_MM = Limit(2.0, 3.0)
# A thin organ's Dice falls faster, and the optional ones are drawn to no fixed length.
OPTIONAL_DICE = Limit(0.8, 0.6)
OPTIONAL_SURFACE_MM = Limit(3.0, 6.0)
# The rest are this project's own: docs/reference/phantom.md gives the grounds.
SEARCH_DICE = Limit(0.8, 0.7)
SOLID_DISTORTION = Limit(2.0, 3.0)
# This limit is for an organ that is drawn together with its contents, which can flow.
CONTENTS_DISTORTION = Limit(2.5, 4.0)
VOLUME_FACTOR = Limit(1.5, 2.5)
PACKED_VOLUME_FACTOR = Limit(2.2, 3.5)
SET_UP_MM = Limit(10.0, 20.0)
SET_UP_DEGREES = Limit(15.0, 30.0)
INFEASIBLE_SHARE = Limit(0.25, 0.6)
AT_BOUND = 0.005

_NOTHING: Mapping[str, float] = MappingProxyType({})
_LOOK = "Look at `phantomfit case check`"
_SAME = "Check that both scans are of one patient, and drawn in the same way."


def judge_fit(
    phantom: Phantom,
    nodes: Array | None,
    *,
    refined: Array | None = None,
    refinement_failure: str | None = None,
    parameters: Mapping[str, float] = _NOTHING,
    ranges: Mapping[str, tuple[float, float]] = MappingProxyType({}),
    infeasible_share: float = 0.0,
    dice: Mapping[str, float] = _NOTHING,
    weighed: Weighed | None = None,
) -> Verdict:
    """Judge a trial by its `nodes` (n, 3), and by its `refined` nodes if it has any.

    If the engine returned no nodes, the trial's `dice` is judged. `ranges` are the ranges that were
    searched. A refinement in model 3 is judged by its `weighed` evidence, and the progress of the
    search then no longer counts.
    """
    findings = [*_labels(phantom)]
    if nodes is not None:
        final = nodes if refined is None else refined
        mesh = phantom.mesh_of(final)
        findings += _set_up(mesh, final)
        excused = weighed.not_meant_to_meet if weighed else ()
        findings += _agreement(mesh, final, excused, refined=refined is not None)
        findings += _tissue(mesh, final)
        if refined is not None:
            findings += weighed.findings() if weighed else _searched(phantom, nodes)
            findings += _forcing(phantom, nodes, carried(mesh, refined, phantom))
    elif dice:
        findings += _scores_alone(phantom, dice)
    else:
        cause = f" {_SAME}" if infeasible_share else ""
        text = f"No trial completed.{cause} {_LOOK}, and at the trials' reasons."
        findings.append(("poor", text))
    if refinement_failure:
        advice = "Refine another trial of the front, or use a finer mesh ([mesh] tets)."
        findings.append(("doubtful", f"The refinement failed: {refinement_failure}. {advice}"))
    if weighed is None:
        findings += _search(parameters, ranges, infeasible_share, phantom.pelvis is not None)

    worst_first: tuple[Level, ...] = ("poor", "doubtful")
    found = [(level, text) for level in worst_first for own, text in findings if own == level]
    return Verdict(found[0][0] if found else "good", [text for _, text in found])


def notes_on(
    weighed: Weighed,
    parameters: Mapping[str, float],
    ranges: Mapping[str, tuple[float, float]],
    infeasible_share: float,
) -> list[str]:
    """Describe a refinement's uncertainty and any problems in its search, as notes.

    Neither affects the verdict.
    """
    search = _search(parameters, ranges, infeasible_share, in_tissue=True)
    return [*weighed.notes(), *(text for level, text in search if level != "good")]


def _name(phantom: Phantom, organ: str) -> str:
    return organ_name(organ, phantom.part)


def _labels(phantom: Phantom) -> Iterator[Finding]:
    """Look for signs that a label names the wrong organ."""
    line = curve.resampled(phantom.applicator, 200)
    inside = {organ: mask.contains(line).mean() for organ, mask in phantom.target.items()}
    holder, uterus = max(inside, key=inside.__getitem__), _name(phantom, "vagina_uterus")
    if not inside["vagina_uterus"] and inside[holder]:
        yield (
            "poor",
            f"The applicator runs through the target's {_name(phantom, holder)} and not through "
            f"its {uterus}. Check whether their labels are swapped, or the line is a catheter.",
        )
    elif not inside["vagina_uterus"]:
        yield (
            "doubtful",
            f"The applicator does not enter the target's {uterus}. Check that it is the "
            "tandem, and from the target's scan.",
        )

    before, after = {}, {}
    for organ in phantom.organs:
        own = phantom.organ_nodes(organ)
        before[organ] = np.average(phantom.nodes[own], axis=0, weights=phantom.node_volumes[own])
        after[organ] = phantom.target[organ].cropped().points().mean(axis=0)
    for a, b in itertools.combinations(phantom.organs, 2):
        if curve.unit(before[a] - before[b]) @ curve.unit(after[a] - after[b]) < -0.3:
            yield (
                "poor",
                f"The {_name(phantom, a)} and the {_name(phantom, b)} have changed sides between"
                " the scans. Check whether their labels are swapped in one scan, or"
                " source.transform turns it round.",
            )
            return


def _set_up(phantom: Phantom, nodes: Array) -> Iterator[Finding]:
    """Look for signs that the scans are misaligned.

    Between aligned scans some tissue stays in place, and the pelvis as a whole does not turn.
    """
    advice = "The scans may be misaligned: check source.transform, and whether to invert it."
    moved = np.linalg.norm(nodes - phantom.nodes, axis=1)
    least = float(np.quantile(moved, 0.02))
    yield SET_UP_MM.level(least), f"All tissue moved by {least:.0f} mm or more. {advice}"
    # An applicator and packing lift the organs and part them, but take none far down or aside.
    shifts = np.array([_shift(phantom, nodes, organ) for organ in phantom.organs])
    ways = {"left": shifts[:, 0], "right": -shifts[:, 0], "down": -shifts[:, 2]}
    way = max(ways, key=lambda it: ways[it].min())
    if SET_UP_MM.level(least) == "good":
        mm = ways[way].min()
        yield SET_UP_MM.level(mm), f"Every organ moved {way}, by {mm:.0f} mm or more. {advice}"
    turn = common_turn(phantom.nodes, nodes, phantom.node_volumes)
    # The applicator itself tilts the uterus and the bladder forwards or backwards.
    degrees = float(np.linalg.norm(turn * [0.5 if "rectum" not in phantom.organs else 1, 1, 1]))
    yield (
        SET_UP_DEGREES.level(degrees),
        f"The organs turned together by {np.linalg.norm(turn):.0f}°. {advice}",
    )


def _shift(phantom: Phantom, nodes: Array, organ: str) -> Array:
    """Return the displacement (3,) of an organ's centre of mass, in mm."""
    own = phantom.organ_nodes(organ)
    return np.asarray(np.average((nodes - phantom.nodes)[own], 0, phantom.node_volumes[own]))


def _agreement(
    phantom: Phantom, nodes: Array, excused: Collection[str], *, refined: bool
) -> Iterator[Finding]:
    """Judge the Dice and mean surface distance of each organ that is not `excused`."""
    for organ, scores in organ_scores(
        scoring.deformed_masks(phantom, nodes), phantom.target
    ).items():
        if organ in excused:
            continue
        dice, mm = scores["dice"] or 0.0, scores["mean_surface_distance_mm"]
        by_dice, by_mm = (
            (DICE, SURFACE_MM) if organ in ORGANS else (OPTIONAL_DICE, OPTIONAL_SURFACE_MM)
        )
        levels = by_dice.level(dice), "poor" if mm is None else by_mm.level(mm)
        level: Level = (
            "poor" if "poor" in levels else "doubtful" if "doubtful" in levels else "good"
        )
        distance = "" if mm is None else f", and a mean surface distance of {mm:.1f} mm"
        advice = (
            f"{_LOOK}: is it drawn to the same extent in both scans?"
            if refined
            else "Refine the fit (`phantomfit refine`), or raise the budget."
        )
        yield (
            level,
            f"The {_name(phantom, organ)} has a Dice of {dice:.2f}{distance}; a good fit has at "
            f"least {by_dice.doubtful:g} and at most {by_mm.doubtful:g} mm. {advice}",
        )


def _scores_alone(phantom: Phantom, dice: Mapping[str, float]) -> Iterator[Finding]:
    """Judge a trial for which the engine returned Dice scores but no deformed mesh."""
    for organ in ORGANS:
        yield (
            DICE.level(dice[organ]),
            f"The {_name(phantom, organ)} has a Dice of {dice[organ]:.2f}; a good fit has at least "
            f"{DICE.doubtful:g}. Raise the budget.",
        )
    yield (
        "doubtful",
        "The engine gave scores but no deformed phantom, so folds and strain are unchecked. "
        "Simulate the same parameters with the engine builtin or sofa.",
    )


def _tissue(phantom: Phantom, nodes: Array) -> Iterator[Finding]:
    """Check every organ for folds, and solid ones for implausible volume change or distortion."""
    for organ in phantom.organs:
        tets = phantom.organ_tets(organ)
        before, after = (tetrahedra.volumes(it, tets) for it in (phantom.nodes, nodes))
        if folded := np.count_nonzero(after <= 0):
            yield (
                "poor",
                f"The {_name(phantom, organ)} folds: {folded} elements have a negative Jacobian. "
                "Use another trial.",
            )
        if ORGAN_TABLE[organ].hollow or folded:
            continue
        # Packing opens the vagina, which is drawn with what it holds.
        packed, ratio = phantom.part == "whole", after.sum() / before.sum()
        limit = PACKED_VOLUME_FACTOR if packed and ratio > 1 else VOLUME_FACTOR
        yield (
            limit.level(max(ratio, 1 / ratio)),
            f"The {_name(phantom, organ)} goes from {before.sum() / 1000:.0f} to"
            f" {after.sum() / 1000:.0f} cc, which is more than deformation can explain."
            f" {_SAME} If a tumour has shrunk, the field does not follow its tissue.",
        )
        if not packed:
            ratio = distortion(phantom.nodes, nodes, tets)
            yield (
                SOLID_DISTORTION.level(ratio),
                f"A tenth of the {_name(phantom, organ)} is stretched over {ratio:.1f} times as"
                f" much one way as another, which is implausible for solid tissue. {_SAME}",
            )


def _searched(phantom: Phantom, nodes: Array) -> Iterator[Finding]:
    """Judge the Dice that the search reached before refinement.

    In models 1 and 2 a refinement can bring any two shapes together, however far apart they are.
    """
    for organ, mesh in scoring.organ_meshes(phantom, nodes).items():
        if organ in ORGANS:
            dice = scoring.dice(*mesh, phantom.target[organ])
            yield (
                SEARCH_DICE.level(dice),
                f"The search took the {_name(phantom, organ)} only to a Dice of {dice:.2f}; the"
                f" refinement forced the rest. {_SAME} If so, raise the budget, or set"
                f" phantom.part: the organ was treated as {PARTS[phantom.part]}.",
            )


def _forcing(phantom: Phantom, nodes: Array, refined: Array) -> Iterator[Finding]:
    """Judge how much the refinement had to distort each organ."""
    for organ in phantom.organs:
        ratio = distortion(nodes, refined, phantom.organ_tets(organ))
        solid = not ORGAN_TABLE[organ].hollow and phantom.part != "whole"
        advice = _SAME if organ in ORGANS else f"{_SAME} If it has wandered, leave it out."
        yield (
            (SOLID_DISTORTION if solid else CONTENTS_DISTORTION).level(ratio),
            f"The refinement stretched a tenth of the {_name(phantom, organ)} over {ratio:.1f}"
            f" times as much one way as another. {advice}",
        )


def _search(
    parameters: Mapping[str, float],
    ranges: Mapping[str, tuple[float, float]],
    infeasible: float,
    in_tissue: bool,
) -> Iterator[Finding]:
    """Judge the share of infeasible trials, and flag parameters that ended at a bound."""
    yield (
        INFEASIBLE_SHARE.level(infeasible),
        f"{infeasible:.0%} of the trials were infeasible. Read their reasons, and narrow the "
        "search's ranges away from them, or use a finer mesh ([mesh] tets).",
    )
    for name, least, most, _, unit in ALL_PARAMETERS:
        # Both ends of a share are as plausible as its middle.
        if name not in ranges or name not in parameters or (least, most) == (0, 1):
            continue
        (low, high), value = ranges[name], parameters[name]
        modulus = name.endswith("_elasticity")
        place = (
            np.log(value / low) / np.log(high / low) if modulus else (value - low) / (high - low)
        )
        # Some bounds are natural limits, and are not flagged: no padding, tissue that is already
        # rigid, and in model 3 the softest bladder, which behaves as pure fluid.
        is_fluid = name == "bladder_elasticity" and low == least and in_tissue
        at_low = place <= AT_BOUND and not (low == least == 0 or is_fluid)
        at_high = place >= 1 - AT_BOUND and not (modulus and high == most)
        if at_low or at_high:
            narrowed = low > least if at_low else high < most
            advice = (
                "Widen that range." if narrowed else f"{_LOOK}: the model may not suit the case."
            )
            amount = f"{value:.3g} {unit}".strip()
            yield "doubtful", f"{name} ended at its bound, {amount}. {advice}"

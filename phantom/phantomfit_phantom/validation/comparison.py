"""The error of someone's registration, with a deformed phantom as the truth."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from phantomfit_anatomy.case import ORGANS
from phantomfit_anatomy.grid import Mask, move_points
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.registrations import Hints, Registration, read_registration
from phantomfit_phantom.exports.kinds import Deformation

Errors = dict[str, float]


def compare_field(
    deformation: Deformation,
    path: Path,
    *,
    forward: bool = False,
    aligned: bool = False,
    ras: bool = False,
    confine_to: Path | None = None,
) -> dict[str, Errors]:
    """`compare_registration` for the file at `path`. `Hints` explains the options."""
    hints = Hints(forward=forward or None, aligned=aligned, ras=ras)
    return compare_registration(
        deformation, read_registration(InputFile.at(path, confine_to), hints)
    )


def compare_registration(deformation: Deformation, registration: Registration) -> dict[str, Errors]:
    """For each organ, the distance from where the registration puts a point to where it belongs.

    It is measured in the direction that its file stores. Errors are counted at the organ's voxels
    on the target's grid that it covers. An optional organ that it misses altogether is left out.
    """
    case, truth, forward = deformation.case, deformation.field, registration.forward
    move = registration.to_target if forward else registration.to_source
    labels, errors = deformation.labels(truth.grid), {}
    for organ in deformation.phantom.organs:
        target = Mask(truth.grid, labels == ORGAN_TABLE[organ].label).points()
        source = truth.map(target)
        rigid = move_points(source, case.transform)
        source = rigid if registration.aligned else source
        start, end = (source, target) if forward else (target, source)
        misses = np.linalg.norm(move(start) - end, axis=1)
        covered = np.isfinite(misses)
        if not covered.any():
            if organ not in ORGANS:
                continue
            side = "source" if forward else "target"
            raise registration.file.error(
                f"does not cover the {organ}: it must lie in the {side}'s frame"
            )
        misses = misses[covered]
        errors[organ] = {
            "mean_mm": float(misses.mean()),
            "rms_mm": float(np.sqrt(np.mean(misses**2))),
            "p95_mm": float(np.percentile(misses, 95)),
            "max_mm": float(misses.max()),
            "folded_share": float(registration.folds(start[covered]).mean()),
            "covered_share": float(covered.mean()),
            "rigid_mean_mm": float(np.linalg.norm(rigid - target, axis=1)[covered].mean()),
        }
    return errors


def doubts(errors: dict[str, Errors], organs: Iterable[str] = ()) -> list[str]:
    """Warnings for figures that may say more about the file than about the registration.

    `organs` are the phantom's, of which `errors` may lack some.
    """
    warnings = [f"the field does not cover the {organ}" for organ in organs if organ not in errors]
    warnings += [
        f"the field covers only {own['covered_share']:.0%} of the {organ}; the rest is not counted"
        for organ, own in errors.items()
        if own["covered_share"] < 0.99
    ]
    if sum(own["mean_mm"] - own["rigid_mean_mm"] for own in errors.values()) > 0.1:
        warnings.append(
            "the field is worse than no deformation: check its direction (forward), its axes (ras)"
            " and whether it holds the rigid transform (aligned)"
        )
    return warnings

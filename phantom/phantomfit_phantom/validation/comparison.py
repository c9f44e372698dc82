"""The error of someone's registration, with a deformed phantom as the truth."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from phantomfit_anatomy.case import ORGANS
from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.registrations import Hints, Registration, read_registration
from phantomfit_phantom.exports.kinds import Deformation
from phantomfit_phantom.validation.truth import Partners, Truth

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
    """Read a registration from `path`, and return its figures from `errors_against`.

    `Hints` explains the options.
    """
    hints = Hints(forward=forward or None, aligned=aligned, ras=ras)
    registration = read_registration(InputFile.at(path, confine_to), hints)
    return errors_against(Truth(deformation), registration)[0]


def errors_against(
    truth: Truth, registration: Registration
) -> tuple[dict[str, Errors], dict[str, Array]]:
    """Measure, in each organ, how far the registration puts each point from its true place.

    The error is measured in the direction that the registration's file stores, at those of the
    organ's voxels on the target's grid that it covers. An optional organ that it misses altogether
    is left out of the figures. Returns the figures and the voxels' errors (n,) in mm, both by
    organ.
    """
    errors, each = {}, {}
    for organ, points in truth.organs.items():
        misses = each[organ] = points.misses(registration)
        covered = np.isfinite(misses)
        if not covered.any():
            if organ not in ORGANS:
                continue
            side = "source" if registration.forward else "target"
            raise registration.file.error(
                f"does not cover the {organ}: it must lie in the {side}'s frame"
            )
        errors[organ] = error_figures(registration, points, misses)
    return errors, each


def errors_around(truth: Truth, registration: Registration) -> dict[str, Errors]:
    """Compute the error figures in the tissue and the bones, where the registration covers them."""
    misses = {name: points.misses(registration) for name, points in truth.surroundings.items()}
    return {
        name: error_figures(registration, truth.surroundings[name], own)
        for name, own in misses.items()
        if np.isfinite(own).any()
    }


def error_figures(registration: Registration, points: Partners, misses: Array) -> Errors:
    """Summarize the errors `misses` (n,) at these points. They are NaN at uncovered points."""
    covered = np.isfinite(misses)
    misses, rigid = misses[covered], np.linalg.norm(points.aligned - points.target, axis=1)
    return {
        "mean_mm": float(misses.mean()),
        "rms_mm": float(np.sqrt(np.mean(misses**2))),
        "p95_mm": float(np.percentile(misses, 95)),
        "max_mm": float(misses.max()),
        "folded_share": float(registration.folds(points.start_for(registration)[covered]).mean()),
        "covered_share": float(covered.mean()),
        "rigid_mean_mm": float(rigid[covered].mean()),
    }


def figure_warnings(errors: dict[str, Errors], organs: Iterable[str] = ()) -> list[str]:
    """Return warnings for figures that may say more about the file than about the registration.

    `organs` lists all of the phantom's organs, some of which may be missing from `errors`.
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

"""The figures of a validation report, beyond the errors of `comparison`."""

import numpy as np

from phantomfit_anatomy.distances import organ_scores
from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.readers.registrations import Registration
from phantomfit_anatomy.warping import pulled_mask
from phantomfit_phantom.validation.truth import Partners, Truth

Figures = dict[str, float | None]


def contour_figures(truth: Truth, registration: Registration, organ: str) -> Figures:
    """Compare an organ's contour, as the registration propagates it, with the true contour.

    The Dice and surface distances are measured on the scan where the stored map starts.
    """
    fit, fixed = truth.deformation, truth.contours[organ]
    source = (fit.case.source if registration.aligned else fit.source_masks)[organ]
    if not fixed.voxels.any():
        return {}
    if registration.forward:
        wanted = source.on(source.grid.around(source.grid.corners(), 40))
        carried = pulled_mask(fixed, registration.to_target, wanted.grid)
    else:
        wanted, carried = fixed, pulled_mask(source, registration.to_source, fixed.grid)
    scores = organ_scores({organ: carried}, {organ: wanted})[organ]
    return {name: scores[name] for name in ("dice", "mean_surface_distance_mm", "hd95_mm")}


def jacobians(registration: Registration, points: Partners) -> Array:
    """Compute the Jacobians (n,) of the map from target to source, whichever way the file runs."""
    with np.errstate(all="ignore"):
        stored = np.linalg.det(registration.stored.gradient(points.start_for(registration)))
        return np.asarray(1 / stored if registration.forward else stored)


def jacobian_figures(found: Array, prefix: str = "") -> Figures:
    """Return the minimum, median and maximum of the finite Jacobians, with a prefix on each key."""
    found = found[np.isfinite(found)]
    if not len(found):
        return {}
    ends = {"min": found.min(), "median": np.median(found), "max": found.max()}
    return {f"{prefix}jacobian_{name}": float(value) for name, value in ends.items()}


def inverse_figures(registration: Registration, inverse: Registration, points: Partners) -> Figures:
    """Measure inverse consistency: how far a point ends from its start after a round trip."""
    start = points.start_for(registration)
    if registration.forward:
        back = inverse.to_source(registration.to_target(start))
    else:
        back = inverse.to_target(registration.to_source(start))
    gaps = np.linalg.norm(back - start, axis=1)
    known = gaps[np.isfinite(gaps)]
    return {
        "inverse_mean_mm": float(known.mean()) if len(known) else None,
        "inverse_max_mm": float(known.max()) if len(known) else None,
        "inverse_covered_share": len(known) / len(gaps),
    }


def distance_figures(mm: Array) -> Figures:
    """Return the mean, 95th percentile and maximum of the finite distances, if there are any."""
    known = mm[np.isfinite(mm)]
    if not len(known):
        return {}
    return {
        "mean_mm": float(known.mean()),
        "p95_mm": float(np.percentile(known, 95)),
        "max_mm": float(known.max()),
    }

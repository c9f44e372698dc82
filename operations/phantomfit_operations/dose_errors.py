"""Measures the error that a registration causes in a dose that it carries."""

from dataclasses import dataclass

import numpy as np

from phantomfit_anatomy.grid import Array, move_points
from phantomfit_anatomy.readers.registrations import Registration
from phantomfit_dose.distribution import Dose
from phantomfit_dose.histograms import Histogram
from phantomfit_operations.carrying import Side
from phantomfit_phantom.validation.figures import Figures
from phantomfit_phantom.validation.truth import Partners, Truth


@dataclass(frozen=True, eq=False)
class DoseErrors:
    """Compares a `dose` of the scan `side`, as carried by the truth and by a registration."""

    truth: Truth
    dose: Dose
    side: Side

    @property
    def method(self) -> str:
        """The paragraph that explains these figures on a page."""
        other = "source" if self.side == "target" else "target"
        return (
            "The dose error is the difference that the registration makes to a voxel's dose,"
            f" when the {self.side}'s dose is carried to the {other}. It is physical dose of"
            f" {self.dose.description}. Beside a dwell, a small shift changes it greatly."
        )

    def figures(self, registration: Registration, points: Partners, organ: str | None) -> Figures:
        """Measure the dose errors in Gy at these points, and an organ's error in D90 or D2cc."""
        true, carried = self._carried(registration, points)
        found = _errors(true, carried)
        if organ is not None:
            name = "D90" if organ == "vagina_uterus" else "D2cc"
            volume_cc = len(true) * self.truth.deformation.field.grid.voxel_mm3 / 1000
            found |= _dose_volume_figures(true, carried, name, volume_cc)
        return found

    def _carried(self, registration: Registration, points: Partners) -> tuple[Array, Array]:
        """Give the points' doses (n,) in Gy: by the truth, and by the registration."""
        if self.side == "target":
            landed = registration.to_target(points.source_for(registration))
            return self.dose.at(points.target), self.dose.at(landed)
        landed = registration.to_source(points.target)
        if registration.aligned:
            back = np.asarray(np.linalg.inv(self.truth.deformation.case.transform), float)
            landed = move_points(landed, back)
        return self.dose.at(points.source), self.dose.at(landed)


def _errors(true: Array, carried: Array) -> Figures:
    """Summarize the absolute errors in Gy, over the points where both doses are known."""
    errors = np.abs(carried - true)
    known = errors[np.isfinite(errors)]
    if not len(known):
        return {"dose_mean_gy": None, "dose_covered_share": 0.0}
    return {
        "dose_mean_gy": float(known.mean()),
        "dose_median_gy": float(np.median(known)),
        "dose_p95_gy": float(np.percentile(known, 95)),
        "dose_covered_share": len(known) / len(errors),
    }


def _dose_volume_figures(true: Array, carried: Array, name: str, volume_cc: float) -> Figures:
    """Give a figure's true value and its error, such as D2cc's, where both doses are known."""
    known = np.isfinite(true + carried)
    if not known.any():
        return {}
    truly, found = (
        Histogram.of(gy[known], volume_cc * known.mean()).figure(name) for gy in (true, carried)
    )
    error = None if truly is None or found is None else found - truly
    return {f"true_{name}_gy": truly, f"{name}_error_gy": error}

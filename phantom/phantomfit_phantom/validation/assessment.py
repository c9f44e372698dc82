"""Measures registrations against the truth, and judges them by tolerances."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from phantomfit_anatomy.grid import Array, Voxels
from phantomfit_anatomy.organs import Part
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.registrations import Registration
from phantomfit_phantom.validation import figures
from phantomfit_phantom.validation.comparison import errors_against, errors_around, figure_warnings
from phantomfit_phantom.validation.figures import Figures
from phantomfit_phantom.validation.tolerances import TOLERANCES, Tolerance
from phantomfit_phantom.validation.truth import Partners, Truth

# Below this share, a figure says too little about an organ to pass in silence.
_ENOUGH = 0.99

FurtherFigures = Callable[[Registration, Partners, str | None], Figures]
"""A function that measures a registration at the named organ's points, or at landmarks (None)."""


class Spot(NamedTuple):
    """A voxel of an organ, at `position` (3,) in the target, with its error or its Jacobian."""

    organ: str
    position: Array
    value: float


class ErrorMaps(NamedTuple):
    """Where a registration is worst in the organs, and its values in planes through there.

    `errors` has the error in mm at the pixels of each plane through `largest_error`. `jacobians`
    has the Jacobian in the planes through `fold`, or through `largest_error` if nothing folds.
    """

    largest_error: Spot
    fold: Spot | None
    errors: list[Array]
    jacobians: list[Array]


class Assessment(NamedTuple):
    """The results of validating one registration.

    It keeps no field, so that several large ones need not be in memory at once. `misses` holds the
    errors (n,) in mm at each organ's voxels, and `maps` holds what the pictures show. `failures`
    names the figures that fail, by organ. `surroundings` holds the errors in the tissue and the
    bones, which no tolerance judges. `part` says how much of the vagina-uterus was drawn, and so
    what to call it.
    """

    name: str
    convention: str
    organs: dict[str, Figures]
    landmarks: dict[str, Figures]
    failures: dict[str, list[str]]
    misses: dict[str, Array]
    maps: ErrorMaps
    files: list[InputFile]
    figure_warnings: list[str]
    surroundings: dict[str, Figures]
    part: Part = "whole"

    @property
    def passed(self) -> bool:
        return not self.failures

    @property
    def warnings(self) -> list[str]:
        return [
            *(warning for file in self.files for warning in file.warnings),
            *self.figure_warnings,
        ]

    def json(self) -> dict[str, Any]:
        """Return the figures and the outcome, in a form that can be serialized as JSON."""
        keys = ("name", "convention", "passed", "failures", "organs", "landmarks", "warnings")
        return {key: getattr(self, key) for key in (*keys, "surroundings")}


@dataclass(frozen=True, eq=False)
class Validation:
    """The truth, tolerances and landmarks that registrations are measured against.

    `further` adds the caller's own figures. `landmarks` holds target and source points (n, 3), by
    group. `pixels` returns the pixel positions (n, 3) of each of the pictures' planes through a
    point (3,).
    """

    truth: Truth
    tolerances: Mapping[str, Tolerance] = field(default_factory=lambda: TOLERANCES)
    further: FurtherFigures = lambda *_: {}
    landmarks: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)
    pixels: Callable[[Array], Sequence[Array]] = lambda _: ()

    def assess(
        self, name: str, registration: Registration, inverse: Registration | None = None
    ) -> Assessment:
        """Measure a registration and judge it by the tolerances.

        With its `inverse`, the inverse consistency is measured too.
        """
        errors, misses = errors_against(self.truth, registration)
        organs = {
            organ: {**own, **self._more(registration, inverse, organ, np.isfinite(misses[organ]))}
            for organ, own in errors.items()
        }
        for organ, own in organs.items() if self.truth.deformation.uncertainty else ():
            within = (misses[organ] <= self.truth.radii_mm[organ])[np.isfinite(misses[organ])]
            own["within_uncertainty_share"] = float(within.mean())
        failures = {
            organ: failed
            for organ in self.truth.organs
            if (failed := self._failed(organs.get(organ, {"covered_share": 0.0})))
        }
        warnings = figure_warnings(errors, self.truth.organs)
        for organ, own in organs.items():
            for what, text in (("inverse", "inverse consistency"), ("dose", "dose error")):
                if (share := own.get(f"{what}_covered_share")) is not None and share < _ENOUGH:
                    warnings.append(f"the {text} is known in only {share:.0%} of the {organ}")
        return Assessment(
            name,
            registration.convention,
            organs,
            {group: self._at_landmarks(registration, it) for group, it in self._landmarks.items()},
            failures,
            misses,
            self._maps(registration, misses, organs),
            [it.file for it in (registration, inverse) if it],
            warnings,
            {name: {**own} for name, own in errors_around(self.truth, registration).items()},
            self.truth.deformation.phantom.part,
        )

    @cached_property
    def uncertainty(self) -> dict[str, Figures]:
        """Figures of how far the truth itself may be off, by organ.

        It is empty if that is unknown.
        """
        return {organ: figures.distance_figures(mm) for organ, mm in self.truth.radii_mm.items()}

    @cached_property
    def truth_at_landmarks(self) -> dict[str, Figures]:
        """The fit's own error at each group of landmarks."""
        field = self.truth.deformation.field
        return {
            group: figures.distance_figures(
                np.linalg.norm(field.map(it.target) - it.source, axis=1)
            )
            for group, it in self._landmarks.items()
        }

    @cached_property
    def _landmarks(self) -> dict[str, Partners]:
        return {group: self.truth.between(*points) for group, points in self.landmarks.items()}

    def _maps(
        self, registration: Registration, misses: Mapping[str, Array], organs: Mapping[str, Figures]
    ) -> ErrorMaps:
        """Find the largest error and a fold, if any, and sample the planes through them."""
        organ = max(organs, key=lambda it: organs[it]["max_mm"] or 0)
        voxel = np.nanargmax(misses[organ])
        largest = Spot(organ, self.truth.organs[organ].target[voxel], float(misses[organ][voxel]))
        planes = [self.truth.at(it) for it in self.pixels(largest.position)]
        errors, fold = [it.misses(registration) for it in planes], None
        organ = max(organs, key=lambda it: (organs[it]["folded_share"] or 0) * len(misses[it]))
        if organs[organ]["folded_share"]:
            fold = self._deepest_fold(registration, organ, np.isfinite(misses[organ]))
            planes = [self.truth.at(it) for it in self.pixels(fold.position)]
        jacobians = [figures.jacobians(registration, it) for it in planes]
        return ErrorMaps(largest, fold, errors, jacobians)

    def _deepest_fold(self, registration: Registration, organ: str, covered: Voxels) -> Spot:
        """Find the `covered` voxel of an organ at which the registration folds most."""
        points = Partners(*(it[covered] for it in self.truth.organs[organ]))
        jacobians = figures.jacobians(registration, points)
        # The reciprocal of a forward map's Jacobian is lowest at a fold's rim, not in its middle.
        with np.errstate(divide="ignore"):
            voxel = np.nanargmin(1 / jacobians if registration.forward else jacobians)
        return Spot(organ, points.target[voxel], float(jacobians[voxel]))

    def _more(
        self, registration: Registration, inverse: Registration | None, organ: str, covered: Any
    ) -> Figures:
        """Compute an organ's figures for contours, Jacobians, inverse consistency and `further`."""
        field, points = self.truth.deformation.field, self.truth.organs[organ]
        true = field.jacobian_at(np.rint(field.grid.to_index(points.target)).astype(np.int64))
        found = figures.contour_figures(self.truth, registration, organ)
        found |= figures.jacobian_figures(figures.jacobians(registration, points)[covered])
        found |= figures.jacobian_figures(true, "true_")
        if inverse:
            found |= figures.inverse_figures(registration, inverse, points)
        return found | self.further(registration, points, organ)

    def _at_landmarks(self, registration: Registration, points: Partners) -> Figures:
        """Compute the registration's figures at one group of landmarks."""
        misses = points.misses(registration)
        found = {"count": int(np.isfinite(misses).sum()), **figures.distance_figures(misses)}
        return found | self.further(registration, points, None)

    def _failed(self, own: Figures) -> list[str]:
        """Name the figures that fail their tolerances or that could not be measured."""
        return [
            name
            for name, tolerance in self.tolerances.items()
            if name in own and ((value := own[name]) is None or not tolerance.passes(value))
        ]

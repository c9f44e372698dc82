"""Measures registrations against a fit, whose deformation is the truth."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from scipy.spatial import KDTree

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.landmarks import COLUMNS, read_landmarks
from phantomfit_anatomy.readers.registrations import Hints, read_registration
from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_common.output_folders import write_files
from phantomfit_common.writing import replacing
from phantomfit_dose.distribution import read_dose
from phantomfit_dose.evaluation import point_doses
from phantomfit_operations.carrying import check_doses
from phantomfit_operations.dose_errors import DoseErrors
from phantomfit_operations.dose_settings import Deliveries, read_tables, stated_deliveries
from phantomfit_operations.fits.fitted import Fit
from phantomfit_operations.fits.opening import as_fit
from phantomfit_operations.inputs import Inputs
from phantomfit_operations.progress import report
from phantomfit_operations.requests import (
    File,
    Image,
    Pairs,
    Request,
    Transform,
    listed,
    named_numbers,
)
from phantomfit_operations.results import OperationResult, Overview, provenance_of
from phantomfit_phantom.validation.assessment import Assessment, Validation
from phantomfit_phantom.validation.tolerances import Tolerance, tolerances_with
from phantomfit_phantom.validation.truth import Truth
from phantomfit_reports import validation as pages
from phantomfit_reports.charts.errors import Planes
from phantomfit_reports.pages import Table, unnamed
from phantomfit_reports.provenance import Provenance
from phantomfit_reports.validation_text import text_tables

Registration = File | InputFile | Image | Transform

PAGE = pages.PAGE

_SAME_LANDMARK_MM = 0.05


@dataclass(frozen=True)
class CompareRequest(Request):
    """Measure registrations against a fit, and judge them by the tolerances of AAPM TG-132.

    The target is taken to have been the fixed image. A file's direction, axes and units are read
    from its header, and the arguments supply what the header does not say.

    It returns a `Comparison`, whose `table()` has the errors of each registration in each organ. A
    registration that exceeds a tolerance raises no exception: `passed` is then False.

    Args:
        fit: A `Fit`, or its output folder. Its deformation is taken as the truth.
        registration: One or several registrations. Each is a file of ITK, ANTs, elastix, NiftyReg
            or DICOM, a SimpleITK displacement field, or a SimpleITK transform.
        forward: The registrations map source points to target points.
        backward: The registrations map target points to source points.
        aligned: The registrations start from a source that the case's rigid transform had already
            moved, so they leave that transform out.
        ras: A field's vectors are in RAS axes, and not LPS.
        units: What a field's vectors are measured in: `mm` or `voxels`.
        positions: A field holds positions, not displacements.
        joined: Whether to join an ANTs warp with the files of its earlier stages.
        inverse: For each registration, the one that was run the other way round.
        dose: The target's RTPLAN or RTDOSE, to measure the error in dose too, in Gy.
        target_dose: Another name for `dose`.
        source_dose: The source's RTPLAN or RTDOSE, in place of `dose`.
        source_tables: A folder with the TG-43 tables of the plan's radioactive source.
        source: Another name for `source_tables`.
        delivery: How the dose was given, if its plan does not say, such as `"external/25"`.
        landmarks: A CSV file, or an array (n, 6) of target and source points in LPS millimetres.
        tolerance: Limits to change or add, by the figure's name, as in `{"p95_mm": 3}`.
        trial: The number of the trial to use. The default is the fit's own, as in `open_fit`.
        study: The study's id, which is needed only if the database holds several studies.
        refined: Whether to use the trial's refinement. By default it is used if there is one.
        out: A folder to save the report in.
        progress: Called with each `Progress`. Returning True cancels the operation.

    Example:
        `compare("results", "TransformParameters.1.txt").passed`
    """

    fit: Fit | File | None
    registration: Registration | Sequence[Registration]
    _: KW_ONLY
    forward: bool = False
    backward: bool = False
    aligned: bool = False
    ras: bool = False
    units: Literal["mm", "voxels"] | None = None
    positions: bool = False
    joined: bool | None = None
    inverse: Registration | Sequence[Registration] | None = None
    dose: File | InputFile | None = None
    target_dose: File | None = None
    source_dose: File | InputFile | None = None
    source_tables: File | InputFile | None = None
    source: File | None = None
    delivery: Deliveries = None
    landmarks: File | InputFile | np.ndarray | None = None
    tolerance: Pairs = None
    trial: int | None = None
    study: int | None = None
    refined: bool | None = None

    inputs = (
        *("fit", "registration", "inverse", "dose", "target_dose", "source_dose"),
        *("source_tables", "source", "delivery", "landmarks"),
    )

    def __post_init__(self) -> None:
        if self.forward and self.backward:
            raise InputError(f"give {argument('forward')} or {argument('backward')}, not both")
        if sum(it is not None for it in (self.dose, self.target_dose, self.source_dose)) > 1:
            other = "target_dose" if self.source_dose is None else "source_dose"
            raise InputError(f"give {argument('dose')} or {argument(other)}, not both")
        count = len(listed(self.registration))
        if not count:
            raise InputError("give at least one registration")
        if len(listed(self.inverse)) not in (0, count):
            raise InputError(f"give an inverse for each of the {count} registration(s), or none")
        self.tolerances()

    @property
    def hints(self) -> Hints:
        """What the arguments tell the readers about the registrations' files."""
        forward = self.forward if self.forward or self.backward else None
        return Hints(forward, self.aligned, self.ras, self.units, self.positions, self.joined)

    @property
    def any_dose(self) -> File | InputFile | None:
        """The dose that was given under any of its three arguments, or None."""
        return self.dose or self.target_dose or self.source_dose

    def tolerances(self) -> dict[str, Tolerance]:
        """Give the default tolerances with the user's changes. Raises `InputError`."""
        tolerances = tolerances_with(limits := named_numbers("tolerance", self.tolerance))
        for name in limits:
            if name.startswith("dose") and self.any_dose is None:
                raise InputError(f"the tolerance {name} needs a dose")
            if name.startswith("inverse") and not listed(self.inverse):
                raise InputError(f"the tolerance {name} needs an inverse")
        return tolerances


@dataclass(eq=False, repr=False)
class Comparison(OperationResult):
    """Holds each registration's errors against the truth."""

    fit: Fit
    validation: Validation
    planes: Planes
    assessments: list[Assessment]
    dose_errors: DoseErrors | None
    other_files: dict[str, InputFile]
    provenance: Provenance

    def __post_init__(self) -> None:
        self.warnings = [it for file in self.other_files.values() for it in file.warnings]
        for it in self.assessments:
            prefix = f"{it.name}: " if len(self.assessments) > 1 else ""
            self.warnings += [warning for file in it.files for warning in file.warnings]
            self.warnings += [prefix + warning for warning in it.figure_warnings]
        self.warnings += self.fit.warnings

    @property
    def passed(self) -> bool:
        """Whether every registration meets every tolerance."""
        return all(it.passed for it in self.assessments)

    def table(self) -> list[dict[str, Any]]:
        """Give a row for each registration and organ."""
        return [
            {"registration": it.name, "organ": organ, "passed": organ not in it.failures, **figures}
            for it in self.assessments
            for organ, figures in it.organs.items()
        ]

    def save(self, folder: File) -> dict[str, Path]:
        return write_files(Path(folder), {PAGE: self.page().encode()})

    def save_page(self, path: Path) -> None:
        """Write the report under a name of the caller's choosing."""
        html = self.page()
        with replacing(path) as draft:
            draft.write_text(html, encoding="utf-8")

    def page(self, subject: str | None = None) -> str:
        """Make the report as HTML. `subject` replaces the fit's own name for the truth."""
        warnings, errors = list(self.fit.warnings), self.dose_errors
        warnings += [it for role, file in self.other_files.items() for it in unnamed(file, role)]
        for it in self.assessments:
            warnings += [warning for file in it.files for warning in unnamed(file, it.name)]
            warnings += [f"{it.name}: {warning}" for warning in it.figure_warnings]
        return pages.validation_page(
            self.validation,
            self.planes,
            self.assessments,
            subject or self.fit.subject,
            errors.method if errors else None,
            warnings,
            self.provenance,
        )

    def sections(self, *, brief: bool) -> list[tuple[list[str], list[Table]]]:
        """Give each registration's result and how it was read, and then its tables of text."""
        heading, tolerances = f"Against {self.fit.subject}", self.validation.tolerances
        return [
            (
                [f"{it.name}. {pages.result_text(it)}", f"It was read as {it.convention}."],
                text_tables(heading, it, tolerances, brief=brief),
            )
            for it in self.assessments
        ]

    def _figures(self) -> dict[str, Any]:
        validation, first = self.validation, self.assessments[0]
        return {
            "study": self.fit.study.id,
            **self.fit.choice,
            "convention": first.convention,
            "organs": first.organs,
            "surroundings": first.surroundings,
            "passed": self.passed,
            "tolerances": {name: it.limit for name, it in validation.tolerances.items()},
            "registrations": [it.json() for it in self.assessments],
            "uncertainty": validation.uncertainty,
            "truth_at_landmarks": validation.truth_at_landmarks,
        }

    def _overview(self) -> Overview:
        return Overview(
            f"Against {self.fit.subject}. Each figure is that of the worst organ.",
            [pages.summary_table(self.assessments)],
            pages.error_map(self.validation, self.planes, self.assessments[0]),
            [f"{it.name}: {pages.result_text(it)}" for it in self.assessments],
        )


def run_compare(request: CompareRequest) -> Comparison:
    """Measure each of the request's registrations against the fit."""
    fit = as_fit(request.fit, request.trial, request.study, request.refined)
    truth = Truth(fit.deformation, fit.alternatives)
    with Inputs() as inputs:
        files = _open_all(inputs, "Registration", request.registration)
        inverses = _open_all(inputs, "Inverse", request.inverse)
        errors = _dose_errors(request, truth, inputs)
        planes = Planes.of(truth)
        validation = Validation(
            truth,
            request.tolerances(),
            errors.figures if errors else lambda *_: {},
            _landmarks(request, inputs),
            planes.pixels_through,
        )
        _warn_of_landmarks_in_the_fit(validation, inputs)
        assessments = []
        for number, name in enumerate(_names(files)):
            report(request.progress, f"Measuring {name}")
            registration, inverse = read_registration(files[number], request.hints), None
            if inverses:
                inverse = read_registration(inverses[number], request.hints)
                inverse = replace(inverse, forward=not inverse.forward)
            assessments.append(validation.assess(name, registration, inverse))
    inputs.records["The fit"] = fit.record
    provenance = provenance_of(request, inputs, fit.study.seed, fit.choice)
    others = {k: file for k, file in inputs.files.items() if k in ("The dose", "The landmarks")}
    result = Comparison(fit, validation, planes, assessments, errors, others, provenance)
    return result.saved(request.out)


def _open_all(
    inputs: Inputs, title: str, given: Registration | Sequence[Registration] | None
) -> list[InputFile]:
    return [inputs.open(f"{title} {number}", it) for number, it in enumerate(listed(given), 1)]


def _dose_errors(request: CompareRequest, truth: Truth, inputs: Inputs) -> DoseErrors | None:
    """Read and check the request's dose, to measure errors in it. Gives None without a dose."""
    tables = read_tables(request.source_tables or request.source, inputs)
    if request.any_dose is None:
        stated_deliveries(request.delivery, [])
        return None
    file = inputs.open("The dose", request.any_dose)
    dose = read_dose(file, tables, stated_deliveries(request.delivery, [file.path])[file.path])
    inputs.name_plan("The dose", dose.plan_title)
    errors = DoseErrors(truth, dose, "source" if request.source_dose else "target")
    check_doses(truth.deformation, errors.side, [dose])
    point_doses(dose)
    return errors


def _landmarks(request: CompareRequest, inputs: Inputs) -> dict[str, Any]:
    if (given := request.landmarks) is None:
        return {}
    if isinstance(given, np.ndarray):
        return read_landmarks(inputs.open_table("The landmarks", given, COLUMNS))
    return read_landmarks(inputs.open("The landmarks", given))


def _warn_of_landmarks_in_the_fit(validation: Validation, inputs: Inputs) -> None:
    """Warn of landmarks that the fit itself used, since they cannot test it."""
    pairs = validation.truth.deformation.case.pairs
    if validation.landmarks and len(used := pairs.target[pairs.are("landmarks")]):
        gaps = KDTree(used).query(validation.landmarks["all"][0])[0]
        if count := np.count_nonzero(gaps < _SAME_LANDMARK_MM):
            inputs.files["The landmarks"].warn(
                f"{count} of its landmarks were used in the fit, so they are no test of the fit"
            )


def _names(files: Sequence[InputFile]) -> list[str]:
    """Name each registration after its file, and number those whose names are the same.

    Registration tools tend to give every result the same file name.
    """
    names = [file.path.name for file in files]
    return [f"{name} ({n})" if names.count(name) > 1 else name for n, name in enumerate(names, 1)]

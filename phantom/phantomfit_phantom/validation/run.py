"""One validation, from the files that were given. The command line and the server share it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.registrations import Hints, read_registration
from phantomfit_common.errors import InputError
from phantomfit_dose.biology import StatedDelivery
from phantomfit_dose.distribution import NOTHING_STATED, read_dose
from phantomfit_dose.evaluation import point_doses
from phantomfit_dose.source_tables import SourceTables
from phantomfit_phantom.doses import Side, check_doses
from phantomfit_phantom.validation.assessment import Assessment, Validation
from phantomfit_phantom.validation.landmarks import read_landmarks
from phantomfit_phantom.validation.page import validation_page
from phantomfit_phantom.validation.pictures import Planes
from phantomfit_phantom.validation.tolerances import tolerances_with
from phantomfit_phantom.validation.truth import Truth


@dataclass(frozen=True)
class Request:
    """`inverses` are none, or for each registration the one that was run the other way round."""

    registrations: Sequence[InputFile]
    hints: Hints = field(default_factory=Hints)
    inverses: Sequence[InputFile] = ()
    limits: Mapping[str, float] = field(default_factory=dict)
    dose: InputFile | None = None
    dose_side: Side = "target"
    tables: SourceTables | None = None
    landmarks: InputFile | None = None
    delivery: StatedDelivery = NOTHING_STATED


@dataclass(frozen=True, eq=False)
class Report:
    validation: Validation
    planes: Planes
    assessments: list[Assessment]
    doubts: Sequence[str]

    @property
    def warnings(self) -> list[str]:
        warnings = list(self.validation.dose.file.warnings if self.validation.dose else ())
        for it in self.assessments:
            prefix = f"{it.name}: " if len(self.assessments) > 1 else ""
            warnings += [warning for file in it.files for warning in file.warnings]
            warnings += [prefix + doubt for doubt in it.doubts]
        return [*warnings, *self.doubts]

    def json(self) -> dict[str, Any]:
        validation = self.validation
        return {
            "passed": all(it.passed for it in self.assessments),
            "tolerances": {name: it.limit for name, it in validation.tolerances.items()},
            "registrations": [it.json() for it in self.assessments],
            "uncertainty": validation.uncertainty,
            "truth_at_landmarks": validation.truth_at_landmarks,
            "warnings": self.warnings,
        }

    def page(self, subject: str) -> str:
        """`subject` names the trial that is the truth."""
        return validation_page(self.validation, self.planes, self.assessments, subject, self.doubts)


def validate(truth: Truth, request: Request, doubts: Sequence[str] = ()) -> Report:
    """`doubts` are about the truth. Raises `InputError`."""
    files, inverses = request.registrations, request.inverses
    if inverses and len(inverses) != len(files):
        raise InputError(f"give an inverse for each of the {len(files)} registration(s), or none")
    tolerances = tolerances_with(request.limits)
    for name in request.limits:
        needed = {"inverse": inverses, "dose": request.dose}.get(name.partition("_")[0], True)
        if not needed:
            raise InputError(
                f"the tolerance {name} needs {'a dose' if 'dose' in name else 'an inverse'}"
            )
    dose = read_dose(request.dose, request.tables, request.delivery) if request.dose else None
    if dose:
        check_doses(truth.deformation, request.dose_side, [dose])
        point_doses(dose)
    landmarks = read_landmarks(request.landmarks) if request.landmarks else {}
    planes = Planes.of(truth)
    pixels = [view.pixels() for view in planes.views]
    validation = Validation(truth, tolerances, dose, request.dose_side, landmarks, pixels)

    def assess(number: int, name: str) -> Assessment:
        registration, inverse = read_registration(files[number], request.hints), None
        if inverses:
            inverse = read_registration(inverses[number], request.hints)
            inverse = replace(inverse, forward=not inverse.forward)
        return validation.assess(name, registration, inverse)

    return Report(validation, planes, [assess(*it) for it in enumerate(_names(files))], doubts)


def _names(files: Sequence[InputFile]) -> list[str]:
    """Tools give every result one name, so those that share it are numbered."""
    names = [file.path.name for file in files]
    return [f"{name} ({n})" if names.count(name) > 1 else name for n, name in enumerate(names, 1)]

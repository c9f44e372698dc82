"""The operations that can run as jobs, and the options that each takes."""

import dataclasses
import typing
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

from pydantic import TypeAdapter, ValidationError

from phantomfit_common.errors import InputError
from phantomfit_operations.accumulate import AccumulateRequest, run_accumulate
from phantomfit_operations.cohort import CohortRequest
from phantomfit_operations.compare import CompareRequest, run_compare
from phantomfit_operations.course import CourseRequest, run_course
from phantomfit_operations.dose import DoseRequest, run_dose
from phantomfit_operations.draft import DraftRequest, run_draft
from phantomfit_operations.fit import FitRequest, run_fit
from phantomfit_operations.pair import PairRequest, run_pair
from phantomfit_operations.plan import PlanRequest, run_plan
from phantomfit_operations.requests import Request
from phantomfit_operations.results import OperationResult
from phantomfit_operations.running import Runner
from phantomfit_operations.tune import TuneRequest, run_tune, tune_here

COURSE_FILE = "course_file"
"""The option that holds a course file's tables, as `draft` gave them and a user corrected them."""

# A job cannot set these arguments. The server decides the first three, never has the patient's
# name, and takes a fit as `study`. `source` is only another name for `source_tables`.
_NO_OPTIONS = ("progress", "out", "workers", "keep_patient", "fit", "fits", "source")
_SEVERAL_FILES = ("registration", "inverse", "earlier")
_DELIVERY = dict[str, str] | list[str] | str | None


@dataclasses.dataclass(frozen=True)
class Operation:
    """Describes how one operation runs as a job.

    Attributes:
        run: Runs its request. A cohort has none, since its patients are jobs of their own.
        fit_argument: The argument that takes the fits which a job names as `study`.
        whole_upload: The argument that is the whole upload, unless the job names a part of it.
        implant: The arguments that default to the upload's only plan and only structure set.
        course_argument: The argument that takes the course file of `COURSE_FILE`.
    """

    request: type[Request]
    run: Callable[[Any, Runner], OperationResult] | None
    fit_argument: str | None = None
    whole_upload: str | None = None
    implant: tuple[str, str] | None = None
    course_argument: str | None = None

    @cached_property
    def files(self) -> set[str]:
        """The options that name files or folders in the upload."""
        named = {*self.request.inputs, "source_tables", self.whole_upload}
        return {name for name in self._types if name in named and name != "delivery"}

    @cached_property
    def _types(self) -> dict[str, Any]:
        """The type of each option that a job may give, by its name."""
        hints = typing.get_type_hints(self.request)
        names = (it.name for it in dataclasses.fields(self.request))
        types = {name: hints[name] for name in names if name not in _NO_OPTIONS}
        if self.fit_argument:
            types["study"] = int | list[int] if self.takes_several_fits else int
        if self.course_argument:
            types[COURSE_FILE] = dict[str, Any]
        return types | ({"delivery": _DELIVERY} if "delivery" in types else {})

    @property
    def takes_several_fits(self) -> bool:
        return self.request in (AccumulateRequest, PlanRequest)

    def checked(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Give the options that are not null. Raises `InputError` for an unknown name or type."""
        given = {key.replace("-", "_"): it for key, it in options.items() if it is not None}
        for name, value in given.items():
            if name not in self._types:
                known = ", ".join(sorted(self._types))
                raise InputError(f"options: there is no {name[:60]!r}; choose from {known}")
            try:
                TypeAdapter(self._type_of(name)).validate_python(value, strict=True)
            except ValidationError as error:
                raise InputError(f"options.{name}: {error.errors()[0]['msg']}") from None
        return given

    def _type_of(self, name: str) -> Any:
        """Give an option's type in JSON, where a file is a name in the upload."""
        if name not in self.files:
            return self._types[name]
        several = name in _SEVERAL_FILES or (self.takes_several_fits and name.endswith("_dose"))
        return str | list[str] if several else str


def _without_trials(run: Callable[[Any], OperationResult]) -> Callable[..., OperationResult]:
    """Adapt an operation that needs no runner to the signature of `Operation.run`."""
    return lambda request, _: run(request)


def _tune(request: TuneRequest, runner: Runner) -> OperationResult:
    return run_tune(request, partial(tune_here, runner=runner, workers=1))


_IMPLANT = "rtplan", "rtstruct"
OPERATIONS = {
    "draft": Operation(DraftRequest, _without_trials(run_draft), whole_upload="export"),
    "course": Operation(CourseRequest, run_course, whole_upload="export", course_argument="export"),
    "cohort": Operation(CohortRequest, None, whole_upload="folder"),
    "fit": Operation(FitRequest, run_fit, whole_upload="case"),
    "pair": Operation(PairRequest, _without_trials(run_pair), "fit"),
    "compare": Operation(CompareRequest, _without_trials(run_compare), "fit"),
    "dose": Operation(DoseRequest, _without_trials(run_dose), implant=("path", "structures")),
    "accumulate": Operation(AccumulateRequest, _without_trials(run_accumulate), "fits"),
    "plan": Operation(PlanRequest, run_plan, "fit", implant=_IMPLANT, course_argument="course"),
    "tune": Operation(TuneRequest, _tune, implant=_IMPLANT),
}


def operation_called(name: str) -> Operation:
    """Look up an operation by its name. Raises `InputError` for an unknown one."""
    if name not in OPERATIONS:
        raise InputError(f"operation: choose from {', '.join(OPERATIONS)}")
    return OPERATIONS[name]


def as_option(name: str, value: object = None) -> str:
    """Spell an operation's argument as an option of a job."""
    name = {"fit": "study", "fits": "study"}.get(name, name)
    shown = str(value).lower() if isinstance(value, bool) else value
    return f"`{name}`" if value is None else f"`{name}={shown}`"

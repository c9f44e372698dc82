"""Smooths a finished study's front, or looks for fits that are as good as its best."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from pydantic import BaseModel, ValidationError

from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_common.writing import replacing
from phantomfit_operations.fits.folder import only_study
from phantomfit_operations.fits.outputs import write_outputs
from phantomfit_operations.fits.summary import Summary
from phantomfit_operations.progress import Callback, report
from phantomfit_operations.running import Runner, run_study
from phantomfit_studies.analyses import alternative_fits, findings
from phantomfit_studies.analyses.rounds import ALTERNATIVE_FITS, SMOOTH_FRONT
from phantomfit_studies.analyses.smooth_front import get_smooth_front, start_smooth_front
from phantomfit_studies.life_cycle import control
from phantomfit_studies.states import StudyState
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import get_study

Spec = TypeVar("Spec", bound=BaseModel)
Report = TypeVar("Report", bound=findings.Progress)


@dataclass(frozen=True)
class Kind(Generic[Spec, Report]):
    """Describes one kind of analysis: its models, and the functions that start and read it.

    Attributes:
        settings: Gives the fields of the spec that a report was made with.
    """

    name: str
    spec: type[Spec]
    report: type[Report]
    start: Callable[[Database, int, Spec], None]
    get: Callable[[Database, int], Report]
    settings: Callable[[Report], Mapping[str, object]]

    def checked(self, given: Mapping[str, Any]) -> Spec:
        """Make the spec from the user's arguments. An argument that is None takes its default."""
        try:
            return self.spec(**{key: value for key, value in given.items() if value is not None})
        except ValidationError as error:
            first = error.errors()[0]
            where = "".join(f"{argument(str(name))}: " for name in first["loc"])
            raise InputError(where + first["msg"].removeprefix("Value error, ")) from None

    def is_due(self, report: Report, spec: Spec, again: bool) -> bool:
        """Tell whether the analysis must start: it never ran, a setting changed, or `again`.

        Simulations are expensive, so an unchanged request only resumes or reports.
        """
        used = {"simulations": report.most_simulations, **self.settings(report)}
        changed = any(
            used[key] not in (None, it) for key, it in spec.model_dump(exclude_unset=True).items()
        )
        return again or changed or report.state == "not_started"


SMOOTHING = Kind(
    SMOOTH_FRONT,
    findings.SmoothFrontSpec,
    findings.SmoothFront,
    start_smooth_front,
    get_smooth_front,
    lambda it: {"points": len(it.points) or None, "control_points": len(it.control_points) or None},
)
ALTERNATIVES = Kind(
    ALTERNATIVE_FITS,
    findings.AlternativeFitsSpec,
    findings.AlternativeFits,
    alternative_fits.start_alternative_fits,
    alternative_fits.get_alternative_fits,
    lambda it: {"tolerance": it.tolerance},
)


def earlier_result() -> str:
    """Give the note that a stored result is shown, and how to start anew."""
    return f"This is the earlier result; {argument('again', True)} starts anew."


def analyse_in_folder(
    kind: Kind[Spec, Report],
    spec: Spec,
    folder: Path,
    runner: Runner,
    workers: int | None,
    progress: Callback | None,
    *,
    again: bool,
) -> Report:
    """Run an analysis of a folder's study to its end, or give the one that exists."""
    with only_study(folder) as (database, study):
        found = kind.get(database, study.id)
        if due := kind.is_due(found, spec, again):
            runner.check_engine(study.engine)
            kind.start(database, study.id, spec)
        elif found.state == "stopped" and study.state in (StudyState.PAUSED, StudyState.HALTED):
            control.resume_study(database, study.id)
        study = get_study(database, study.id)
        if kind.get(database, study.id).state == "running":
            runner.check_engine(study.engine)
            study = run_study(database, study, runner, workers, progress)
        elif study.refining and study.finishing:
            study = run_study(database, study, runner, 1, progress)
        elif not due:
            report(progress, earlier_result())
        found = kind.get(database, study.id)
        if study.state is StudyState.HALTED:
            report(progress, f"The study was halted: {study.reason}")
        name, text = f"{kind.name}.json", found.model_dump_json(indent=2)
        if study.case_id is None:
            with replacing(folder / name) as draft:
                draft.write_text(text, encoding="utf-8")
        else:
            write_outputs(
                folder, database, Summary.read(database, study, folder), more={name: text}
            )
        return found

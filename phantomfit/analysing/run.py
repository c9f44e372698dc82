"""Runs an analysis to its end, in a fit's folder or on a server, or shows the one that exists."""

import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from pydantic import BaseModel, ValidationError
from rich.console import Console

from phantomfit.analysing import text
from phantomfit.client import Client
from phantomfit.fitting.folder import only_study
from phantomfit.fitting.outputs import best_shape, write_outputs
from phantomfit.fitting.run import INTERRUPTED, interruptible, run_locally
from phantomfit.terminal.printing import plain_console, say
from phantomfit_common.cores import usable_cores
from phantomfit_common.errors import InputError
from phantomfit_common.writing import replacing
from phantomfit_studies.analyses import alternative_fits, findings
from phantomfit_studies.analyses.rounds import ALTERNATIVE_FITS, SMOOTH_FRONT
from phantomfit_studies.analyses.smooth_front import get_smooth_front, start_smooth_front
from phantomfit_studies.life_cycle import control
from phantomfit_studies.settings import DATABASE_FILE, read_settings
from phantomfit_studies.states import StudyState
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import get_study, list_trials
from phantomfit_worker.engines import check_engine

Spec = TypeVar("Spec", bound=BaseModel)
Report = TypeVar("Report", bound=findings.Progress)

POLL_SECONDS = 1.0


@dataclass(frozen=True)
class Kind(Generic[Spec, Report]):
    """`settings` gives the fields of the spec that a report was made with."""

    name: str
    spec: type[Spec]
    report: type[Report]
    start: Callable[[Database, int, Spec], None]
    get: Callable[[Database, int], Report]
    settings: Callable[[Report], Mapping[str, object]]
    show: Callable[[Report], None]

    def is_due(self, report: Report, spec: Spec, again: bool) -> bool:
        """Simulations are dear, so the same request again only resumes, or reports."""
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
    text.print_smooth_front,
)
ALTERNATIVES = Kind(
    ALTERNATIVE_FITS,
    findings.AlternativeFitsSpec,
    findings.AlternativeFits,
    alternative_fits.start_alternative_fits,
    alternative_fits.get_alternative_fits,
    lambda it: {"tolerance": it.tolerance},
    text.print_alternative_fits,
)


def run_analysis(
    kind: Kind[Spec, Report],
    target: str,
    given: Mapping[str, Any],
    *,
    again: bool,
    workers: int | None,
    url: str | None,
    as_json: bool,
) -> int:
    """`given` has the fields of the spec, with None for what was not set. Returns the status."""
    spec = _checked(kind.spec, {key: value for key, value in given.items() if value is not None})
    notes = plain_console(stderr=True)
    folder, stop = Path(target), threading.Event()
    try:
        with interruptible(stop):
            if (folder / DATABASE_FILE).is_file() and url is None:
                report = _in_folder(kind, spec, again, folder, workers, notes, stop)
            elif target.isascii() and target.isdecimal():
                report = _on_server(kind, spec, again, int(target), url, notes)
            elif url is not None:
                raise InputError(f"{target}: with --url, give a study's id")
            else:
                raise InputError(f"{target} is neither an output folder of fit nor a study's id")
    except KeyboardInterrupt:
        notes.print("Stopped. Finished trials are kept, and the same command carries on.")
        return INTERRUPTED
    if as_json:
        say(report.model_dump_json(indent=2))
    else:
        kind.show(report)
    if report.state != "completed":
        notes.print(f"error: study {report.study_id} stopped before {kind.name} had finished")
    return 0 if report.state == "completed" else 1


def _checked(model: type[Spec], given: Mapping[str, Any]) -> Spec:
    try:
        return model(**given)
    except ValidationError as error:
        first = error.errors()[0]
        flags = "".join(f"--{str(name).replace('_', '-')}: " for name in first["loc"])
        raise InputError(flags + first["msg"].removeprefix("Value error, ")) from None


def _in_folder(
    kind: Kind[Spec, Report],
    spec: Spec,
    again: bool,
    folder: Path,
    workers: int | None,
    notes: Console,
    stop: threading.Event,
) -> Report:
    with only_study(folder) as (database, study):
        report = kind.get(database, study.id)
        if due := kind.is_due(report, spec, again):
            check_engine(study.engine)
            kind.start(database, study.id, spec)
        elif report.state == "stopped" and study.state in (StudyState.PAUSED, StudyState.HALTED):
            control.resume_study(database, study.id)
        if kind.get(database, study.id).state == "running":
            check_engine(study.engine)
            study = get_study(database, study.id)
            run_locally(database, study, read_settings(), workers or usable_cores(), notes, stop)
        elif (study := get_study(database, study.id)).refining and study.finishing:
            run_locally(database, study, read_settings(), 1, notes, stop)
        elif not due:
            notes.print("This is the earlier result; --again starts anew.")
        study, report = get_study(database, study.id), kind.get(database, study.id)
        if study.state is StudyState.HALTED:
            notes.print(f"The study was halted: {study.reason}")
        name, text = f"{kind.name}.json", report.model_dump_json(indent=2)
        if study.case_id is None:
            with replacing(folder / name) as draft:
                draft.write_text(text, encoding="utf-8")
        else:
            trials = list_trials(database, study.id)
            shape = best_shape(database, study, trials)
            write_outputs(folder, database, study, trials, shape, {name: text})
        return report


def _on_server(
    kind: Kind[Spec, Report],
    spec: Spec,
    again: bool,
    study_id: int,
    url: str | None,
    notes: Console,
) -> Report:
    with Client(url) as client:

        def ask(method: str, body: dict[str, Any] | None = None) -> Report:
            answer = client.request(method, f"/v1/studies/{study_id}/{kind.name}", json=body)
            return kind.report.model_validate(answer.json())

        report, shown = ask("GET"), None
        if kind.is_due(report, spec, again):
            report = ask("POST", spec.model_dump())
        elif report.state == "completed":
            notes.print("This is the earlier result; --again starts anew.")
        while report.state == "running":
            if report.simulations != shown:
                notes.print(
                    f"{report.simulations} of at most {report.most_simulations} simulations"
                )
            shown = report.simulations
            time.sleep(POLL_SECONDS)
            report = ask("GET")
        return report

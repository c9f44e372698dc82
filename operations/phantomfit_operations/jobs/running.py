"""Runs a job's operation once, in a folder that holds all that it may read."""

import json
import threading
from collections.abc import Mapping
from contextlib import chdir
from dataclasses import MISSING, fields, replace
from pathlib import Path
from typing import Any

import tomlkit

from phantomfit_anatomy.readers.files import confined_to
from phantomfit_common.arguments import argument, spelling_arguments
from phantomfit_common.errors import InputError
from phantomfit_common.output_folders import write_files
from phantomfit_operations.cohort import CohortRequest, gather_cohort
from phantomfit_operations.courses import course_file
from phantomfit_operations.courses.locating import OpenChoices, course_file_below, course_tables
from phantomfit_operations.exported_case import case_file_for
from phantomfit_operations.fit import FitRequest
from phantomfit_operations.jobs.catalog import COURSE_FILE, Operation, as_option, operation_called
from phantomfit_operations.progress import Callback
from phantomfit_operations.requests import Request, listed
from phantomfit_operations.results import OperationResult
from phantomfit_operations.running import Deferred
from phantomfit_studies.life_cycle.jobs.advancing import PARTS_FILE
from phantomfit_studies.life_cycle.jobs.control import study_folder
from phantomfit_studies.life_cycle.jobs.runs import OUT
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.job_files import UPLOAD
from phantomfit_studies.storage.records import Study

RESULT_FILE = "result.json"


class _DeferringRunner:
    """Runs no trial. It notes the folders of the studies, which the server then starts."""

    def __init__(self) -> None:
        self.folders: list[Path] = []

    def check_engine(self, name: str) -> None:
        """Accept any engine, since another worker may have it."""

    def use_engines(self, path: Path) -> None:
        """Do nothing, since the workers read a tuning from the job's files."""

    def run(self, database: Database, study: Study, slots: int, stop: threading.Event) -> None:
        self.folders.append(Path(str(database)).parent)
        raise Deferred


def run_job(
    operation_name: str, options: Mapping[str, Any], home: Path, progress: Callback
) -> dict[str, Any]:
    """Run an operation on the files in `home`, and write its outputs to the folder `OUT` there.

    Returns a dict with its `result`, or else with the folders of the `studies` that must run before
    it can go on. Raises `InputError`. Neither the dict nor the error names a path of this machine.
    The folder for temporary files must lie in `home` too.
    """
    operation, runner, out = operation_called(operation_name), _DeferringRunner(), home / OUT

    def without_paths(text: str) -> str:
        for folder, name in ((f"{out}/", ""), (str(out), "."), (f"{home}/", "")):
            text = text.replace(folder, name)
        return text

    try:
        with chdir(home / UPLOAD), confined_to(home), spelling_arguments(as_option):
            request = _located(operation, options, home)
            figures = _run(operation, replace(request, progress=progress), runner, home).to_json()
    except Deferred:
        return {"studies": [it.relative_to(out).as_posix() for it in runner.folders]}
    except OpenChoices as error:
        raise InputError(f"{error.summary} Confirm a draft of the course first.") from None
    except InputError as error:
        raise InputError(without_paths(str(error))) from None
    write_files(out, {RESULT_FILE: without_paths(figures).encode()})
    return {"result": json.loads(without_paths(figures))}


def request_for(operation: Operation, options: Mapping[str, Any], home: Path) -> Request:
    """Make the operation's request from a job's options. Raises `InputError`."""
    arguments = {key: it for key, it in options.items() if key != COURSE_FILE}
    if operation.fit_argument and "study" in arguments:
        fits = [home / study_folder(it) for it in listed(arguments.pop("study"))]
        arguments[operation.fit_argument] = fits if operation.takes_several_fits else fits[0]
    elif operation.fit_argument and not operation.takes_several_fits:
        raise InputError(f"{argument('study')} is needed: the id of the fit's study")
    if operation.course_argument and COURSE_FILE in options:
        arguments.setdefault(operation.course_argument, ".")
    for field in fields(operation.request):
        if field.default is MISSING and field.name not in arguments:
            raise InputError(f"{argument(field.name)} is needed: the name of a file in the upload")
    return operation.request(**arguments, out=home / OUT)


def _located(operation: Operation, options: Mapping[str, Any], home: Path) -> Request:
    """Make the request, with its case file or its course file in place."""
    request, key = request_for(operation, options, home), operation.course_argument
    if isinstance(request, FitRequest):
        return replace(request, case=case_file_for(Path(options["case"]), home / "case"))
    if key is None or getattr(request, key) is None:
        return request
    if (tables := options.get(COURSE_FILE)) is None:
        if (path := course_file_below(Path(options[key]))) is None:
            return request
        tables = course_tables(path, home / UPLOAD)
    # A course keeps its fits beside its file, and only `OUT` outlasts this run, so copy it there.
    place, upload = (Path(), f"../{UPLOAD}") if key == "export" else (Path(key), f"../../{UPLOAD}")
    paths = {"folder": ".", **tables}
    moved = {it: f"{upload}/{paths[it]}" for it in ("folder", "source_tables") if it in paths}
    try:
        text = tomlkit.dumps(moved | {name: it for name, it in tables.items() if name not in moved})
    except tomlkit.exceptions.ConvertError:
        raise InputError(f"{argument(COURSE_FILE)} must hold no null") from None
    written = write_files(home / OUT / place, {course_file.NAME: text.encode()})
    changes: dict[str, Any] = {key: written[course_file.NAME]}
    return replace(request, **changes)


def _run(
    operation: Operation, request: Request, runner: _DeferringRunner, home: Path
) -> OperationResult:
    """Run the operation or, for a cohort, gather the results of its patients' jobs."""
    if operation.run is not None:
        return operation.run(request, runner)
    assert isinstance(request, CohortRequest)
    parts = json.loads((home / PARTS_FILE).read_bytes())
    courses = {it["name"]: it["result"] for it in parts}
    failures = [it for it in parts if it["result"] is None]
    warnings = [f"{it['name']} failed: {it['reason'] or 'it was cancelled'}" for it in failures]
    return gather_cohort(request, courses, warnings).saved(request.out)

"""Sums the course of each patient in a folder, and gathers the figures in one table."""

import csv
import hashlib
import json
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.writers.csv_text import csv_text
from phantomfit_common.arguments import Spelling, present_spelling, spelling_arguments
from phantomfit_common.calling import Caller
from phantomfit_common.errors import EngineError, InputError
from phantomfit_common.output_folders import write_files
from phantomfit_common.writing import replacing
from phantomfit_operations.course import CourseRequest, CourseSettings, run_course
from phantomfit_operations.courses.course_file import NAME
from phantomfit_operations.dose_settings import read_tables
from phantomfit_operations.fits.folder import one_fit_at_a_time
from phantomfit_operations.inputs import Inputs
from phantomfit_operations.progress import Progress, report
from phantomfit_operations.requests import File
from phantomfit_operations.results import OperationResult, Overview, provenance_of
from phantomfit_operations.running import Runner
from phantomfit_reports import cohort as pages
from phantomfit_reports.pages import Table
from phantomfit_reports.provenance import InputRecord, Provenance

_KEY, _PATIENTS, _RESULT, _ERROR = "key.csv", "patients", "result.json", "error.txt"
_REFRESH_SECONDS = 0.5


@dataclass(frozen=True)
class CohortRequest(CourseSettings):
    """Sum each patient's course, and gather the figures in one table.

    The same call again resumes. It returns a `Cohort`, whose `table()` has a row for each patient,
    under a code such as P001. A patient whose course fails gets a row that says so. It also takes
    the arguments of `course`, except `export` and `demo`.

    Args:
        folder: A folder that holds an export for each patient, as a folder or a zip.
        out: The output folder, `phantomfit-cohort` by default.
        progress: Called with each `Progress`. Returning True cancels the operation.

    Example:
        `cohort("exports", out="results").table()`
    """

    folder: File

    inputs = ("folder",)


@dataclass(eq=False, repr=False)
class Cohort(OperationResult):
    """Holds the figures of each patient's course, under her code.

    Attributes:
        courses: The figures of each patient's course by her code, or None if it failed.
        warnings: Why each failed course failed. These may name the patient's files, so they are
            written only to the `error.txt` in her own folder.
    """

    courses: dict[str, dict[str, Any] | None]
    warnings: list[str]
    provenance: Provenance

    @property
    def failed(self) -> list[str]:
        """The codes of the patients whose courses failed."""
        return [code for code, course in self.courses.items() if course is None]

    @property
    def patients_table(self) -> Table:
        """The patients' figures as a page shows them."""
        return pages.patients_table(self.table())

    def table(self) -> list[dict[str, Any]]:
        """Give a row for each patient."""
        return pages.cohort_rows(self.courses)

    def save(self, folder: File) -> dict[str, Path]:
        """Write the table and the page, which name no patient."""
        rows = self.table()
        table = csv_text(list(rows[0]), (list(row.values()) for row in rows))
        page = pages.cohort_page(rows, self.provenance)
        return write_files(Path(folder), {"cohort.csv": table.encode(), pages.PAGE: page.encode()})

    def _figures(self) -> dict[str, Any]:
        return {"patients": self.table()}

    def _overview(self) -> Overview:
        rows = self.table()
        return Overview(
            "Accumulated EQD2, in Gy", [self.patients_table], pages.cohort_picture(rows)
        )


def run_cohort(request: CohortRequest, runner: Runner) -> Cohort:
    """Sum each patient's course in turn, reusing stored results that are still up to date."""
    out, folder = Path(request.out or "phantomfit-cohort"), InputFile.at(Path(request.folder))
    if not folder.path.is_dir() or not (exports := sorted(_exports(folder.path, out), key=str)):
        raise folder.error("must be a folder that holds a folder or a zip for each patient")
    with Inputs() as inputs:
        read_tables(request.source_tables or request.source, inputs)
    courses, warnings = {}, []
    with one_fit_at_a_time(out):
        for number, (code, export) in enumerate(_coded(exports, out).items(), 1):
            home = out / _PATIENTS / code
            count = Progress(f"patients; now {code}", number - 1, len(exports), "count")
            if (course := _stored(home, _state(export, home, request, inputs))) is None:
                report(
                    request.progress, f"Summing the course of {code} ({number} of {len(exports)})"
                )
                if error := _run_apart(export, home, request, runner, inputs, count):
                    warnings.append(f"{code} failed: {error}")
                course = _stored(home, _state(export, home, request, inputs))
            courses[code] = course
        report(request.progress, Progress("patients", len(exports), len(exports), "last count"))
        return gather_cohort(request, courses, warnings, inputs).saved(out)


def gather_cohort(
    request: CohortRequest,
    courses: dict[str, dict[str, Any] | None],
    warnings: list[str],
    inputs: Inputs | None = None,
) -> Cohort:
    """Make the result from each patient's figures. `inputs` are those that all patients share."""
    inputs = inputs or Inputs()
    for code, course in courses.items():
        if course:
            digests = sorted(it["sha256"] for it in course["provenance"]["inputs"].values())
            digest = hashlib.sha256(json.dumps(digests).encode()).hexdigest()
            inputs.records[code] = InputRecord(digest)
    return Cohort(courses, warnings, provenance_of(request, inputs, request.seed or 0))


def _exports(folder: Path, out: Path) -> Iterator[Path]:
    """Yield the folders and zips in `folder`, except hidden ones and the one that holds `out`."""
    for path in folder.iterdir():
        is_hidden = path.name.startswith((".", "__MACOSX")) or out.resolve().is_relative_to(
            path.resolve()
        )
        if not is_hidden and (path.is_dir() or path.suffix.lower() == ".zip"):
            yield path


def _coded(exports: Sequence[Path], out: Path) -> dict[str, Path]:
    """Give each export a code, and record it in the key file. Returns the exports by code.

    A patient keeps her code from run to run, and no code is used for two patients.
    """
    codes: dict[str, str] = {}
    if (out / _KEY).is_file():
        key = InputFile.at(out / _KEY)
        rows = [row for row in csv.reader(key.text().splitlines()) if row]
        if rows[:1] != [["code", "export"]] or any(
            len(row) != 2 or not row[0].isalnum() for row in rows
        ):
            raise key.error("is not the key that was written: it needs the columns code and export")
        codes = {name.removeprefix("./"): code for code, name in rows[1:]}
    taken = {*codes.values(), *(it.name for it in out.glob(f"{_PATIENTS}/*"))}
    free = (
        code for n in range(1, len(taken) + len(exports) + 1) if (code := f"P{n:03}") not in taken
    )
    codes |= {it.name: next(free) for it in exports if it.name not in codes}
    with replacing(out / _KEY) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        # The prefix ./ keeps a spreadsheet from reading a name as a formula or a number.
        csv.writer(file).writerows([("code", "export"), *((c, f"./{n}") for n, c in codes.items())])
    return dict(sorted((codes[it.name], it) for it in exports))


def _state(export: Path, home: Path, request: CohortRequest, inputs: Inputs) -> str:
    """Compute a digest of all that a patient's result depends on.

    To be quick, it takes the export's files by name, size and time, and not by content.
    """
    files = sorted(it for it in export.rglob("*") if it.is_file()) if export.is_dir() else [export]
    stamps = [
        (str(it.relative_to(export.parent)), it.stat().st_size, it.stat().st_mtime_ns)
        for it in files
    ]
    corrections = (home / NAME).read_bytes().hex() if (home / NAME).is_file() else None
    provenance = provenance_of(request, inputs).to_dict()
    provenance["settings"].pop("workers", None)
    tables = provenance.pop("inputs").get("The source's tables")
    return hashlib.sha256(
        json.dumps([stamps, corrections, provenance, tables]).encode()
    ).hexdigest()


def _stored(home: Path, state: str) -> dict[str, Any] | None:
    """Read a patient's stored figures, or give None unless they were made from this `state`."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads((home / _RESULT).read_bytes())
        return dict(stored["course"]) if stored["state"] == state else None
    return None


def _run_apart(
    export: Path,
    home: Path,
    request: CohortRequest,
    runner: Runner,
    inputs: Inputs,
    count: Progress,
) -> str | None:
    """Run one course in a child process, so that its memory is freed afterwards.

    The figures or the error are stored in `home`. Returns the error's text, or None on success.
    """
    settings = {it.name: getattr(request, it.name) for it in fields(CourseSettings)}
    settings.update(out=home, progress=None)
    course = CourseRequest(export, **settings)
    caller = Caller(os.environ)
    try:
        caller.start(partial(_figures_of, course, runner, present_spelling()))
        while not caller.connection.poll(_REFRESH_SECONDS):
            report(request.progress, count)
        answer = caller.answer()
    finally:
        caller.kill()
    if answer.error is None:
        stored = {"state": _state(export, home, request, inputs), "course": answer.value}
        write_files(home, {_RESULT: json.dumps(stored).encode()}, [_ERROR])
        return None
    is_known = isinstance(answer.error, InputError | EngineError)
    error = str(answer.error) if is_known else f"{type(answer.error).__name__}: {answer.error}"
    write_files(home, {_ERROR: f"{error}\n".encode()}, [_RESULT])
    return error


def _figures_of(request: CourseRequest, runner: Runner, spelling: Spelling) -> dict[str, Any]:
    """Run a course in the child process, and return its figures."""
    logging.disable(logging.WARNING)  # Only the parent process reports to the user.
    with spelling_arguments(spelling):
        return run_course(request, runner).to_dict()

"""Shows what an export holds, for a user to confirm or correct before a course is summed."""

import copy
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomlkit

from phantomfit_anatomy.case.draft import structure_value
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import describe
from phantomfit_common.output_folders import write_files
from phantomfit_dose.source_tables.reading import folders_with_tables
from phantomfit_operations.courses.course_file import FORMAT, NAME, OPEN, ROLES, read_course_file
from phantomfit_operations.courses.drafting import Draft, draft_course
from phantomfit_operations.courses.fitting import TITLES
from phantomfit_operations.courses.locating import course_file_below, course_tables, relative_name
from phantomfit_operations.courses.scans import CourseScan, ScanReader
from phantomfit_operations.dose_settings import DoseSettings
from phantomfit_operations.inputs import Inputs
from phantomfit_operations.progress import Progress, report
from phantomfit_operations.requests import File
from phantomfit_operations.results import OperationResult, Overview, provenance_of
from phantomfit_reports.charts.organs import organs_picture
from phantomfit_reports.pages import Table
from phantomfit_reports.provenance import Provenance


@dataclass(frozen=True)
class DraftRequest(DoseSettings):
    """Find the scans, organs and doses in an export, and draw each scan with its organs.

    It also takes the arguments of `DoseSettings`.

    Args:
        export: A planning system's export, which may hold a course file.
    """

    export: File

    inputs = ("export",)


@dataclass(eq=False, repr=False)
class CourseDraft(OperationResult):
    """Holds what was found in an export: a draft of its course file, and a picture of each scan.

    Attributes:
        course: The tables of its course file. Their paths start from the working directory.
        draft: The choices that are open, and the titles of the plans.
        scans: For each scan, all the structures that could be given a role.
        source_tables: The folders that have the tables of a radioactive source.
        pictures: A PNG of each scan, by the file's name.
    """

    course: dict[str, Any]
    draft: Draft
    source_tables: list[str]
    warnings: list[str]
    provenance: Provenance
    scans: list[dict[str, Any]] = field(default_factory=list)
    pictures: dict[str, bytes] = field(default_factory=dict)

    def table(self) -> list[dict[str, Any]]:
        """Give a row for each scan, with the structure that has each role."""
        keys = ("label", *(role.replace("-", "_") for role in ROLES))
        return [{key: scan.get(key) for key in keys} for scan in self.course["scan"]]

    def save(self, folder: File) -> dict[str, Path]:
        return write_files(Path(folder), self.pictures)

    def _figures(self) -> dict[str, Any]:
        return {
            "course_file": self.course,
            "scans": self.scans,
            "questions": [it._asdict() for it in self.draft.open_choices],
            "roles": {it.replace("-", "_"): TITLES.get(it, it.capitalize()) for it in ROLES},
            "source_tables": self.source_tables,
        }

    def _overview(self) -> Overview:
        rows = self.table()
        return Overview("The export", [Table(list(rows[0]), [list(it.values()) for it in rows])])


def run_draft(request: DraftRequest) -> CourseDraft:
    """Draft an export's course file, or read the one that it holds, and draw each scan."""
    given, here = Path(request.export), Path.cwd()
    with Inputs() as inputs:
        report(request.progress, "Sorting the files")
        warnings: list[str] = []
        if path := course_file_below(given):
            draft, course = Draft(), course_tables(path, here)
        else:
            if not (root := InputFile.at(given)).path.is_dir():
                raise root.error("must be a folder that holds the export")
            draft = draft_course(
                root, inputs.scratch, request.tissues, same_patient=request.same_patient
            )
            top = {"format": FORMAT, "folder": relative_name(root.path, here)}
            course = top | {"reference": draft.reference, "notes": draft.notes}
            course |= tomllib.loads("\n".join(draft.lines))
            warnings = [it for it in root.warnings if "left out" in it]
        tables = [relative_name(it, here) for it in folders_with_tables(InputFile.at(here))]
        result = CourseDraft(course, draft, tables, warnings, provenance_of(request, inputs))
        entries = read_course_file(_without_choices(course, inputs.scratch)).scans
        reader = ScanReader(inputs, None, request.repair_half_time)
        for number, entry in enumerate(entries):
            report(request.progress, Progress("Drawing the scans", number, len(entries), "count"))
            _add_scan(result, reader.read(entry), draft.plan_titles.get(entry.label, []))
    result.warnings += inputs.warnings
    return result.saved(request.out)


def _without_choices(course: dict[str, Any], scratch: Path) -> InputFile:
    """Write a temporary course file of the scans alone, without doses or open choices."""
    document = copy.deepcopy(course)
    document.pop("source_tables", None)
    document["folder"] = relative_name(Path(document["folder"]), scratch)
    document["scan"] = [
        {key: it for key, it in scan.items() if key != "dose" and it != OPEN}
        for scan in document.get("scan", [])
    ]
    (scratch / NAME).write_text(tomlkit.dumps(document), encoding="utf-8")
    return InputFile.at(scratch / NAME)


def _add_scan(result: CourseDraft, scan: CourseScan, plan_titles: list[str]) -> None:
    """Add a scan's picture, plans and structures to the result."""
    regions = (describe(it) for it in scan.contents.structures if it.line is None)
    picture = f"{scan.label}.png"
    titles = {role: TITLES.get(role, role.capitalize()) for role in scan.anatomy.organs}
    result.pictures[picture] = organs_picture(scan.anatomy, titles)
    result.scans.append(
        {
            "label": scan.label,
            "images": scan.series and str(scan.series),
            "picture": picture,
            "plans": plan_titles,
            "structures": [
                {"name": it.name, "value": structure_value(scan.contents, it), "cc": it.volume_cc}
                for it in regions
                if it.kind == "region"
            ],
        }
    )

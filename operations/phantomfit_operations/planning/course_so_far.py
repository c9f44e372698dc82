"""Carries the doses of a course so far onto the scan of the implant that is to be planned."""

import os
from dataclasses import replace
from pathlib import Path

from phantomfit_anatomy.case import DEFAULT_TETS
from phantomfit_anatomy.case.draft import structure_value
from phantomfit_anatomy.readers.dicom.datasets import open_start, parsing
from phantomfit_anatomy.readers.dicom.folders import DicomFiles, series_for
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.formats import read_contents
from phantomfit_anatomy.readers.structures import Contents, describe
from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_dose.source_tables import SourceTables
from phantomfit_dose.tissues import Tissues
from phantomfit_operations.course import dose_notes, fit_notes, fit_warnings, read_scans
from phantomfit_operations.courses.course_file import Applicator, CourseFile, ScanEntry
from phantomfit_operations.courses.drafting import IN_PARTS, find_tandem, roles_in
from phantomfit_operations.courses.fitting import Search, fit_scans
from phantomfit_operations.courses.locating import course_file_in, course_for
from phantomfit_operations.courses.scans import CourseScan, ScanReader
from phantomfit_operations.fits.folder import one_fit_at_a_time
from phantomfit_operations.inputs import Inputs
from phantomfit_operations.planning.inputs import Earlier, ImplantRequest
from phantomfit_operations.running import Runner

_LABEL = "new-implant"


def course_to_continue(
    given: Path, request: ImplantRequest, inputs: Inputs
) -> tuple[CourseFile, Path]:
    """Read or draft the course file. Returns it with the folder that keeps its fits."""
    tissues = request.tissues
    if own := course_file_in(given):
        # The course file names its own structures, so the roles are for the new scan alone.
        home, tissues = own.parent, replace(tissues, roles={})
    else:
        home = Path(request.out or inputs.scratch) / "course"
    return course_for(given, home, tissues, {}, same_patient=request.same_patient)[0], home


def earlier_doses(
    file: CourseFile,
    home: Path,
    request: ImplantRequest,
    inputs: Inputs,
    tables: SourceTables | None,
    runner: Runner,
) -> Earlier:
    """Fit the course's scans to the planned one. Raises `InputError`, also if a fit is poor."""
    if not isinstance(request.rtstruct, str | os.PathLike) or request.rtplan is None:
        raise InputError(f"{argument('course')} needs the implant's RTPLAN and RTSTRUCT as files")
    plan, drawn = InputFile.at(Path(request.rtplan)), InputFile.at(Path(request.rtstruct))
    contents, reader = read_contents(drawn), ScanReader(inputs, tables, request.repair_half_time)
    scans, warnings = _without_plan(
        read_scans(file, reader, same_patient=request.same_patient), plan
    )
    reference = next((it for it in scans if it.contents.scan.uids & contents.scan.uids), None)
    if reference is None:
        scans.append(reference := reader.read(_new_entry(plan, contents, request.tissues)))
    search = Search(home, runner, DEFAULT_TETS, progress=request.progress)
    search = search._replace(use_images=file.use_images, contour_sd_mm=file.contour_sd_mm)
    with one_fit_at_a_time(home):
        fitted = fit_scans(file.file, scans, reference, inputs, search, labelled=False)
    notes = [*dose_notes(scans), *file.notes, *fit_notes(fitted)]
    for it in fitted:
        if verdict := it.verdict:
            said = f"The fit of {it.scan.label} ({it.placement}) is {verdict.level}."
            if it.is_poor:
                raise InputError(f"{said} {' '.join(verdict.reasons)} Its dose cannot be carried")
            notes.append(said)
    return Earlier(
        [it.dosed(reference) for it in fitted if it.scan.doses],
        [it.fit for it in fitted if it.fit],
        [dose for scan in scans for dose in scan.doses],
        notes,
        warnings + fit_warnings(fitted),
    )


def _without_plan(scans: list[CourseScan], plan: InputFile) -> tuple[list[CourseScan], list[str]]:
    """Leave out the plan that is to be made anew, since its dose is not an earlier one."""
    with parsing(plan):
        uid = open_start(plan).get("SOPInstanceUID")
    kept = [replace(it, doses=[d for d in it.doses if d.plan_uid != uid]) for it in scans]
    return kept, [
        f"the course holds the plan that is being made, in {scan.label}, so that dose is left out"
        for scan, rest in zip(scans, kept, strict=True)
        if len(rest.doses) < len(scan.doses)
    ]


def _new_entry(plan: InputFile, contents: Contents, tissues: Tissues) -> ScanEntry:
    """Describe the planned scan. Its images count if they lie beside its structures or below."""
    roles, drawn = roles_in(contents, tissues), contents.file
    for role, own in roles.items():
        if len(own) > 1 and role not in IN_PARTS:
            names = " or ".join(it.title for it in own)
            raise drawn.error(f"the {role} could be {names}: choose with {argument('role')}")
    folder = InputFile.at(drawn.path.parent)
    has_images = len(series_for(DicomFiles(folder.descendants()).series(), contents.scan)) == 1
    tandem = find_tandem([read_contents(plan), contents], roles)
    return ScanEntry(
        _LABEL,
        drawn.path,
        folder.path if has_images else None,
        {
            role: [structure_value(contents, describe(it)) for it in own]
            for role, own in roles.items()
        },
        tandem and Applicator(tandem[0].file.path, tandem[1], tandem[2]),
        None,
        _LABEL,
        None,
        [],
    )

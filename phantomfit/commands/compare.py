"""`phantomfit compare`: validates registrations against a fitted phantom."""

import json
import textwrap
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from phantomfit.terminal.flags import (
    AsJson,
    Deliveries,
    Folder,
    Refined,
    SourceTables,
    WhichStudy,
    WhichTrial,
    flag,
)
from phantomfit.terminal.printing import RESEARCH, print_warnings, say
from phantomfit.terminal.values import deliveries_from, named_numbers
from phantomfit_common.errors import InputError
from phantomfit_common.text import printable
from phantomfit_common.writing import replacing

if TYPE_CHECKING:
    from phantomfit_phantom.validation.assessment import Assessment

_PAGE = "validation.html"


class Units(StrEnum):
    MM = "mm"
    VOXELS = "voxels"


def compare(
    field: Annotated[
        Path,
        typer.Argument(help="A field or transform of ITK, ANTs, elastix, NiftyReg or DICOM."),
    ],
    folder: Folder = None,
    more: Annotated[
        list[Path] | None, typer.Argument(help="Further registrations, before or after the folder.")
    ] = None,
    study: WhichStudy = None,
    number: WhichTrial = None,
    forward: Annotated[
        bool, typer.Option("--forward", help="The field maps source points to target points.")
    ] = False,
    aligned: Annotated[
        bool, typer.Option("--aligned", help="The field leaves out the case's rigid transform.")
    ] = False,
    ras: Annotated[bool, typer.Option("--ras", help="The field's vectors are RAS.")] = False,
    as_json: AsJson = False,
    refined: Refined = False,
    backward: Annotated[
        bool, typer.Option("--backward", help="The field maps target points to source points.")
    ] = False,
    units: Annotated[
        Units | None, typer.Option(case_sensitive=False, help="What the vectors are measured in.")
    ] = None,
    positions: Annotated[
        bool, typer.Option("--positions", help="The field holds positions, not displacements.")
    ] = False,
    joined: Annotated[
        bool | None,
        typer.Option("--joined/--alone", help="Whether ANTs' earlier stages belong to its warp."),
    ] = None,
    inverse: Annotated[
        list[Path] | None, flag("FILE", "For each registration, the one run the other way round.")
    ] = None,
    target_dose: Annotated[
        Path | None,
        flag(
            "FILE", "The target's RTPLAN or RTDOSE, for the error in Gy.", "--dose", "--target-dose"
        ),
    ] = None,
    source_dose: Annotated[Path | None, flag("FILE", "The source's dose instead.")] = None,
    source: SourceTables = None,
    delivery: Deliveries = None,
    landmarks: Annotated[Path | None, flag("CSV", "Pairs of target and source points.")] = None,
    tolerance: Annotated[
        list[str] | None, flag("NAME=VALUE", "Such as p95_mm=3; may be repeated.")
    ] = None,
    out: Annotated[
        Path | None, flag("FILE", f"The report (default: {_PAGE}, in the folder).")
    ] = None,
) -> None:
    """Measure registrations against a trial, whose deformation is the truth, and write a report.

    A file's header gives its direction, axes and units, and the flags say what it does not.
    The target is taken to have been the fixed image. A registration that fails is no error.
    """
    if forward and backward:
        raise InputError("give --forward or --backward, not both")
    if target_dose and source_dose:
        raise InputError("give --dose or --source-dose, not both")
    limits = named_numbers("--tolerance", tolerance)
    paths, folder = _sorted_out([field, *filter(None, [folder]), *(more or ())])

    from phantomfit.fitting.stored_trial import load_trial
    from phantomfit_anatomy.readers.files import InputFile
    from phantomfit_anatomy.readers.registrations import Hints
    from phantomfit_dose.distribution import NOTHING_STATED, read_tables
    from phantomfit_phantom.validation.run import Request, validate
    from phantomfit_phantom.validation.truth import Truth

    stored = load_trial(folder, study, number, refined=refined, alternatives=True)
    dose = target_dose or source_dose
    stated = deliveries_from(delivery, [dose] if dose else [])
    request = Request(
        [InputFile.at(path) for path in paths],
        Hints(
            forward=forward if forward or backward else None,
            aligned=aligned,
            ras=ras,
            units=None if units is None else "mm" if units is Units.MM else "voxels",
            positions=positions,
            joined=joined,
        ),
        [InputFile.at(path) for path in inverse or ()],
        limits,
        InputFile.at(dose) if dose else None,
        "source" if source_dose else "target",
        read_tables(source),
        InputFile.at(landmarks) if landmarks else None,
        stated[dose] if dose else NOTHING_STATED,
    )
    trial = stored.trial
    report = validate(Truth(stored.deformation(), stored.alternatives), request, stored.doubts)
    print_warnings(report.warnings)
    page = _write(report.page(f"trial {trial.number}{', refined' * refined}"), out, folder)
    if as_json:
        first = report.assessments[0]
        subject = {"study": trial.study_id, "trial": trial.number, "refined": refined}
        own = {"convention": first.convention, "organs": first.organs, "page": page}
        say(json.dumps({**subject, **own, **report.json()}))
        return
    for assessment in report.assessments:
        _print(assessment, f"{'Refined' if refined else 'Against'} trial {trial.number}")
    say(f"The report: {page}\n{RESEARCH}" if page else RESEARCH)


def _sorted_out(paths: list[Path]) -> tuple[list[Path], Path | None]:
    """The registrations, and the fit's folder wherever it stands among them."""
    folders = [path for path in paths if path.is_dir()]
    if not folders and not paths[-1].exists() and not paths[-1].suffix:
        folders = paths[-1:]
    if len(paths) == 1 or not folders:
        return paths, None
    return [path for path in paths if path is not folders[-1]], folders[-1]


def _write(html: str, out: Path | None, folder: Path | None) -> str | None:
    path = out or (folder or Path()) / _PAGE
    if path.is_dir() or not path.suffix:
        path /= _PAGE
    try:
        with replacing(path) as draft:
            draft.write_text(html, encoding="utf-8")
    except InputError as error:
        if out:
            raise
        # A fit in a read-only folder can still be compared with.
        print_warnings([f"{error}: choose a place for the report with --out"])
        return None
    return str(path)


def _print(assessment: "Assessment", title: str) -> None:
    from phantomfit_phantom.validation.page import result_text
    from phantomfit_phantom.validation.rows import rows_of

    say(printable(f"{assessment.name}: read as {assessment.convention}."))
    for heading, columns in ((title, assessment.organs), ("Landmarks", assessment.landmarks)):
        if columns:
            say(f"{heading:<24}" + "".join(f"{name:>15}" for name in columns))
        for key, row in rows_of(columns).items():
            cells = (f"{row.text(own.get(key)):>15}" for own in columns.values())
            say(f"{row.label:<24}" + "".join(cells))
    say(textwrap.fill(result_text(assessment), 100), end="\n\n")

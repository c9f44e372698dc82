"""`phantomfit compare`: validates registrations against a fitted phantom."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from phantomfit import InputError
from phantomfit.cli import flags
from phantomfit.cli.flags import AsJson, Deliveries, Folder, Refined, WhichStudy, WhichTrial, flag
from phantomfit.cli.printing import (
    RESEARCH,
    print_notes,
    print_result,
    print_table,
    print_warnings,
    say,
)

if TYPE_CHECKING:
    from phantomfit_operations.compare import Comparison

_PAGE = "validation.html"


class Units(StrEnum):
    """The choices of `--units`, which says what a field's vectors are measured in."""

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
    source_tables: flags.SourceTables = None,
    source: flags.SourceTablesAlias = None,
    delivery: Deliveries = None,
    landmarks: Annotated[Path | None, flag("CSV", "Pairs of target and source points.")] = None,
    tolerance: Annotated[
        list[str] | None, flag("NAME=VALUE", "Such as p95_mm=3; may be repeated.")
    ] = None,
    out: Annotated[
        Path | None, flag("FILE", f"The report (default: {_PAGE}, in the folder).")
    ] = None,
    verbose: flags.Verbose = False,
) -> None:
    """Measure registrations against a trial, whose deformation is the truth, and write a report.

    A file's header gives its direction, axes and units, and the flags say what it does not.
    The target is taken to have been the fixed image. A registration that fails is no error.
    """
    from phantomfit_operations.compare import CompareRequest, run_compare

    paths, folder = _sorted_out([field, *filter(None, [folder]), *(more or ())])
    request = CompareRequest(
        folder,
        paths,
        forward=forward,
        backward=backward,
        aligned=aligned,
        ras=ras,
        units=None if units is None else "mm" if units is Units.MM else "voxels",
        positions=positions,
        joined=joined,
        inverse=inverse,
        dose=target_dose,
        source_dose=source_dose,
        source_tables=source_tables or source,
        delivery=delivery,
        landmarks=landmarks,
        tolerance=tolerance,
        trial=number,
        study=study,
        refined=refined,
    )
    result = run_compare(request)
    print_warnings(result.warnings)
    page = _write(result, out, folder)
    if as_json:
        print_result(result.to_dict(), page=page)
        return
    _print(result, verbose=verbose)
    say(f"The report: {page}\n{RESEARCH}" if page else RESEARCH)


def _sorted_out(paths: list[Path]) -> tuple[list[Path], Path | None]:
    """Split the paths into the registrations and the fit's folder, which may be in any position."""
    folders = [path for path in paths if path.is_dir()]
    if not folders and not paths[-1].exists() and not paths[-1].suffix:
        folders = paths[-1:]
    if len(paths) == 1 or not folders:
        return paths, None
    return [path for path in paths if path is not folders[-1]], folders[-1]


def _write(result: "Comparison", out: Path | None, folder: Path | None) -> Path | None:
    """Save the report and return its path.

    If the default location cannot be written, warn and return None. If `out` cannot, raise.
    """
    path = out or (folder or Path()) / _PAGE
    if path.is_dir() or not path.suffix:
        path /= _PAGE
    try:
        result.save_page(path)
    except InputError as error:
        if out:
            raise
        # A fit in a read-only folder can still be compared with.
        print_warnings([f"{error}: choose a place for the report with --out"])
        return None
    return path


def _print(result: "Comparison", *, verbose: bool) -> None:
    """Print the comparison's notes and tables, section by section."""
    for sentences, tables in result.sections(brief=not verbose):
        print_notes(sentences)
        for table in tables:
            say()
            print_table(*table, "")
        say()
    if not result.passed:
        say("A figure marked * is outside its tolerance.")
    if not verbose:
        say("--verbose adds the other figures, and the errors in the tissue and the bones.")

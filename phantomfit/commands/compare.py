"""`phantomfit compare`: validates a registration against a fitted phantom."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from phantomfit.terminal.flags import AsJson, Folder, Refined, WhichStudy, WhichTrial
from phantomfit.terminal.printing import print_warnings
from phantomfit_common.errors import InputError

_ROWS = {
    "mean_mm": ("Mean error", "{:.2f} mm"),
    "rms_mm": ("RMS error", "{:.2f} mm"),
    "p95_mm": ("95th percentile", "{:.2f} mm"),
    "max_mm": ("Largest error", "{:.2f} mm"),
    "folded_share": ("Folded voxels", "{:.2%}"),
    "covered_share": ("Covered by the field", "{:.1%}"),
    "rigid_mean_mm": ("Mean error, rigid only", "{:.2f} mm"),
}


class Units(StrEnum):
    MM = "mm"
    VOXELS = "voxels"


def compare(
    field: Annotated[
        Path,
        typer.Argument(help="A field or transform of ITK, ANTs, elastix, NiftyReg or DICOM."),
    ],
    folder: Folder = None,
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
) -> None:
    """Measure a registration's error against a trial, whose deformation is the truth.

    The file's header gives its direction, axes and units, and the flags say what it does not.
    The target is taken to have been the fixed image.
    """
    from phantomfit.fitting.stored_trial import load_trial
    from phantomfit_anatomy.readers.files import InputFile
    from phantomfit_anatomy.readers.registrations import Hints, read_registration
    from phantomfit_phantom.validation.comparison import compare_registration, doubts

    if forward and backward:
        raise InputError("give --forward or --backward, not both")
    if folder is not None and field.is_dir():
        field, folder = folder, field
    stored = load_trial(folder, study, number, refined=refined)
    hints = Hints(
        forward=forward if forward or backward else None,
        aligned=aligned,
        ras=ras,
        units=None if units is None else "mm" if units is Units.MM else "voxels",
        positions=positions,
        joined=joined,
    )
    registration = read_registration(InputFile.at(field), hints)
    trial, deformation = stored.trial, stored.deformation()
    errors = compare_registration(deformation, registration)
    warnings = [*registration.file.warnings, *doubts(errors)]
    print_warnings(warnings)
    if as_json:
        report = {
            "study": trial.study_id,
            "trial": trial.number,
            "refined": refined,
            "convention": registration.convention,
            "organs": errors,
        }
        print(json.dumps({**report, "warnings": warnings}))
        return
    print(f"Read as {registration.convention}.")
    title = f"{'Refined' if refined else 'Against'} trial {trial.number}"
    print(f"{title:<24}" + "".join(f"{organ:>15}" for organ in errors))
    for key, (label, form) in _ROWS.items():
        print(f"{label:<24}" + "".join(f"{form.format(e[key]):>15}" for e in errors.values()))

"""`phantomfit compare`: validates a registration against a fitted phantom."""

import json
from pathlib import Path
from typing import Annotated

import typer

from phantomfit.terminal.flags import AsJson, Folder, Refined, WhichStudy, WhichTrial
from phantomfit.terminal.printing import print_warnings

_ROWS = {
    "mean_mm": ("Mean error", "{:.2f} mm"),
    "rms_mm": ("RMS error", "{:.2f} mm"),
    "p95_mm": ("95th percentile", "{:.2f} mm"),
    "max_mm": ("Largest error", "{:.2f} mm"),
    "folded_share": ("Folded voxels", "{:.2%}"),
    "covered_share": ("Covered by the field", "{:.1%}"),
    "rigid_mean_mm": ("Mean error, rigid only", "{:.2f} mm"),
}


def compare(
    field: Annotated[
        Path, typer.Argument(help="A displacement field: NIfTI, NRRD, MetaImage or DICOM.")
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
) -> None:
    """Measure a registration's error against a trial, whose deformation is the truth.

    The field maps target points to source points in LPS millimetres, as in ITK.
    """
    from phantomfit.fitting.stored_trial import load_trial
    from phantomfit_phantom.validation.comparison import compare_field, doubts

    if folder is not None and field.is_dir():
        field, folder = folder, field
    stored = load_trial(folder, study, number, refined=refined)
    trial, deformation = stored.trial, stored.deformation()
    errors = compare_field(deformation, field, forward=forward, aligned=aligned, ras=ras)
    warnings = doubts(errors)
    print_warnings(warnings)
    if as_json:
        report = {
            "study": trial.study_id,
            "trial": trial.number,
            "refined": refined,
            "organs": errors,
        }
        print(json.dumps({**report, "warnings": warnings}))
        return
    title = f"{'Refined' if refined else 'Against'} trial {trial.number}"
    print(f"{title:<24}" + "".join(f"{organ:>15}" for organ in errors))
    for key, (label, form) in _ROWS.items():
        print(f"{label:<24}" + "".join(f"{form.format(e[key]):>15}" for e in errors.values()))

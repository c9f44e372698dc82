"""`phantomfit pair`: two images that differ by a fitted deformation, to test a registration on."""

import json
from pathlib import Path
from typing import Annotated, Literal

import typer

from phantomfit.terminal import flags
from phantomfit.terminal.flags import flag
from phantomfit.terminal.printing import RESEARCH, print_warnings, say
from phantomfit_common.errors import InputError
from phantomfit_phantom.exports.names import IMAGE_FORMATS

_FORMATS = (*IMAGE_FORMATS, "dicom")
_MODALITIES: dict[str, Literal["CT", "MR"]] = {"ct": "CT", "mr": "MR", "mri": "MR"}


def pair(
    folder: flags.Folder = None,
    scan: Annotated[
        Path | None, flag("PATH", "The source's CT or MR: a file, or a DICOM folder.")
    ] = None,
    modality: Annotated[
        str | None, flag("CT|MR", "Of a synthetic pair (default CT), or of an image file.")
    ] = None,
    applicator: Annotated[
        bool, typer.Option("--applicator", help="Draw the tandem into the fixed image.")
    ] = False,
    form: Annotated[str, flag("FORMAT", f"{', '.join(_FORMATS)}.", "--format")] = _FORMATS[0],
    out: Annotated[Path | None, flag("DIR", "A new folder (default: pair, in the fit's).")] = None,
    study: flags.WhichStudy = None,
    number: flags.WhichTrial = None,
    refined: flags.Refined = False,
    as_json: flags.AsJson = False,
) -> None:
    """Write a test pair: the source's scan, the same scan deformed, and the true field.

    Without --scan the images are synthetic. A scan is read here, and is never stored or sent.
    """
    form = {"nifti": "nii.gz"}.get(form.lower(), form.lower())
    if form not in _FORMATS:
        raise InputError(f"unknown format {form!r}: choose from {', '.join(_FORMATS)}")
    if modality is not None and modality.lower() not in _MODALITIES:
        raise InputError(f"--modality must be CT or MR, not {modality!r}")

    from phantomfit.fitting.stored_trial import load_trial
    from phantomfit_anatomy.readers.files import InputFile
    from phantomfit_phantom.pairs.making import make_pair
    from phantomfit_phantom.pairs.writing import check_free, write_pair

    file = InputFile.at(scan) if scan else None
    stored = load_trial(folder, study, number, refined=refined)
    out = out or (folder or Path(f"phantomfit-study-{stored.trial.study_id}")) / "pair"
    check_free(out)
    kind = _MODALITIES[modality.lower()] if modality else None
    made = make_pair(stored.deformation(), file, kind, applicator=applicator)
    names = write_pair(out, made, form)
    print_warnings(warnings := [*(file.warnings if file else ()), *stored.doubts])
    if as_json:
        report = {
            "study": stored.trial.study_id,
            "trial": stored.trial.number,
            "refined": refined,
            "modality": made.moving.modality,
            "synthetic": made.synthetic,
            "files": {name.partition(".")[0]: str(out / name) for name in names},
            "warnings": warnings,
        }
        say(json.dumps(report))
        return
    what = f"{'Synthetic ' * made.synthetic}{made.moving.modality} pair"
    say(f"{what} of trial {stored.trial.number}{', refined' if refined else ''}")
    say(f"In {out}: {', '.join(names)}\n{RESEARCH}")

"""`phantomfit pair`: two images that differ by a fitted deformation, to test a registration on."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from phantomfit.cli import flags
from phantomfit.cli.flags import flag
from phantomfit.cli.printing import (
    RESEARCH,
    print_result,
    print_warnings,
    say,
)
from phantomfit_operations.choices import PAIR_FORMATS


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
    form: Annotated[str, flag("FORMAT", f"{', '.join(PAIR_FORMATS)}.", "--format")] = PAIR_FORMATS[
        0
    ],
    out: Annotated[Path | None, flag("DIR", "A new folder (default: pair, in the fit's).")] = None,
    study: flags.WhichStudy = None,
    number: flags.WhichTrial = None,
    refined: flags.Refined = False,
    as_json: flags.AsJson = False,
) -> None:
    """Write a test pair: the source's scan, the same scan deformed, and the true field.

    Without --scan the images are synthetic. A scan is read here, and is never stored or sent.
    """
    from phantomfit_operations.fits.opening import open_fit
    from phantomfit_operations.pair import PairRequest, run_pair

    request = PairRequest(scan=scan, modality=modality, applicator=applicator, format=form)
    fit = open_fit(folder, trial=number, study=study, refined=refined)
    out = out or fit.home / "pair"
    result = run_pair(replace(request, fit=fit, out=out))
    print_warnings(result.warnings)
    if as_json:
        files = {name.partition(".")[0]: path for name, path in result.files.items()}
        print_result(result.to_dict(), files=files)
        return
    say(f"{result.title}\nIn {out}: {', '.join(result.files)}\n{RESEARCH}")

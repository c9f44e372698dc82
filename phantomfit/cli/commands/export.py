"""`phantomfit export`: a trial's masks, mesh and displacement field, for other tools."""

from pathlib import Path
from typing import Annotated

from phantomfit.cli import flags
from phantomfit.cli.flags import flag
from phantomfit.cli.menu import command
from phantomfit.cli.printing import (
    print_result,
    print_table,
    print_warnings,
    say,
)
from phantomfit_operations.choices import EXPORTS, IMAGE_FORMATS


@command(epilog="\n\n".join(f"{kind}: {text}" for kind, text in EXPORTS.items()))
def export(
    folder: flags.Folder = None,
    study: flags.WhichStudy = None,
    number: flags.WhichTrial = None,
    kinds: Annotated[
        list[str] | None, flag("KIND", "See below; may be repeated. Default: all.", "--kind")
    ] = None,
    image_format: flags.ImageFormat = IMAGE_FORMATS[0],
    out: Annotated[
        Path | None, flag("DIR", "Default: trial-N, or trial-N/refined, in the study's folder.")
    ] = None,
    as_json: flags.AsJson = False,
    refined: flags.Refined = False,
    source_series: Annotated[
        Path | None, flag("DIR", "The source's DICOM images, for a registration between the two.")
    ] = None,
    target_series: Annotated[Path | None, flag("DIR", "The target's DICOM images.")] = None,
    keep_patient: flags.KeepPatient = False,
) -> None:
    """Write a trial's deformed masks, mesh, displacement field and scores."""
    from phantomfit_operations.export import check_export, own_series, run_export
    from phantomfit_operations.fits.opening import open_fit
    from phantomfit_operations.fits.tables import scores_table

    check_export(kinds or (), image_format, refined=refined)
    own = own_series(source_series, target_series, keep_patient=keep_patient)
    fit = open_fit(folder, trial=number, study=study, refined=refined)
    result = run_export(fit, kinds or (), image_format, out, own)
    print_warnings(fit.warnings)
    if as_json:
        print_result(result.to_dict())
        return
    if result.metrics:
        part = fit.deformation.phantom.part
        print_table(*scores_table(fit.subject.capitalize(), result.metrics, part), "")
    say(f"In {result.folder}: {', '.join(path.name for path in result.files.values())}")

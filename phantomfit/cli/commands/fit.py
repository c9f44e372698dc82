"""`phantomfit fit`: calibrates the phantom to one case."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from phantomfit.cli import flags
from phantomfit.cli.flags import flag
from phantomfit.cli.progress import shown_progress


def fit(
    case_file: flags.CaseFile,
    name: flags.Name = None,
    budget: flags.Budget = None,
    seed: flags.Seed = None,
    workers: flags.Workers = None,
    algorithm: flags.Algorithm = None,
    option: flags.Options = None,
    engine: Annotated[str | None, flag("NAME", "builtin (default), sofa or your own.")] = None,
    fix: flags.Fixed = None,
    narrow: flags.Narrowed = None,
    overlap: flags.Overlap = False,
    out: Annotated[Path | None, flag("DIR", "Output folder (default phantomfit-CASE).")] = None,
    as_json: flags.AsJson = False,
    no_refine: flags.NoRefine = False,
    verbose: flags.Verbose = False,
) -> None:
    """Fit the phantom to a case, refine the fit, and judge it. Run again to resume."""
    from phantomfit.cli.fit_summary import print_fit
    from phantomfit_operations.fit import FitRequest, run_fit
    from phantomfit_worker.local import LocalRunner

    request = FitRequest(
        case_file,
        out=out,
        name=name,
        budget=budget,
        seed=seed,
        workers=workers,
        algorithm=algorithm,
        option=option,
        engine=engine,
        fix=fix,
        narrow=narrow,
        overlap=overlap,
        refine=not no_refine,
    )
    with shown_progress(kept_in(request.folder)) as progress:
        fitted = run_fit(replace(request, progress=progress), LocalRunner())
    raise typer.Exit(print_fit(fitted, as_json=as_json, verbose=verbose))


def kept_in(folder: Path) -> str:
    """Return the message for an interrupted fit, which says where its trials are kept."""
    return f"Stopped. Finished trials are kept in {folder}; the same command resumes."

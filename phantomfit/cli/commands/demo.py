"""`phantomfit demo`: runs a fit on a synthetic pelvis, so that no files are needed."""

from pathlib import Path
from typing import Annotated

import typer

from phantomfit.cli.commands.fit import kept_in
from phantomfit.cli.flags import AsJson, Budget, NoRefine, Seed, Verbose, Workers, flag
from phantomfit.cli.printing import say
from phantomfit.cli.progress import shown_progress


def demo(
    budget: Budget = None,
    seed: Seed = None,
    workers: Workers = None,
    out: Annotated[Path, flag("DIR", "Output folder.")] = Path("phantomfit-demo"),
    as_json: AsJson = False,
    no_refine: NoRefine = False,
    verbose: Verbose = False,
) -> None:
    """Fit the phantom to a synthetic pelvis, and refine it."""
    from phantomfit.cli.fit_summary import print_fit
    from phantomfit_operations.demo import CASE_FOLDER, run_demo
    from phantomfit_operations.fit import FitRequest
    from phantomfit_worker.local import LocalRunner

    with shown_progress(kept_in(out)) as progress:
        request = FitRequest(
            CASE_FOLDER,
            out=out,
            budget=budget,
            seed=seed,
            workers=workers,
            refine=not no_refine,
            progress=progress,
        )
        fitted = run_demo(request, LocalRunner())
    if (status := print_fit(fitted, as_json=as_json, verbose=verbose)) == 0:
        note = f"The pelvis is made up. {out / CASE_FOLDER} is an example for your own case."
        say(note, err=as_json)
    raise typer.Exit(status)

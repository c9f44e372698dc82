"""`phantomfit refine`: draws a trial's surfaces onto the target's."""

import json
from pathlib import Path
from typing import Annotated

import typer

from phantomfit.cli.flags import AsJson, WhichTrial
from phantomfit.cli.printing import say
from phantomfit.cli.progress import shown_progress


def refine(
    folder: Annotated[Path, typer.Argument(help="An output folder of `fit`.")],
    number: WhichTrial = None,
    as_json: AsJson = False,
) -> None:
    """Draw a trial's surfaces onto the target's, and export the result."""
    from phantomfit.cli.fit_summary import print_refinement, print_verdict
    from phantomfit_operations.refine import run_refine
    from phantomfit_worker.local import LocalRunner

    with shown_progress("Stopped. The same command starts the refinement again.") as progress:
        result = run_refine(folder, number, LocalRunner(), progress)
    refined = result.refined
    if as_json:
        say(json.dumps(result.to_dict(), indent=2, allow_nan=False))
    else:
        print_verdict(result.summary.verdict)
        print_refinement(refined, result.summary)
        if refined.files:
            names = ", ".join(path.name for path in refined.files.values())
            say(f"In {refined.folder}: {names}")
    raise typer.Exit(0 if refined.files else 1)

"""`phantomfit refine`: draws a trial's surfaces onto the target's."""

from pathlib import Path
from typing import Annotated

import typer

from phantomfit.terminal.flags import AsJson, WhichTrial


def refine(
    folder: Annotated[Path, typer.Argument(help="An output folder of `fit`.")],
    number: WhichTrial = None,
    as_json: AsJson = False,
) -> None:
    """Draw a trial's surfaces onto the target's, and export the result."""
    from phantomfit.fitting.refine import run_refine

    raise typer.Exit(run_refine(folder, number, as_json=as_json))

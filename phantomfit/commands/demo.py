"""`phantomfit demo`: the main job, on a synthetic pelvis that needs no files."""

import shutil
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from phantomfit.commands.fit import AsJson, Budget, Seed, Workers

BUDGET = 200
CASE_FOLDER = "synthetic-case"


def register(app: typer.Typer) -> None:
    app.command()(demo)


def demo(
    budget: Budget = None,
    seed: Seed = None,
    workers: Workers = None,
    out: Annotated[Path, typer.Option(help="Output folder.", metavar="DIR")] = Path(
        "phantomfit-demo"
    ),
    as_json: AsJson = False,
) -> None:
    """Fit the phantom to a synthetic pelvis, in 200 simulations by default."""
    from phantom.case_file import read_case
    from phantom.synthetic import write_synthetic_case
    from phantomfit.fitting.run import run_fit

    with tempfile.TemporaryDirectory() as scratch:
        status = run_fit(
            read_case(write_synthetic_case(Path(scratch))),
            "synthetic pelvis",
            out,
            {"budget": budget, "seed": seed},
            workers=workers,
            as_json=as_json,
            defaults={"budget": BUDGET},
        )
        if status == 0:
            (out / CASE_FOLDER).mkdir(exist_ok=True)
            for file in Path(scratch).iterdir():
                shutil.copyfile(file, out / CASE_FOLDER / file.name)
            note = f"No patient is in this. {out / CASE_FOLDER} is an example for your own case."
            typer.echo(note, err=as_json)
    raise typer.Exit(status)

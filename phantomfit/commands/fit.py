"""`phantomfit fit`: calibrates the phantom to one case."""

from pathlib import Path
from typing import Annotated

import typer

from phantomfit.terminal import flags
from phantomfit.terminal.flags import flag
from phantomfit.terminal.values import search_settings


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
) -> None:
    """Fit the phantom to a case (300 simulations by default) and refine it. Run again to resume."""
    from phantomfit_anatomy.case.file import read_case

    given = {
        "name": name or None,
        "budget": budget,
        "seed": seed,
        "algorithm": algorithm,
        "engine": engine,
        "overlap": overlap or None,
        **search_settings(option, fix, narrow),
    }
    case = read_case(case_file)
    # This is often the patient's name, so it names the folder and is not stored.
    stem = (case_file.resolve().parent.name if case_file.stem == "case" else "") or case_file.stem

    from phantomfit.fitting.run import run_fit

    folder = out or Path(f"phantomfit-{stem}")
    status = run_fit(case, folder, given, workers=workers, as_json=as_json, refine=not no_refine)
    raise typer.Exit(status)

"""`phantomfit smooth` and `phantomfit alternatives`: what to ask of a finished study."""

from typing import Annotated

import typer

from phantomfit.terminal.flags import AsJson, Url, flag

Target = Annotated[
    str,
    typer.Argument(
        metavar="DIR|STUDY", help="An output folder of fit, or a study's id on a server."
    ),
]
Simulations = Annotated[int | None, flag("N", "The most simulations to add (default 50).")]
WorkersHere = Annotated[
    int | None, flag("N", "Simulations at a time, in a folder (default: one a core).", min=1)
]
Again = Annotated[bool, typer.Option("--again", help="Start anew, though there is a result.")]


def smooth(
    target: Target,
    simulations: Simulations = None,
    points: Annotated[int | None, flag("N", "Points along the curve (default 20).")] = None,
    control_points: Annotated[
        int | None, flag("N", "2 for a straight line, up to 6 (default 3).")
    ] = None,
    again: Again = False,
    workers: WorkersHere = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Turn a study's front into one curve, along which the parameters change gradually."""
    from phantomfit.analysing.run import SMOOTHING, run_analysis

    given = {"simulations": simulations, "points": points, "control_points": control_points}
    status = run_analysis(
        SMOOTHING, target, given, again=again, workers=workers, url=url, as_json=as_json
    )
    raise typer.Exit(status)


def alternatives(
    target: Target,
    simulations: Simulations = None,
    tolerance: Annotated[
        float | None, flag("X", "How far below the best mean Dice is as good (default 0.01).")
    ] = None,
    again: Again = False,
    workers: WorkersHere = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Find other parameters that fit as well, and how far their deformations differ."""
    from phantomfit.analysing.run import ALTERNATIVES, run_analysis

    given = {"simulations": simulations, "tolerance": tolerance}
    status = run_analysis(
        ALTERNATIVES, target, given, again=again, workers=workers, url=url, as_json=as_json
    )
    raise typer.Exit(status)

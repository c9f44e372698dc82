"""`phantomfit smooth` and `phantomfit alternatives`: what to ask of a finished study."""

from typing import Annotated

import typer

from phantomfit.remote import AsJson, Url

Target = Annotated[
    str,
    typer.Argument(
        metavar="DIR|STUDY", help="An output folder of fit, or a study's id on a server."
    ),
]
Simulations = Annotated[
    int | None, typer.Option(help="The most simulations to add (default 50).", metavar="N")
]
Workers = Annotated[
    int | None,
    typer.Option(
        min=1, help="Simulations at a time, in a folder (default: one a core).", metavar="N"
    ),
]
Again = Annotated[bool, typer.Option("--again", help="Start anew, though there is a result.")]


def register(app: typer.Typer) -> None:
    app.command()(smooth)
    app.command()(alternatives)


def smooth(
    target: Target,
    simulations: Simulations = None,
    points: Annotated[
        int | None, typer.Option(help="Points along the curve (default 20).", metavar="N")
    ] = None,
    control_points: Annotated[
        int | None, typer.Option(help="2 for a straight line, up to 6 (default 3).", metavar="N")
    ] = None,
    again: Again = False,
    workers: Workers = None,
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
        float | None,
        typer.Option(
            help="How far below the best mean Dice is as good (default 0.01).", metavar="X"
        ),
    ] = None,
    again: Again = False,
    workers: Workers = None,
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

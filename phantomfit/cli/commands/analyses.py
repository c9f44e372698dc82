"""`phantomfit smooth` and `phantomfit alternatives`: analyses of a finished study."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from phantomfit.cli.flags import AsJson, Url, flag
from phantomfit.cli.printing import say
from phantomfit.cli.progress import shown_progress
from phantomfit_common.errors import InputError

if TYPE_CHECKING:
    from phantomfit_operations.analyses import Kind, Report, Spec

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
    from phantomfit.cli.analysis_summary import print_smooth_front
    from phantomfit_operations.analyses import SMOOTHING

    given = {"simulations": simulations, "points": points, "control_points": control_points}
    found = _analyse(SMOOTHING, target, given, workers, url, again=again)
    _print(SMOOTHING.name, found, None if as_json else print_smooth_front)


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
    from phantomfit.cli.analysis_summary import print_alternative_fits
    from phantomfit_operations.analyses import ALTERNATIVES

    given = {"simulations": simulations, "tolerance": tolerance}
    found = _analyse(ALTERNATIVES, target, given, workers, url, again=again)
    _print(ALTERNATIVES.name, found, None if as_json else print_alternative_fits)


def _analyse(
    kind: "Kind[Spec, Report]",
    target: str,
    given: Mapping[str, Any],
    workers: int | None,
    url: str | None,
    *,
    again: bool,
) -> "Report":
    """Run the analysis where the target is: in a folder, or on a server."""
    from phantomfit.client.analysing import analyse_on_server
    from phantomfit_operations.analyses import analyse_in_folder
    from phantomfit_studies.settings import DATABASE_FILE
    from phantomfit_worker.local import LocalRunner

    spec, folder = kind.checked(given), Path(target)
    stopped = "Stopped. Finished trials are kept, and the same command carries on."
    with shown_progress(stopped) as progress:
        if (folder / DATABASE_FILE).is_file() and url is None:
            return analyse_in_folder(
                kind, spec, folder, LocalRunner(), workers, progress, again=again
            )
        if target.isascii() and target.isdecimal():
            return analyse_on_server(kind, spec, int(target), url, progress, again=again)
    if url is not None:
        raise InputError(f"{target}: with --url, give a study's id")
    raise InputError(f"{target} is neither an output folder of fit nor a study's id")


def _print(name: str, found: "Report", show: "Callable[[Report], None] | None") -> None:
    """Print the result with `show`, or else as JSON. Exit with status 1 if it is unfinished."""
    if show:
        show(found)
    else:
        say(found.model_dump_json(indent=2))
    if found.outdated_note:
        say(f"warning: {found.outdated_note} --again includes them.", err=True)
    if found.state != "completed":
        advice = "" if found.under_way else "; --again starts anew"
        say(f"error: study {found.study_id} stopped before {name} had finished{advice}", err=True)
        raise typer.Exit(1)

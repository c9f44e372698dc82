"""`phantomfit study`: the REST API from a terminal."""

from collections.abc import Callable

import typer

from phantomfit.commands import _study_control as control
from phantomfit.commands import _study_leases as leases
from phantomfit.commands import _study_refinements as refining
from phantomfit.commands import _study_results as results

_PANELS: dict[str, tuple[Callable[..., None], ...]] = {
    "Studies": (
        *(control.create, control.list_studies, control.show, control.watch, control.pause),
        *(control.resume, control.cancel, control.extend, control.queue, control.delete),
    ),
    "Results": (
        *(results.trials, results.trial, results.front, results.hypervolume, results.metrics),
        *(results.choose, refining.refine, refining.refinements, refining.verdict, results.export),
    ),
    "Cases and workers": (control.upload, control.cases, control.delete_case, control.workers),
    "Ask and tell": (leases.ask, leases.renew, leases.tell, leases.release),
}


def register(app: typer.Typer) -> None:
    group = typer.Typer(
        no_args_is_help=True,
        help="Run studies on a server. Set PHANTOMFIT_TOKEN, and PHANTOMFIT_URL if it is remote.",
    )
    for panel, commands in _PANELS.items():
        for command in commands:
            name = "list" if command is control.list_studies else None
            # So that a negative objective is not taken for a flag.
            settings = {"ignore_unknown_options": command is leases.tell}
            group.command(name, rich_help_panel=panel, context_settings=settings)(command)
    app.add_typer(group, name="study")

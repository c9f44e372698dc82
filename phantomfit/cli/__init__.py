"""The `phantomfit` command: lists the subcommands, and reports bad input in one line."""

import io
import sys
from typing import Annotated, Any

import typer

from phantomfit.cli.commands import (
    accumulate,
    analyses,
    benchmark,
    case,
    compare,
    course,
    db,
    demo,
    doctor,
    dose,
    export,
    fit,
    inspect,
    pair,
    plan,
    project,
    refine,
    serve,
    simulate,
    slurm,
    study,
    token,
    tune,
    worker,
)  # fmt: skip
from phantomfit.cli.menu import menu
from phantomfit.cli.printing import say
from phantomfit_common.arguments import as_flag, spelling_arguments
from phantomfit_common.errors import EngineError, InputError, OptionError
from phantomfit_studies.versions import release

_HELP = """Fit a finite-element phantom to a scan. Research software, not a medical device.

New here? `phantomfit course --demo` sums a made-up course, and `phantomfit demo` runs one fit.
"""


def build_app() -> typer.Typer:
    """Build the Typer application, with its subcommands grouped under the help's headings."""
    panels: dict[str, list[Any]] = {
        "Prepare": [doctor.doctor, inspect.inspect, case.app, simulate.simulate],
        "Fit": [demo.demo, fit.fit, refine.refine, benchmark.benchmark],
        "Use the result": [
            export.export,
            pair.pair,
            compare.compare,
            analyses.smooth,
            analyses.alternatives,
        ],
        "Dose": [
            course.course,
            course.cohort,
            dose.dose,
            accumulate.accumulate,
            plan.plan,
            tune.tune,
            tune.class_solutions,
        ],
        "Serve": [serve.serve, token.app, project.app, study.app, db.app, worker.worker, slurm.app],
    }
    return menu("phantomfit", _HELP, panels, callback=_root, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        say("phantomfit", release())
        raise typer.Exit


_VERSION = typer.Option("--version", callback=_print_version, help="Show the version and exit.")


def _root(context: typer.Context, version: Annotated[bool, _VERSION] = False) -> None:
    """Take the flags that come before a subcommand, and have messages name arguments as flags."""
    context.with_resource(spelling_arguments(as_flag))


def main() -> None:
    """Run the command line, and report an expected error in one line.

    The exit status is then 2 for bad input, and 1 for an engine's failure.
    """
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        # A cluster's locale may lack a letter of a structure's name, or a sign such as ≤.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app()(prog_name="phantomfit")
    except (InputError, OptionError, EngineError) as error:
        say("error:", " ".join(str(error).split()), err=True)
        sys.exit(1 if isinstance(error, EngineError) else 2)

"""The `phantomfit` command: gathers the subcommands and reports bad input in one line."""

import importlib
import pkgutil
import sys

import typer

from phantomfit import commands
from phantomfit_common.errors import EngineError, InputError, OptionError


def build_app() -> typer.Typer:
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

    @app.callback()
    def root() -> None:
        """Fit a finite-element phantom to a scan. Research software, not a medical device."""

    for module in pkgutil.iter_modules(commands.__path__):
        if not module.name.startswith("_"):
            importlib.import_module(f"{commands.__name__}.{module.name}").register(app)
    return app


def main() -> None:
    try:
        build_app()(prog_name="phantomfit")
    except (InputError, OptionError, EngineError) as error:
        print("error:", " ".join(str(error).split()), file=sys.stderr)
        sys.exit(1 if isinstance(error, EngineError) else 2)

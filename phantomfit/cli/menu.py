"""Groups of commands, whose help keeps the order in which they are listed."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

Entry = Callable[..., None] | typer.Typer


class _Command(TyperCommand):
    """A command whose help shows no type beside the flags that take no value."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _without_bool(super().get_params(ctx))


def _without_bool(parameters: list[Any]) -> list[Any]:
    """Hide the `<bool>` that Typer would show beside each flag that takes no value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


def menu(
    name: str, text: str, panels: Mapping[str, Sequence[Entry]], **settings: Any
) -> typer.Typer:
    """Build a group of commands whose help lists them in the order given.

    `panels` maps each heading to the commands and groups under it. `settings` go to `typer.Typer`.
    """
    order: list[str] = []

    class Group(TyperGroup):
        def list_commands(self, ctx: Any) -> list[str]:
            return order  # Typer would put the groups last.

        def get_params(self, ctx: Any) -> list[Any]:
            return _without_bool(super().get_params(ctx))

    app = typer.Typer(name=name, help=text, cls=Group, no_args_is_help=True, **settings)
    for panel, entries in panels.items():
        for entry in entries:
            if isinstance(entry, typer.Typer):
                order.append(str(entry.info.name))
                app.add_typer(entry, rich_help_panel=panel)
            else:
                own = {"name": entry.__name__.replace("_", "-"), **vars(entry)}
                order.append(own["name"])
                app.command(cls=_Command, rich_help_panel=panel, **own)(entry)
    return app


def command(**settings: Any) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Return a decorator that sets options of `Typer.command`, such as `name` or `epilog`."""

    def mark(function: Callable[..., None]) -> Callable[..., None]:
        vars(function).update(settings)
        return function

    return mark

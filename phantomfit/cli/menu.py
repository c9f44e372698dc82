"""Groups of commands, whose help keeps the order in which they are listed."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

Entry = Callable[..., None] | typer.Typer


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_bool(super().get_params(ctx))


def _without_bool(parameters: list[Any]) -> list[Any]:
    """Typer would show `<bool>` beside each flag that takes no value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


def menu(
    name: str, text: str, panels: Mapping[str, Sequence[Entry]], **settings: Any
) -> typer.Typer:
    """`panels` has the commands and groups under each heading. `settings` are Typer's."""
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
    """Gives a command settings of `Typer.command`, such as another `name` or an `epilog`."""

    def mark(function: Callable[..., None]) -> Callable[..., None]:
        vars(function).update(settings)
        return function

    return mark

"""Parses the search variables that are declared on the command line."""

from typing import TYPE_CHECKING, Any

from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError, OptionError
from phantomfit_operations.requests import as_number, named

if TYPE_CHECKING:
    from phantomfit.minimizing.variables import Declared


def named_variables(where: str, texts: list[str] | None) -> dict[str, "Declared"]:
    """Parse NAME=LOW:HIGH, with an optional :log and :integer, or NAME=CHOICE,CHOICE."""
    from phantomfit.minimizing.variables import Categorical, Integer, Real

    variables: dict[str, Declared] = {}
    for name, text in named(where, texts).items():
        parts, choices = ([it.strip() for it in text.split(mark)] for mark in ":,")
        kinds = {it.lower() for it in parts[2:]}
        try:
            if len(parts) == 1 and len(choices) > 1 and all(choices):
                variables[name] = Categorical(choices)
            elif len(parts) == 1 or not kinds <= {"log", "integer"}:
                raise OptionError(
                    "write the range as LOW:HIGH, perhaps with :log or :integer, or choices as A,B"
                )
            else:
                low, high = (as_number(where, name, it) for it in parts[:2])
                kind: Any = Integer if "integer" in kinds else Real
                variables[name] = kind(low, high, log="log" in kinds) if kinds else (low, high)
        except OptionError as error:
            raise InputError(f"{argument(where)} {name}={text}: {error}") from None
    return variables

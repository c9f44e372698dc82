"""What all requests share: their base class, the types of their fields, and checks of values.

This module is light to import, so that the command line can use it at once.
"""

import dataclasses
import json
import math
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Protocol, runtime_checkable

from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_operations.progress import Callback

File = str | os.PathLike[str]
Pairs = Mapping[str, Any] | Sequence[str] | str | None
"""Values by name: a mapping, or texts of the form NAME=VALUE as the command line has them."""


@runtime_checkable
class Image(Protocol):
    """Matches a SimpleITK image, without the slow import of that library."""

    def GetPixelID(self) -> int: ...


@runtime_checkable
class Transform(Protocol):
    """Matches a SimpleITK transform."""

    def TransformPoint(self, point: Any) -> Any: ...


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """Holds the arguments of one operation. Each is named as the command's flag is."""

    progress: Callback | None = None
    out: File | None = None

    inputs: ClassVar[tuple[str, ...]] = ()
    """The fields that name files or hold data. The provenance records the others as settings."""

    def settings(self) -> dict[str, Any]:
        """Give the settings that are not None, as values that JSON can hold."""
        left_out = ("progress", "out", *self.inputs)
        names = (it.name for it in dataclasses.fields(self) if it.name not in left_out)
        given = {name: value for name in names if (value := getattr(self, name)) is not None}
        return dict(json.loads(json.dumps(given, default=str)))


def listed(given: Any) -> list[Any]:
    """Turn one item, a sequence of items or None into a list."""
    if isinstance(given, Sequence) and not isinstance(given, str):
        return list(given)
    return [] if given is None else [given]


def paths(given: File | Sequence[File] | None) -> list[Path]:
    """Turn one file, a sequence of files or None into a list of paths."""
    return [Path(it) for it in listed(given)]


def require_positive(**values: float | None) -> None:
    """Refuse an argument that is not a positive, finite number."""
    for name, value in values.items():
        if value is not None and not value > 0:
            raise InputError(f"{argument(name)} must be more than 0, not {value:g}")
        if value == math.inf:
            raise InputError(f"{argument(name)} must be a finite number")


def require_at_most(most: float, **values: float | None) -> None:
    """Refuse an argument that is not positive, or is above `most`."""
    require_positive(**values)
    for name, value in values.items():
        if value is not None and value > most:
            raise InputError(f"{argument(name)} must be at most {most:g}, not {value}")


def pair_list(name: str, given: Pairs, form: str = "NAME=VALUE") -> list[tuple[str, Any]]:
    """Read the argument `name` as (key, value) pairs. A key may come more than once."""
    if isinstance(given, Mapping):
        return list(given.items())
    pairs = []
    for text in listed(given):
        key, equals, value = (part.strip() for part in text.partition("="))
        if not (key and equals and (value or form == "NAME=VALUE")):
            raise InputError(f"{argument(name, text)}: write it as {form}")
        pairs.append((key, value))
    return pairs


def named(name: str, given: Pairs) -> dict[str, Any]:
    """Read the argument `name` as a dict. Raises `InputError` if a key comes twice."""
    values = {}
    for key, value in pair_list(name, given):
        if key in values:
            raise InputError(f"{argument(name)} {key} is given twice")
        values[key] = value
    return values


def named_json(name: str, given: Pairs) -> dict[str, Any]:
    """Read the argument `name` as a dict, and decode each value that is a JSON text."""
    return {key: _json_or_text(value) for key, value in named(name, given).items()}


def named_numbers(name: str, given: Pairs) -> dict[str, float]:
    """Read the argument `name` as a dict of numbers."""
    return {key: as_number(name, key, value) for key, value in named(name, given).items()}


def named_values(name: str, given: Pairs, categorical: Collection[str]) -> dict[str, float | str]:
    """Read the argument `name` as a dict of numbers, except for the `categorical` keys' values."""
    pairs = named(name, given).items()
    return {key: it if key in categorical else as_number(name, key, it) for key, it in pairs}


def named_ranges(name: str, given: Pairs) -> dict[str, tuple[float, float]]:
    """Read ranges by key. Each is two numbers, or a text of the form LOW:HIGH."""
    ranges = {}
    for key, value in named(name, given).items():
        ends = value.split(":", 1) if isinstance(value, str) else listed(value)
        if len(ends) != 2:
            raise InputError(f"{argument(name)} {key}={value}: write the range as LOW:HIGH")
        ranges[key] = as_number(name, key, ends[0]), as_number(name, key, ends[1])
    return ranges


def search_settings(
    option: Pairs, fix: Pairs, narrow: Pairs, categorical: Collection[str] = ()
) -> dict[str, Any]:
    """Give a study's `options`, `fixed` and `bounds`, from the arguments that set them."""
    return {
        "options": named_json("option", option),
        "fixed": named_values("fix", fix, categorical),
        "bounds": named_ranges("narrow", narrow),
    }


def as_number(name: str, key: str, value: Any) -> float:
    """Convert the value of `key` in the argument `name` to a float. Raises `InputError`."""
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{argument(name)} {key}: {value!r} is not a number") from None


def _json_or_text(value: Any) -> Any:
    try:
        return json.loads(value) if isinstance(value, str) else value
    except ValueError:
        return value

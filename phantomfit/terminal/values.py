"""Reads and checks the values of flags."""

import json
from typing import Any

from phantomfit_common.errors import InputError


def require_positive(**flags: float | None) -> None:
    for name, value in flags.items():
        if value is not None and not value > 0:
            raise InputError(f"--{name.replace('_', '-')} must be more than 0, not {value:g}")


def search_settings(
    option: list[str] | None, fix: list[str] | None, narrow: list[str] | None
) -> dict[str, Any]:
    """A study's `options`, `fixed` and `bounds`, from the flags' texts."""
    return {
        "options": {name: _json_or_text(text) for name, text in _pairs("--option", option).items()},
        "fixed": named_numbers("--fix", fix),
        "bounds": named_ranges("--narrow", narrow),
    }


def named_numbers(flag: str, texts: list[str] | None) -> dict[str, float]:
    """From texts of the form NAME=VALUE."""
    return {name: _number(flag, name, text) for name, text in _pairs(flag, texts).items()}


def named_ranges(flag: str, texts: list[str] | None) -> dict[str, tuple[float, float]]:
    """From texts of the form NAME=LOW:HIGH."""
    ranges = {}
    for name, text in _pairs(flag, texts).items():
        low, colon, high = text.partition(":")
        if not colon:
            raise InputError(f"{flag} {name}={text}: write the range as LOW:HIGH")
        ranges[name] = _number(flag, name, low), _number(flag, name, high)
    return ranges


def _pairs(flag: str, texts: list[str] | None) -> dict[str, str]:
    pairs = {}
    for text in texts or []:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals):
            raise InputError(f"{flag} {text}: write it as NAME=VALUE")
        if name in pairs:
            raise InputError(f"{flag} {name} is given twice")
        pairs[name] = value
    return pairs


def _number(flag: str, name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} {name}: {text!r} is not a number") from None


def _json_or_text(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text

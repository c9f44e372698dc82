"""Reads and checks the values of flags."""

import json
import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from phantomfit_common.errors import InputError, OptionError

if TYPE_CHECKING:
    from phantomfit.minimizing.variables import Declared
    from phantomfit_dose.biology import StatedDelivery
    from phantomfit_dose.tissues import Tissues


def require_positive(**flags: float | None) -> None:
    for name, value in flags.items():
        if value is not None and not value > 0:
            raise InputError(f"--{name.replace('_', '-')} must be more than 0, not {value:g}")
        if value == math.inf:
            raise InputError(f"--{name.replace('_', '-')} must be a finite number")


def require_at_most(most: float, **flags: float | None) -> None:
    """Refuse a value that is not positive, or is above `most`."""
    require_positive(**flags)
    for name, value in flags.items():
        if value is not None and value > most:
            raise InputError(f"--{name.replace('_', '-')} must be at most {most:g}, not {value}")


def tissues_from(roles: list[str] | None, alpha_beta: list[str] | None) -> "Tissues":
    """The user's settings, from the texts of --role and --alpha-beta."""
    from phantomfit_dose.tissues import Tissues

    return Tissues(_pairs("--role", roles), named_numbers("--alpha-beta", alpha_beta))


def deliveries_from(texts: list[str] | None, doses: Sequence[Path]) -> dict[Path, "StatedDelivery"]:
    """What the texts of --delivery state for each of the doses."""
    from phantomfit_dose.biology import StatedDelivery, parse_delivery

    stated: dict[Path, StatedDelivery] = {}
    for text in texts or ():
        name, _, how = text.rpartition("=")
        found = {it for it in doses if not name or it.resolve() == Path(name).resolve()}
        found = found or {it for it in doses if it.name == name}
        if len({it.resolve() for it in found}) != 1:
            listed = ", ".join(map(str, dict.fromkeys(doses))) or "none was given"
            raise InputError(f"--delivery {text}: write it as FILE={how}, for one dose ({listed})")
        if found & stated.keys():
            raise InputError(f"--delivery is given twice for {min(found)}")
        stated |= dict.fromkeys(found, parse_delivery(how))
    return {path: stated.get(path, StatedDelivery()) for path in doses}


def search_settings(
    option: list[str] | None,
    fix: list[str] | None,
    narrow: list[str] | None,
    categorical: Collection[str] = (),
) -> dict[str, Any]:
    """A study's `options`, `fixed` and `bounds`, from the flags' texts."""
    return {
        "options": {name: _json_or_text(text) for name, text in _pairs("--option", option).items()},
        "fixed": named_values("--fix", fix, categorical),
        "bounds": named_ranges("--narrow", narrow),
    }


def named_numbers(flag: str, texts: list[str] | None) -> dict[str, float]:
    """From texts of the form NAME=VALUE."""
    return {name: _number(flag, name, text) for name, text in _pairs(flag, texts).items()}


def named_values(
    flag: str, texts: list[str] | None, categorical: Collection[str]
) -> dict[str, float | str]:
    """Like `named_numbers`, but the value of a `categorical` name is a choice."""
    pairs = _pairs(flag, texts).items()
    return {key: it if key in categorical else _number(flag, key, it) for key, it in pairs}


def named_variables(flag: str, texts: list[str] | None) -> dict[str, "Declared"]:
    """From NAME=LOW:HIGH, which :log and :integer may follow, or NAME=CHOICE,CHOICE."""
    from phantomfit.minimizing.variables import Categorical, Integer, Real

    variables: dict[str, Declared] = {}
    for name, text in _pairs(flag, texts).items():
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
                low, high = (_number(flag, name, it) for it in parts[:2])
                kind: Any = Integer if "integer" in kinds else Real
                variables[name] = kind(low, high, log="log" in kinds) if kinds else (low, high)
        except OptionError as error:
            raise InputError(f"{flag} {name}={text}: {error}") from None
    return variables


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

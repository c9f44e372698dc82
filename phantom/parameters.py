"""The phantom's ten parameters (Hoogenboom 2022, table 2.1)."""

import difflib
from collections.abc import Mapping
from typing import NamedTuple

from phantom.errors import InputError


class Parameter(NamedTuple):
    name: str
    low: float
    high: float
    default: float
    unit: str


PARAMETERS = (
    Parameter("vagina_elasticity", 0.001, 15.0, 3.0, "N/mm²"),
    Parameter("force_lr", -1.0, 1.0, 0.0, "kN"),
    Parameter("force_ap", -1.0, 1.0, 0.0, "kN"),
    Parameter("force_si", -1.0, 1.0, 0.0, "kN"),
    Parameter("padding_1", 0.0, 40.0, 15.0, "mm"),
    Parameter("padding_2", 0.0, 40.0, 15.0, "mm"),
    Parameter("padding_3", 0.0, 40.0, 15.0, "mm"),
    Parameter("padding_4", 0.0, 40.0, 15.0, "mm"),
    Parameter("bladder_elasticity", 0.05, 11.5, 1.0, "N/mm²"),
    Parameter("bladder_filling", 0.0, 600.0, 150.0, "cc"),
)


def complete_parameters(given: Mapping[str, float]) -> dict[str, float]:
    """All ten values in order, with defaults for those not given. Raises `InputError`."""
    names = [parameter.name for parameter in PARAMETERS]
    for name in given:
        if name not in names:
            nearest = difflib.get_close_matches(name.lower(), names, n=1)
            hint = f"did you mean {nearest[0]}?" if nearest else f"choose from {', '.join(names)}"
            raise InputError(f"unknown parameter {name!r}: {hint}")
    values = {}
    for name, low, high, default, unit in PARAMETERS:
        values[name] = value = float(given.get(name, default))
        if not low <= value <= high:
            raise InputError(f"{name} = {value:g} is outside its range, {low:g} to {high:g} {unit}")
    return values

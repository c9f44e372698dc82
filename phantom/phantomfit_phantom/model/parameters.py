"""The phantom's parameters: the ten of Hoogenboom (2022, table 2.1), and the organs' placement."""

import difflib
from collections.abc import Mapping
from typing import NamedTuple

from phantomfit_common.errors import InputError


class Parameter(NamedTuple):
    """A parameter of the phantom, with its allowed range, its default and its unit."""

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
    Parameter("bladder_filling", 0.0, 1000.0, 150.0, "cc"),
)
AXES = ("lr", "ap", "si")
"""The suffixes of a vector's three parameters, which point left, posterior and superior."""
# At their defaults these change nothing.
PLACEMENT = (
    Parameter("depth", -60.0, 60.0, 0.0, "mm"),
    Parameter("roll", -60.0, 60.0, 0.0, "°"),
    Parameter("tilt_lr", -45.0, 45.0, 0.0, "°"),
    Parameter("tilt_ap", -45.0, 45.0, 0.0, "°"),
    Parameter("offset_lr", -20.0, 20.0, 0.0, "mm"),
    Parameter("offset_ap", -20.0, 20.0, 0.0, "mm"),
    Parameter("eccentricity", 0.0, 1.5, 0.0, ""),
    Parameter("uterus_volume", 0.2, 5.0, 1.0, "×"),
    *(Parameter(f"bladder_shift_{axis}", -60.0, 60.0, 0.0, "mm") for axis in AXES),
    *(Parameter(f"filling_{axis}", -1.0, 1.0, 0.0, "") for axis in AXES),
    Parameter("room", 0.0, 1.5, 0.0, ""),
)
UNEVEN_PRESSURE = ("bulge_lr", "bulge_ap", *(f"skew_{axis}" for axis in AXES))
"""How the pressure on the bladder's wall varies, beyond its rise in the direction of `filling`."""
# Only model 3 has these.
PELVIS = (
    *(Parameter(name, -1.0, 1.0, 0.0, "") for name in UNEVEN_PRESSURE),
    Parameter("bowel_elasticity", 0.05, 11.5, 0.125, "N/mm²"),
    *(
        Parameter(f"{organ}_sliding", 0.0, 1.0, 0.15, "")
        for organ in ("vagina", "bladder", "bowel")
    ),
    Parameter("rectum_volume", 0.2, 5.0, 1.0, "×"),
    Parameter("ring_room", 0.0, 1.0, 0.0, ""),
)
ALL_PARAMETERS = PARAMETERS + PLACEMENT + PELVIS


def complete_parameters(given: Mapping[str, float]) -> dict[str, float]:
    """Return every parameter's value in order, with defaults for those not given.

    Raises `InputError` for an unknown name or a value outside its range.
    """
    names = [parameter.name for parameter in ALL_PARAMETERS]
    for name in given:
        if name not in names:
            nearest = difflib.get_close_matches(name.lower(), names, n=1)
            hint = f"did you mean {nearest[0]}?" if nearest else f"choose from {', '.join(names)}"
            raise InputError(f"unknown parameter {name!r}: {hint}")
    values = {}
    for name, low, high, default, unit in ALL_PARAMETERS:
        values[name] = value = float(given.get(name, default))
        if not low <= value <= high:
            span = f"{low:g} to {high:g} {unit}".strip()
            raise InputError(f"{name} = {value:g} is outside its range, {span}")
    return values


def within_range(name: str, value: float) -> float:
    """Clamp a value to the named parameter's range."""
    parameter = next(it for it in ALL_PARAMETERS if it.name == name)
    return min(max(float(value), parameter.low), parameter.high)

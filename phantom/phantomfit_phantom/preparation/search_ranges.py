"""Where a study of a phantom searches: round the first guess, and within the parameters' ranges."""

from typing import NamedTuple

from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.model.parameters import ALL_PARAMETERS, AXES, Parameter, complete_parameters
from phantomfit_phantom.model.placement import IDLE, PADDINGS


class Range(NamedTuple):
    """The search begins at `start`, then between `initial_low` and `initial_high`.

    It may go on to `low` and `high`. A `log` range is searched by ratios. An `idle` parameter has
    no effect on this phantom.
    """

    name: str
    low: float
    high: float
    initial_low: float
    initial_high: float
    unit: str
    start: float
    default: float
    log: bool
    idle: bool


# How far the initial range reaches from the start: by a factor, or in the parameter's unit.
_FACTORS = {"vagina_elasticity": 3.0, "bladder_elasticity": 3.0, "uterus_volume": 1.15}
_REACH = {
    **{f"force_{axis}": 0.1 for axis in AXES},
    **dict.fromkeys(PADDINGS, 8.0),
    **dict.fromkeys(("depth", "offset_lr", "offset_ap"), 3.0),
    **dict.fromkeys(("roll", "tilt_lr", "tilt_ap"), 8.0),
    "eccentricity": 0.25,
    "room": 0.15,
    **{f"bladder_shift_{axis}": 4.0 for axis in AXES},
    **{f"filling_{axis}": 0.15 for axis in AXES},
}
_FILLING_SHARE, _LEAST_FILLING_CC = 0.15, 5.0


def search_ranges(phantom: Phantom) -> list[Range]:
    """One for each parameter, in order."""
    start = complete_parameters(phantom.layout.start if phantom.layout else {})
    return [_range(it, start[it.name], it.name in IDLE[phantom.part]) for it in ALL_PARAMETERS]


def _range(parameter: Parameter, start: float, idle: bool) -> Range:
    name, low, high, default, unit = parameter
    if name in _FACTORS:
        first, last = start / _FACTORS[name], start * _FACTORS[name]
    else:
        reach = _REACH.get(name) or max(_FILLING_SHARE * start, _LEAST_FILLING_CC)
        first, last = start - reach, start + reach
    first, last = max(low, first), min(high, last)
    return Range(name, low, high, first, last, unit, start, default, name in _FACTORS, idle)

"""Where a study of a phantom searches: round the first guess, and within the parameters' ranges."""

from typing import NamedTuple

from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.model.parameters import (
    ALL_PARAMETERS,
    AXES,
    PARAMETERS,
    PLACEMENT,
    UNEVEN_PRESSURE,
    Parameter,
    complete_parameters,
)
from phantomfit_phantom.model.placement import PADDINGS, idle_parameters


class Range(NamedTuple):
    """The range in which one parameter is searched.

    The search begins at `start`, and then samples between `initial_low` and `initial_high`. Later
    it may go as far as `low` and `high`. A `log` range is searched on a logarithmic scale. An
    `idle` parameter has no effect on this phantom, or none that the objectives show, and is not
    searched.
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
    **dict.fromkeys(UNEVEN_PRESSURE, 0.15),
    **dict.fromkeys(("vagina_sliding", "bladder_sliding"), 0.5),
    "ring_room": 1.0,
}
# In model 3 the first guess has already balanced the loads, so their initial ranges shrink by this
# factor.
_BALANCED = 0.5
# The two objectives hardly show these, so they keep their first guess unless the user sets them.
_UNSEEN = {"bowel_elasticity", "bowel_sliding", "rectum_volume"}
_FILLING_SHARE, _LEAST_FILLING_CC = 0.15, 5.0


def search_ranges(phantom: Phantom) -> list[Range]:
    """Return the search range of each parameter of the phantom's model, in order."""
    start, idle = complete_parameters(phantom.start), idle_parameters(phantom) | _UNSEEN
    if phantom.pelvis is None:
        return [_range(it, start[it.name], it.name in idle, 1) for it in PARAMETERS + PLACEMENT]
    return [_range(it, start[it.name], it.name in idle, _BALANCED) for it in ALL_PARAMETERS]


def _range(parameter: Parameter, start: float, idle: bool, share: float) -> Range:
    """Make a parameter's range round `start`. `share` narrows the initial range of a load."""
    name, low, high, default, unit = parameter
    share = 1 if name.endswith(("_elasticity", "_sliding")) else share
    share = share**3 if name.startswith("force_") else share  # The tissue is soft.
    if name in _FACTORS:
        first, last = start / _FACTORS[name] ** share, start * _FACTORS[name] ** share
    else:
        reach = share * (_REACH.get(name) or max(_FILLING_SHARE * start, _LEAST_FILLING_CC))
        first, last = start - reach, start + reach
    first, last = max(low, first), min(high, last)
    return Range(name, low, high, first, last, unit, start, default, name in _FACTORS, idle)

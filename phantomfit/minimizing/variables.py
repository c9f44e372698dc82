"""The kinds of variable that a user declares."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real as Number
from typing import Any

from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import LARGEST_BOUND
from phantomfit_optimizer.axis import MOST_CHOICES, range_fault


@dataclass(frozen=True)
class Real:
    """Any number from `low` to `high`. With `log`, each decade gets the same attention."""

    low: float
    high: float
    log: bool = False
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        _check_range(self)


@dataclass(frozen=True)
class Integer:
    """A whole number from `low` to `high`, both included."""

    low: int
    high: int
    log: bool = False
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        _check_range(self)


@dataclass(frozen=True)
class Categorical:
    """One of `choices`, which have no order."""

    choices: Sequence[Any]
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        # A set's order, and so the run, would differ from one process to the next.
        if isinstance(self.choices, str | set) or not isinstance(self.choices, Iterable):
            raise OptionError(f"Categorical takes a list of choices, not {self.choices!r}")
        object.__setattr__(self, "choices", choices := tuple(self.choices))
        if not 1 <= len(choices) <= MOST_CHOICES:
            raise OptionError(f"Categorical takes 1 to {MOST_CHOICES} choices, not {len(choices)}")
        for index, choice in enumerate(choices):
            if place_among(choices, choice) != index:
                raise OptionError(f"Categorical has the choice {choice!r} twice")


@dataclass(frozen=True)
class Fixed:
    """Always `value`. The function gets it in its place, and it costs the search nothing."""

    value: Any
    _: KW_ONLY
    name: str | None = None


Variable = Real | Integer | Categorical | Fixed
Declared = Variable | tuple[float, float]
Variables = Sequence[Declared] | Mapping[str, Declared]


def place_among(choices: Sequence[Any], value: object) -> int | None:
    """A saved result holds only the text of a choice that JSON has no form for."""
    for index, choice in enumerate(choices):
        equal = choice == value
        if choice is value or (getattr(equal, "ndim", 0) == 0 and equal):
            return index
    texts = [choice_text(choice) for choice in choices]
    return texts.index(value) if isinstance(value, str) and texts.count(value) == 1 else None


def choice_text(choice: object) -> str:
    """A function's own text holds its address, which the next process would not know again."""
    return str(getattr(choice, "__name__", choice))


def _check_range(it: Real | Integer) -> None:
    where = f"{type(it).__name__}({it.low!r}, {it.high!r})"
    for end in (it.low, it.high):
        if not isinstance(end, Number) or not math.fabs(end) <= LARGEST_BOUND:
            raise OptionError(f"{where}: use finite numbers, within ±{LARGEST_BOUND:g}")
    if it.log not in (True, False):
        raise OptionError(f"{where}: log is True or False, not {it.log!r}")
    if fault := range_fault(it.low, it.high, log=it.log, integer=isinstance(it, Integer)):
        raise OptionError(f"{where}: {fault}")

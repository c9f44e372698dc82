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
    """Declares a variable that takes any number in a range.

    Args:
        low: The least value.
        high: The greatest value.
        log: Search on a logarithmic scale, so that each decade gets the same attention.
        name: The variable's name, if the variables are given as a list.

    Example:
        `Real(1e-3, 1e3, log=True)`
    """

    low: float
    high: float
    log: bool = False
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        _check_range(self)


@dataclass(frozen=True)
class Integer:
    """Declares a variable that takes the whole numbers in a range, with both ends included.

    Args:
        low: The least value.
        high: The greatest value.
        log: Search on a logarithmic scale.
        name: The variable's name, if the variables are given as a list.

    Example:
        `Integer(1, 12)`
    """

    low: int
    high: int
    log: bool = False
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        _check_range(self)


@dataclass(frozen=True)
class Categorical:
    """Declares a variable that takes one of several choices, which have no order.

    Args:
        choices: A list of the distinct values that it may take.
        name: The variable's name, if the variables are given as a list.

    Example:
        `Categorical(["direct", "iterative"])`
    """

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
    """Declares a variable that always has one value, and so costs the search nothing.

    Args:
        value: The value that the function gets for this variable.
        name: The variable's name, if the variables are given as a list.

    Example:
        `Fixed(9.81)`
    """

    value: Any
    _: KW_ONLY
    name: str | None = None


Variable = Real | Integer | Categorical | Fixed
Declared = Variable | tuple[float, float]
Variables = Sequence[Declared] | Mapping[str, Declared]


def place_among(choices: Sequence[Any], value: object) -> int | None:
    """Find the index of a value among the choices, or give None.

    A choice's text matches too, since a saved result holds only that if JSON cannot hold the
    choice.
    """
    for index, choice in enumerate(choices):
        equal = choice == value
        if choice is value or (getattr(equal, "ndim", 0) == 0 and equal):
            return index
    texts = [choice_text(choice) for choice in choices]
    return texts.index(value) if isinstance(value, str) and texts.count(value) == 1 else None


def choice_text(choice: object) -> str:
    """Give a choice's text, which for a function or a class is its name.

    A function's `str` holds its address, which another process would not recognize.
    """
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

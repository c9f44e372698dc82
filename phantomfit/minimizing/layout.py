"""Converts between the points that a user's function takes and an algorithm's coordinates."""

import math
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Real as Number
from typing import Any

import numpy as np

from phantomfit.minimizing.variables import (
    Categorical,
    Fixed,
    Integer,
    Real,
    Variable,
    choice_text,
    place_among,
)
from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import Array, checked_range
from phantomfit_optimizer.axis import LEAST_LOG_RATIO, Axis

Point = Any
"""An array with a value for each variable, or a dict if the variables were given as one."""

# A rounded value lies within this share of its range, or within half of the sixth decimal.
_NEAR_SHARE, _SIX_DECIMALS, _SINGLE_PRECISION = 1e-3, 5.1e-7, 1e-7


class Layout:
    """Holds a user's variables, and converts their values to and from coordinates.

    A row of *values* has an entry for each variable, and a row of *coordinates* for each axis.

    Attributes:
        names: The names of all the variables.
        axes: The axes of the d variables that are not fixed.
        by_name: Whether the variables were given as a dict, so that points are dicts too.
    """

    def __init__(self, bounds: object, initial_bounds: object = None) -> None:
        self.by_name = isinstance(bounds, Mapping)
        declared = _entries(bounds, "bounds")
        self._variables = [_variable(it, f"bounds[{key!r}]") for key, it in declared.items()]
        self.names = _names(list(declared), self._variables)
        starts = self._initial_ranges(initial_bounds)
        self._axes = {
            column: _axis(it, starts[column], self.names[column])
            for column, it in enumerate(self._variables)
            if not isinstance(it, Fixed)
        }
        self.axes = list(self._axes.values())
        if not self.axes:
            raise OptionError("every variable is fixed: leave at least one to search")
        listed = [choice for it in self._variables for choice in _choices(it)]
        self._numeric = all(isinstance(it, Number) and not isinstance(it, bool) for it in listed)
        self._plain = not listed and not any(it.log for it in self.axes)

    def values(self, x: Array) -> Array:
        """Convert coordinates (n, d) to values (n, variables).

        The array holds objects if a choice or a fixed value is not a number.
        """
        if self._plain:
            return x.copy()
        values = np.empty((len(x), len(self.names)), dtype=float if self._numeric else object)
        for row, point in zip(values, x.tolist(), strict=True):
            for column, value in enumerate(self._values(point)):
                row[column] = value
        return values

    def points(self, x: Array) -> list[Point]:
        """Convert coordinates (n, d) to the arrays or dicts that the function is given."""
        if not self.by_name:
            return list(self.values(x))
        return [dict(zip(self.names, self._values(row), strict=True)) for row in x.tolist()]

    def coordinates(self, point: Point, what: str, *, inside: bool = True) -> Array:
        """Convert a point to coordinates (d,). Raises `OptionError`, which calls it `what`.

        A dict may leave out fixed variables. With `inside`, each value must lie in its range.
        """
        x = []
        for column, value in enumerate(self._in_order(point, what)):
            variable, where = self._variables[column], f"{what}: {self.names[column]} = {value!r}"
            if choices := _choices(variable):
                if (place := place_among(choices, value)) is None:
                    raise OptionError(f"{where}, but not {' or '.join(map(choice_text, choices))}")
                x += [float(place)] if column in self._axes else []
                continue
            axis = self._axes[column]
            if not isinstance(value, Number) or not math.isfinite(number := float(value)):
                raise OptionError(f"{where} is not a finite number")
            if (inside or (axis.log and number <= 0)) and not axis.low <= number <= axis.high:
                raise OptionError(f"{where} is outside its range, {axis.low:g} to {axis.high:g}")
            if axis.integer and number != round(number):
                raise OptionError(f"{where} is not a whole number")
            x.append(axis.coordinate(number))
        return np.array(x)

    def unrounded(self, point: Point, candidates: Sequence[Array]) -> Array | None:
        """Find the candidate coordinates (d,) that the point equals or was rounded from, if any."""
        told = self._in_order(point, "the point")
        found = [(self._rounding_error(told, x), place) for place, x in enumerate(candidates)]
        error, place = min(found, default=(math.inf, 0))
        return candidates[place] if error < math.inf else None

    def _rounding_error(self, told: Sequence[Any], x: Array) -> float:
        """Measure how far values lie from those of `x`. It is infinite if not due to rounding."""
        total = 0.0
        for column, (given, exact) in enumerate(zip(told, self._values(x.tolist()), strict=True)):
            if choices := _choices(self._variables[column]):
                is_same = place_among(choices, given) == place_among(choices, exact)
                total += 0 if is_same else math.inf
            elif not isinstance(given, Number) or not math.isfinite(number := float(given)):
                return math.inf
            else:
                axis = self._axes[column]
                width, error = axis.initial_high - axis.initial_low, abs(number - exact)
                last_digit = 10.0 ** min(int(Decimal(repr(number)).as_tuple().exponent), 0)
                is_rounded = error <= max(0.51 * last_digit, _SINGLE_PRECISION * abs(exact))
                is_near = error <= max(_NEAR_SHARE * width, _SIX_DECIMALS) and not axis.integer
                total += error / width if error == 0 or (is_rounded and is_near) else math.inf
        return total

    def slopes(self, x: Array, jacobian: Array) -> Array:
        """Convert a Jacobian by the values (m, variables) to one by the coordinates, at `x`."""
        if self._plain or jacobian.shape[-1:] != (len(self.names),):
            return jacobian
        rates = [it.value(at) if it.log else 1 for it, at in zip(self.axes, x, strict=True)]
        return np.asarray(jacobian[..., list(self._axes)] * rates)

    def _values(self, x: list[float]) -> list[Any]:
        free, values = iter(x), []
        for column, it in enumerate(self._variables):
            if isinstance(it, Fixed):
                values.append(it.value)
            elif isinstance(it, Categorical):
                values.append(it.choices[int(next(free))])
            else:
                value = self._axes[column].value(next(free))
                values.append(int(value) if isinstance(it, Integer) else value)
        return values

    def _in_order(self, point: Point, what: str) -> Sequence[Any]:
        """List a point's values in the order of the variables."""
        if not isinstance(point, Mapping):
            if len(values := list(_entries(point, what).values())) != len(self.names):
                raise OptionError(
                    f"{what} has {len(values)} values, for {len(self.names)} variables"
                )
            return values
        self._require_known(point, what)
        pairs = zip(self.names, self._variables, strict=True)
        given = {name: it.value for name, it in pairs if isinstance(it, Fixed)} | dict(point)
        if missing := [name for name in self.names if name not in given]:
            raise OptionError(f"{what} gives no value for {', '.join(missing)}")
        return [given[name] for name in self.names]

    def _require_known(self, given: Iterable[object], what: str) -> None:
        if unknown := [name for name in given if name not in self.names]:
            raise OptionError(f"{what}: {unknown[0]!r} is none of {', '.join(self.names)}")

    def _initial_ranges(self, given: object) -> list[object]:
        """List each variable's entry in `initial_bounds`, or None where it has none."""
        if given is None or isinstance(given, Mapping):
            self._require_known(given or (), "initial_bounds")
            return [(given or {}).get(name) for name in self.names]
        if len(pairs := _entries(given, "initial_bounds")) != len(self.names):
            raise OptionError(
                f"initial_bounds has {len(pairs)} pairs, but bounds has {len(self.names)}"
            )
        return list(pairs.values())


def _entries(given: object, what: str) -> dict[Any, Any]:
    """Turn a mapping or a sequence into a dict, by name or by index. Raises `OptionError`."""
    if isinstance(given, Mapping):
        entries = dict(given)
    else:
        listed = isinstance(given, Iterable) and not isinstance(given, str | set)
        entries = dict(enumerate(given)) if listed and getattr(given, "ndim", 1) else {}  # type: ignore[arg-type]
    if not entries:
        parts = "(low, high) pairs" if what.endswith("bounds") else "values"
        raise OptionError(f"{what} must be a list of {parts}, one for each variable")
    return entries


def _variable(given: object, where: str) -> Variable:
    """Turn a declaration into a variable. One with a single possible value becomes `Fixed`."""
    if isinstance(given, Real | Integer) and given.low == given.high:
        return Fixed(int(given.low) if isinstance(given, Integer) else given.low, name=given.name)
    if isinstance(given, Categorical) and len(given.choices) == 1:
        return Fixed(given.choices[0], name=given.name)
    if isinstance(given, Real):
        checked_range((given.low, given.high), where)
    return given if isinstance(given, Variable) else Real(*checked_range(given, where))


def _names(keys: list[Any], variables: list[Variable]) -> tuple[str, ...]:
    """Name each variable by its key, by its own `name`, or else as x1, x2 and so on."""
    names = []
    for key, it in zip(keys, variables, strict=True):
        name = (it.name or f"x{key + 1}") if isinstance(key, int) else key
        if not isinstance(name, str) or it.name not in (None, name):
            raise OptionError(f"bounds[{key!r}]: a variable has one name, which is a text")
        if name in names:
            raise OptionError(f"variable {name} is named twice")
        names.append(name)
    return tuple(names)


def _choices(variable: Variable) -> Sequence[Any]:
    """List a categorical variable's choices or a fixed one's value. A range has none."""
    if isinstance(variable, Fixed):
        return [variable.value]
    return variable.choices if isinstance(variable, Categorical) else []


def _axis(it: Real | Integer | Categorical, start: object, name: str) -> Axis:
    """Make a variable's axis. `start` is its range in `initial_bounds`, or None."""
    if isinstance(it, Categorical):
        if start is not None:
            raise OptionError(f"initial_bounds: {name} is categorical, so give None for it")
        return Axis(0, top := len(it.choices) - 1, 0, top, categorical=True)
    low, high, integer = float(it.low), float(it.high), isinstance(it, Integer)
    first, last = (
        (low, high) if start is None else checked_range(start, f"initial_bounds of {name}")
    )
    if first < low or last > high:
        raise OptionError(f"initial_bounds must lie inside bounds, but do not for {name}")
    if integer and (first % 1 or last % 1):
        raise OptionError(f"initial_bounds of {name} must be whole numbers")
    return Axis(low, high, first, last, it.log and high > LEAST_LOG_RATIO * low, integer)

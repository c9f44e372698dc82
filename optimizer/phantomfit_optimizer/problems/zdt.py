"""The two-objective problems of Zitzler, Deb and Thiele (2000)."""

from functools import partial

import numpy as np

from phantomfit_optimizer.algorithm import Array, Space
from phantomfit_optimizer.indicators import front_mask
from phantomfit_optimizer.problem import Factory, Problem, variable_count

FRONT_POINTS = 1000
ZDT6_LEAST_F1 = 0.2807753188


def second_objective(number: int, f1: Array | float, g: float) -> Array:
    """Compute f₂ = g·h(f₁, g). The front is where g = 1."""
    ratio = np.asarray(f1) / g
    if number in (2, 6):
        return np.asarray(g * (1 - ratio**2))
    wave = ratio * np.sin(10 * np.pi * f1) if number == 3 else 0.0
    return np.asarray(g * (1 - np.sqrt(ratio) - wave))


def front(number: int) -> Array:
    """Sample the Pareto front (FRONT_POINTS, 2) of the ZDT problem with this number."""
    f1 = np.linspace(ZDT6_LEAST_F1 if number == 6 else 0, 1, 20 * FRONT_POINTS)
    f = np.column_stack([f1, second_objective(number, f1, 1.0)])
    f = f[front_mask(f)]
    return f[np.linspace(0, len(f) - 1, FRONT_POINTS).round().astype(np.intp)]


def _evaluate(number: int, x: Array) -> Array:
    """Compute the two objectives of the ZDT problem with this number at a point `x` (d,)."""
    f1, rest = x[0], x[1:]
    if number == 4:
        g = 1 + np.sum(10 + rest**2 - 10 * np.cos(4 * np.pi * rest))
    elif number == 6:
        f1 = 1 - np.exp(-4 * f1) * np.sin(6 * np.pi * f1) ** 6
        g = 1 + 9 * rest.mean() ** 0.25
    else:
        g = 1 + 9 * rest.mean()
    return np.array([f1, second_objective(number, f1, g)])


def _create(number: int, variables: int | None, objectives: int | None) -> Problem:
    name = f"zdt{number}"
    rest = (-5, 5) if number == 4 else (0, 1)
    space = Space.from_bounds([(0, 1)] + [rest] * (variable_count(name, variables) - 1), 2)
    # The reference points of Hoogenboom 2022, figure 4.9.
    reference = np.full(2, 250.0 if number == 4 else 10.0)
    return Problem(name, space, partial(_evaluate, number), reference, partial(front, number))


PROBLEMS: dict[str, Factory] = {f"zdt{n}": partial(_create, n) for n in (1, 2, 3, 4, 6)}

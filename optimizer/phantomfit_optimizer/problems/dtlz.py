"""The problems of Deb, Thiele, Laumanns and Zitzler (2002), with three objectives unless asked."""

from functools import partial

import numpy as np

from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import Array, Space
from phantomfit_optimizer.indicators import front_mask
from phantomfit_optimizer.problem import Factory, Problem, variable_count

FRONT_POINTS = 2000


def _products(stay: Array, leave: Array) -> Array:
    """Form the products (s₁…sₖ, s₁…sₖ₋₁·lₖ, …, l₁) that define both the plane and the sphere."""
    return np.asarray(np.append(1.0, np.cumprod(stay)) * np.append(leave, 1.0))[::-1]


def evaluate(number: int, objectives: int, x: Array) -> Array:
    """Compute the objectives (m,) of the DTLZ problem with this number at a point `x` (d,)."""
    position, rest = x[: objectives - 1], x[objectives - 1 :]
    if number == 7:
        g = 1 + 9 * rest.mean()
        h = objectives - np.sum(position / (1 + g) * (1 + np.sin(3 * np.pi * position)))
        return np.append(position, (1 + g) * h)
    if number in (1, 3):
        g = 100 * np.sum(1 + (rest - 0.5) ** 2 - np.cos(20 * np.pi * (rest - 0.5)))
    else:
        g = np.sum(rest**0.1 if number == 6 else (rest - 0.5) ** 2)
    if number == 1:
        return np.asarray(0.5 * (1 + g) * _products(position, 1 - position))
    if number == 4:
        position = position**100
    if number in (5, 6):
        position = np.append(position[0], (1 + 2 * g * position[1:]) / (2 * (1 + g)))
    angles = position * np.pi / 2
    return np.asarray((1 + g) * _products(np.cos(angles), np.sin(angles)))


def front(number: int, objectives: int) -> Array:
    """Sample the Pareto front (k, m) of the DTLZ problem with this number.

    For DTLZ5 and 6 this is the intended curve, which is the whole front only up to 3 objectives.
    """
    from scipy.stats import qmc

    if number in (5, 6):
        rest = [0.5] * (objectives - 1)
        return np.array(
            [evaluate(5, objectives, np.array([t, *rest])) for t in np.linspace(0, 1, 1000)]
        )
    cube = qmc.Halton(objectives - 1, scramble=False).random(FRONT_POINTS)
    if number == 7:
        line = np.linspace(0, 1, 4001)
        line = line[front_mask(np.column_stack([line, -line * (1 + np.sin(3 * np.pi * line))]))]
        positions = line[(cube * len(line)).astype(np.intp)]
        return np.array([evaluate(7, objectives, np.append(p, 0.0)) for p in positions])
    # The gaps between sorted uniform numbers are uniform on the simplex.
    simplex = np.diff(np.sort(cube, axis=1), axis=1, prepend=0.0, append=1.0)
    return simplex / (2 if number == 1 else np.linalg.norm(simplex, axis=1, keepdims=True))


def _create(number: int, variables: int | None, objectives: int | None) -> Problem:
    name, count = f"dtlz{number}", objectives or 3
    if count < 2:
        raise OptionError(f"{name} needs at least 2 objectives")
    space = Space.from_bounds([(0, 1)] * variable_count(name, variables, least=count), count)
    reference = np.full(count, {1: 400.0, 3: 1000.0, 6: 10.0, 7: 10.0 * count}.get(number, 2.0))
    function = partial(evaluate, number, count)
    return Problem(name, space, function, reference, partial(front, number, count))


PROBLEMS: dict[str, Factory] = {f"dtlz{n}": partial(_create, n) for n in range(1, 8)}

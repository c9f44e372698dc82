"""The WFG problems (Huband, Hingston, Barone and While 2006), with two objectives.

Four variables set the position on the front, and the others, 20 unless asked, the distance to it.
`evaluate` takes one point (d,), or many (n, d).
"""

from functools import partial

import numpy as np

from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import Array, Space
from phantomfit_optimizer.indicators import front_mask
from phantomfit_optimizer.problem import Factory, Problem, variable_count

K = 4
OPTIMUM = 0.35


def _linear(y: Array) -> Array:
    """Apply the linear shift (s_linear), which maps the optimum to 0."""
    return np.asarray(np.abs(y - OPTIMUM) / np.where(y > OPTIMUM, 1 - OPTIMUM, OPTIMUM))


def _deceptive(y: Array) -> Array:
    """Apply the deceptive shift (s_decept), which has false minima at 0 and 1."""
    a, b, c = OPTIMUM, 0.001, 0.05
    below = np.floor(y - a + b) * (1 - c + (a - b) / b) / (a - b)
    above = np.floor(a + b - y) * (1 - c + (1 - a - b) / b) / (1 - a - b)
    return np.asarray(1 + (np.abs(y - a) - b) * (below + above + 1 / b))


def _multimodal(y: Array, minima: int, hill: float) -> Array:
    """Apply the multimodal shift (s_multi), with these numbers for its minima and hill size."""
    u = _linear(y) / 2
    return np.asarray(
        (1 + np.cos((4 * minima + 2) * np.pi * (0.5 - u)) + 4 * hill * u**2) / (hill + 2)
    )


def _flat(y: Array) -> Array:
    """Apply the flat-region bias (b_flat), which maps 0.75 to 0.85 onto 0.8."""
    return np.asarray(np.interp(y, [0, 0.75, 0.85, 1], [0, 0.8, 0.8, 1]))


def _biased(y: Array, u: Array) -> Array:
    """Apply the parameter-dependent bias (b_param): raise `y` to a power that depends on `u`."""
    a = 0.98 / 49.98
    return np.asarray(y ** (0.02 + 49.98 * (a - (1 - 2 * u) * np.abs(np.floor(0.5 - u) + a))))


def _mean_after(y: Array) -> Array:
    """Compute, for each variable but the last, the mean of those after it."""
    return np.asarray((y[..., :0:-1].cumsum(axis=-1) / np.arange(1, y.shape[-1]))[..., ::-1])


def _entangled(y: Array) -> Array:
    """Apply the non-separable reduction (r_nonsep) to the last axis, to the full degree."""
    size, half = y.shape[-1], -(-y.shape[-1] // 2)
    total = y.sum(axis=-1) + np.abs(y[..., None] - y[..., None, :]).sum(axis=(-2, -1))
    return np.asarray(total / (half * (1 + 2 * size - 2 * half)))


def _reduce(number: int, y: Array) -> tuple[Array, Array]:
    """Transform scaled variables into the position and the distance, each between 0 and 1."""
    if number == 4:
        y = _multimodal(y, 30, 10)
    elif number == 5:
        y = _deceptive(y)
    elif number == 7:
        y[..., :K] = _biased(y[..., :K], _mean_after(y)[..., :K])
    elif number == 8:
        y[..., K:] = _biased(y[..., K:], _mean_after(y[..., ::-1])[..., ::-1][..., K - 1 :])
    elif number == 9:
        y[..., :-1] = _biased(y[..., :-1], _mean_after(y))
        return _entangled(_deceptive(y[..., :K])), _entangled(_multimodal(y[..., K:], 30, 95))
    position, distance = y[..., :K], y[..., K:] if number in (4, 5) else _linear(y[..., K:])
    if number == 1:
        weights = np.arange(1.0, y.shape[-1] + 1)
        return (
            np.average(position**0.02, axis=-1, weights=weights[:K]),
            np.average(_flat(distance) ** 0.02, axis=-1, weights=weights[K:]),
        )
    if number == 6:
        return _entangled(position), _entangled(distance)
    if number in (2, 3):
        first, second = distance[..., ::2], distance[..., 1::2]
        distance = (first + second + 2 * np.abs(first - second)) / 3
    return position.sum(axis=-1) / K, distance.sum(axis=-1) / distance.shape[-1]


def _shape(number: int, t: Array) -> Array:
    """Compute the two objectives at the position `t`, for a distance of 0."""
    if number == 3:
        first, second = t, 1 - t
    elif number > 3:
        first, second = np.sin(t * np.pi / 2), np.cos(t * np.pi / 2)
    elif number == 2:
        first, second = 1 - np.cos(t * np.pi / 2), 1 - t * np.cos(5 * np.pi * t) ** 2
    else:
        first, second = 1 - np.cos(t * np.pi / 2), 1 - t + np.sin(10 * np.pi * t) / (10 * np.pi)
    return np.array([2 * first, 4 * second])


def evaluate(number: int, x: Array) -> Array:
    """Compute the two objectives of the WFG problem with this number, at `x` (d,) or (n, d)."""
    position, distance = _reduce(number, x / np.arange(2, 2 * x.shape[-1] + 1, 2))
    return np.asarray(distance + _shape(number, position)).T


def front(number: int) -> Array:
    """Sample the Pareto front (k, 2) of the WFG problem with this number."""
    f = _shape(number, np.linspace(0, 1, 2000)).T
    return f[front_mask(f)]


def _create(number: int, variables: int | None, objectives: int | None) -> Problem:
    name = f"wfg{number}"
    count = variable_count(name, variables, usual=24, least=K + 1)
    if number in (2, 3) and count % 2:
        raise OptionError(f"{name} needs an even number of variables, not {count}")
    space = Space.from_bounds([(0, 2 * i) for i in range(1, count + 1)], 2)
    return Problem(name, space, partial(evaluate, number), np.full(2, 11.0), partial(front, number))


PROBLEMS: dict[str, Factory] = {f"wfg{n}": partial(_create, n) for n in range(1, 10)}

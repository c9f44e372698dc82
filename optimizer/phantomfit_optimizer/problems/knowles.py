"""The nine problems of Knowles and Hughes (2005), as Knowles (2004) defines them.

Each has a fixed size. The functions of two or three variables also take a stack of points (d, k).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from phantomfit_optimizer.algorithm import Array, Space
from phantomfit_optimizer.indicators import front_mask
from phantomfit_optimizer.problem import Factory, Problem
from phantomfit_optimizer.problems import dtlz

FRONT_POINTS = 1000
COS, SIN = np.cos(np.pi / 12), np.sin(np.pi / 12)


def _kno1_radius(total: Array) -> Array:
    waves = 3 * np.sin(2.5 * total**2) + 3 * np.sin(4 * total) + 5 * np.sin(2 * total + 2)
    return np.asarray(9 - waves)


def _kno1(x: Array) -> Array:
    radius, angle = _kno1_radius(x[0] + x[1]), np.pi / 12 * (x[0] - x[1] + 3)
    return np.array([20 - radius * np.cos(angle), 20 - radius * np.sin(angle)])


def _kno1_set() -> Array:
    """Find, for each difference of the variables, the sum with the largest radius in the box."""
    difference, totals = np.linspace(-3, 3, 2 * FRONT_POINTS + 1), np.linspace(0, 6, 120_001)
    radii = _kno1_radius(totals)
    skips = np.rint(np.abs(difference) / totals[1]).astype(np.intp)
    total = totals[[skip + radii[skip : len(radii) - skip].argmax() for skip in skips]]
    return np.clip(np.array([total + difference, total - difference]) / 2, 0, 3)


def _oka1(x: Array) -> Array:
    along, across = COS * x[0] - SIN * x[1], SIN * x[0] + COS * x[1]
    off = np.cbrt(np.abs(across - 3 * np.cos(along) - 3))
    return np.array([along, np.sqrt(2 * np.pi) - np.sqrt(np.abs(along)) + 2 * off])


def _oka1_set() -> Array:
    along = np.linspace(0, 2 * np.pi, FRONT_POINTS)
    across = 3 * np.cos(along) + 3
    return np.array([COS * along + SIN * across, COS * across - SIN * along])


def _oka2(x: Array) -> Array:
    off = np.cbrt(np.abs(x[1] - 5 * np.cos(x[0]))) + np.cbrt(np.abs(x[2] - 5 * np.sin(x[0])))
    return np.array([x[0], 1 - ((x[0] + np.pi) / (2 * np.pi)) ** 2 + off])


def _oka2_set() -> Array:
    turn = np.linspace(-np.pi, np.pi, FRONT_POINTS)
    return np.array([turn, 5 * np.cos(turn), 5 * np.sin(turn)])


def _vlmop2(x: Array) -> Array:
    return np.array([1 - np.exp(-np.square(x - c).sum(axis=0)) for c in (0.5**0.5, -(0.5**0.5))])


def _vlmop2_set() -> Array:
    return np.tile(np.linspace(-1, 1, FRONT_POINTS) * 0.5**0.5, (2, 1))


def _vlmop3(x: Array) -> Array:
    square = x[0] ** 2 + x[1] ** 2
    bowl = (3 * x[0] - 2 * x[1] + 4) ** 2 / 8 + (x[0] - x[1] + 1) ** 2 / 27 + 15
    return np.array([square / 2 + np.sin(square), bowl, 1 / (square + 1) - 1.1 * np.exp(-square)])


def _vlmop3_set() -> Array:
    """Take each circle's best point inside the box, since only f₂ varies around a circle."""
    angles = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    circle = np.array([np.cos(angles), np.sin(angles)])
    rings = (np.clip(radius * circle, -3, 3) for radius in np.linspace(0, 18**0.5, FRONT_POINTS))
    return np.array([ring[:, _vlmop3(ring)[1].argmin()] for ring in rings]).T


def _dtlz1a(x: Array) -> Array:
    """Evaluate DTLZ1 with a tenth of its frequency."""
    g = 100 * np.sum(1 + (x[1:] - 0.5) ** 2 - np.cos(2 * np.pi * (x[1:] - 0.5)), axis=0)
    return np.asarray((1 + g) / 2 * np.array([x[0], 1 - x[0]]))


def _dtlz1a_set() -> Array:
    return np.vstack([np.linspace(0, 1, FRONT_POINTS), np.full((5, FRONT_POINTS), 0.5)])


def _problem(
    name: str,
    function: Callable[[Array], Array],
    candidates: Callable[[], Array],
    bounds: list[tuple[float, float]],
    reference: list[float],
) -> Problem:
    """Build a problem whose Pareto set is the non-dominated part of `candidates()` (d, k)."""

    def pareto_set() -> Array:
        x = candidates()
        return np.asarray(x.T[front_mask(function(x).T)])

    space = Space.from_bounds(bounds, len(reference))
    return Problem(
        name, space, function, np.array(reference), lambda: function(pareto_set().T).T, pareto_set
    )


def _fixed(problem: Problem, variables: int | None, objectives: int | None) -> Problem:
    """Return a copy of a problem of fixed size, ignoring the sizes that were asked for."""
    return replace(problem)


_OKA1_BOUNDS = [(6 * SIN, 6 * SIN + 2 * np.pi * COS), (-2 * np.pi * SIN, 6 * COS)]
_SUITE = [
    _problem("kno1", _kno1, _kno1_set, [(0, 3)] * 2, [21.0, 21.0]),
    _problem("oka1", _oka1, _oka1_set, _OKA1_BOUNDS, [8.0, 7.0]),
    _problem("oka2", _oka2, _oka2_set, [(-np.pi, np.pi), (-5, 5), (-5, 5)], [4.0, 6.0]),
    _problem("vlmop2", _vlmop2, _vlmop2_set, [(-2, 2)] * 2, [1.0, 1.0]),
    _problem("vlmop3", _vlmop3, _vlmop3_set, [(-3, 3)] * 2, [10.0, 18.0, 0.2]),
    _problem("dtlz1a", _dtlz1a, _dtlz1a_set, [(0, 1)] * 6, [400.0, 400.0]),
    *(replace(dtlz.PROBLEMS[f"dtlz{n}"](8, 3), name=f"dtlz{n}a") for n in (2, 4, 7)),
]
PROBLEMS: dict[str, Factory] = {problem.name: partial(_fixed, problem) for problem in _SUITE}

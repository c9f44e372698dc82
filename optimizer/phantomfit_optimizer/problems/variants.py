"""Problems whose optimum is inside the box, off its centre and, if rotated, askew to its axes.

The optimum of ZDT lies on the bounds, which flatters any method that clips its points.
"""

from functools import partial

import numpy as np

from phantomfit_optimizer.algorithm import Array, Space
from phantomfit_optimizer.problem import Factory, Problem, variable_count
from phantomfit_optimizer.problems import dtlz, unbounded, zdt


def _frame(size: int, rotated: bool) -> tuple[Array, Array]:
    """Return a centre in [0.25, 0.75] and an orthogonal matrix, from formulas that never change."""
    steps = np.arange(1, size + 1)
    centre = 0.25 + 0.5 * (steps * (np.sqrt(5) - 1) / 2 % 1)
    # The discrete cosine transform of type IV is orthogonal, and mixes every axis with every other.
    cosines = np.sqrt(2 / size) * np.cos(np.pi / size * np.outer(steps - 0.5, steps - 0.5))
    return centre, cosines if rotated else np.eye(size)


def _moved_zdt(
    number: int, rotated: bool, variables: int | None, objectives: int | None
) -> Problem:
    """Build a ZDT problem whose optimum is moved inside the box, and optionally rotated.

    g keeps ZDT's constant slope, so it has a kink at the optimum along every axis.
    """
    name = f"zdt{number}-{'rotated' if rotated else 'moved'}"
    count = variable_count(name, variables)
    centre, rotation = _frame(count - 1, rotated)

    def evaluate(x: Array) -> Array:
        g = 1 + 9 * np.abs(rotation @ (x[1:] - centre)).mean()
        return np.array([x[0], zdt.second_objective(number, x[0], g)])

    space = Space.from_bounds([(0, 1)] * count, 2)
    return Problem(name, space, evaluate, np.full(2, 10.0), partial(zdt.front, number))


def _ellipsoids(variables: int | None, objectives: int | None) -> Problem:
    """Build genMED, stretched to a condition number of 100, then rotated and moved."""
    count = variable_count("genmed-rotated", variables)
    centre, rotation = _frame(count, rotated=True)
    stretch = np.geomspace(3, 30, count)[::-1]

    def evaluate(x: Array) -> Array:
        return unbounded.genmed(stretch * (rotation @ (x - centre)))

    space = Space.from_bounds([(0, 1)] * count, 2)
    return Problem("genmed-rotated", space, evaluate, np.full(2, 6.0), unbounded.genmed_front)


def _rotated_dtlz2(variables: int | None, objectives: int | None) -> Problem:
    """Build DTLZ2 with its distance variables moved, rotated and stretched."""
    plain = dtlz.PROBLEMS["dtlz2"](variables, objectives)
    split = plain.space.objectives - 1
    centre, rotation = _frame(plain.space.variables - split, rotated=True)
    # Rotating a sphere would change nothing.
    stretch = np.geomspace(0.5, 2, len(centre))

    def evaluate(x: Array) -> Array:
        return plain.evaluate(
            np.append(x[:split], 0.5 + stretch * (rotation @ (x[split:] - centre)))
        )

    return Problem("dtlz2-rotated", plain.space, evaluate, plain.reference_point, plain.make_front)


def _crashing(variables: int | None, objectives: int | None) -> Problem:
    """Build a moved ZDT1 that crashes in over half of the box.

    It crashes near the optimum, and in a band across the front.
    """
    plain = _moved_zdt(1, False, variable_count("zdt1-crashing", variables, least=3), objectives)
    centre, _ = _frame(plain.space.variables - 1, rotated=False)

    def in_gap(f1: Array) -> Array:
        return np.asarray((f1 > 0.45) & (f1 < 0.55))

    def evaluate(x: Array) -> Array:
        offset = x[1:] - centre
        crashed = in_gap(x[0]) or offset[0] + offset[1] > 0.05 or offset[-1] < -0.3
        return np.full(2, np.nan) if crashed else plain.evaluate(x)

    def front() -> Array:
        whole = zdt.front(1)
        return whole[np.logical_not(in_gap(whole[:, 0]))]

    return Problem("zdt1-crashing", plain.space, evaluate, plain.reference_point, front)


PROBLEMS: dict[str, Factory] = {
    **{f"zdt{n}-moved": partial(_moved_zdt, n, False) for n in (1, 2, 3)},
    **{f"zdt{n}-rotated": partial(_moved_zdt, n, True) for n in (1, 2, 3)},
    "genmed-rotated": _ellipsoids,
    "dtlz2-rotated": _rotated_dtlz2,
    "zdt1-crashing": _crashing,
}

"""Bi-sphere (Maree 2021, 6.1.1): the squared distances to the origin and the first unit vector."""

import numpy as np

from phantomfit_optimizer.algorithm import Array, Space
from phantomfit_optimizer.problem import Factory, Problem, variable_count


def bi_sphere(x: Array) -> Array:
    rest = x[1:] @ x[1:]
    return np.array([x[0] ** 2 + rest, (x[0] - 1) ** 2 + rest])


def _create(variables: int | None, objectives: int | None) -> Problem:
    count = variable_count("bi-sphere", variables, least=1)
    space = Space.from_bounds([(-1e10, 1e10)] * count, 2, [(-5, 5)] * count)
    along = np.linspace(0, 1, 1000)
    return Problem(
        "bi-sphere",
        space,
        bi_sphere,
        np.full(2, 11.0),
        lambda: np.column_stack([along**2, (1 - along) ** 2]),
        lambda: np.outer(along, np.eye(count)[0]),
    )


PROBLEMS: dict[str, Factory] = {"bi-sphere": _create}

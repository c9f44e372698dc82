"""Problems with several equally good answers (Maree 2021, chapters 4 and 5)."""

from functools import partial

import numpy as np

from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import Array, Space
from phantomfit_optimizer.problem import Factory, Problem, variable_count

# For each objective, the two points that it is the distance to (equations 5.1 and 5.2).
MINDIST_CENTRES = {
    2: [[(-2, -1), (2, 1)], [(-2, 1), (2, -1)]],
    3: [[(-4, -4, 0), (2, 2, 0)], [(-2, -4, 0), (4, 2, 0)], [(-3, -2, 1), (3, 4, 1)]],
}
HIMMELBLAU_OPTIMA = [
    (3.0, 2.0),
    (-2.805118086952745, 3.131312518250573),
    (-3.779310253377747, -3.283185991286170),
    (3.584428340330492, -1.848126526964404),
]
TILE = 10.0


def _mindist(centres: Array, x: Array) -> Array:
    """Compute each objective as the distance from `x` to the nearer of its two centres."""
    return np.asarray(np.sqrt(((centres - x) ** 2).sum(axis=2).min(axis=1)))


def _mindist_set(centres: Array) -> Array:
    """Sample the Pareto set: the two segments or triangles that join neighbouring centres."""
    steps = np.linspace(0, 1, 2500 if len(centres) == 2 else 70)
    grid = np.stack(np.meshgrid(*[steps] * (len(centres) - 1)), axis=-1).reshape(
        -1, len(centres) - 1
    )
    grid = grid[grid.sum(axis=1) <= 1 + 1e-12]
    weights = np.column_stack([grid, 1 - grid.sum(axis=1)])
    return np.vstack([weights @ centres[:, side] for side in (0, 1)])


def _create_mindist(variables: int | None, objectives: int | None) -> Problem:
    count = objectives or 2
    if count not in MINDIST_CENTRES:
        raise OptionError(f"mindist has 2 or 3 objectives, not {count}")
    size = variable_count("mindist", variables, least=count)
    centres = np.pad(np.array(MINDIST_CENTRES[count], float), [(0, 0), (0, 0), (0, size - count)])
    function, make_set = partial(_mindist, centres), partial(_mindist_set, centres)
    return Problem(
        "mindist",
        Space.from_bounds([(-4, 4)] * size, count),
        function,
        np.full(count, 11.0),
        lambda: np.array([function(x) for x in np.split(make_set(), 2)[0]]),
        make_set,
    )


def _sym_part(rotation: Array, x: Array) -> Array:
    """Evaluate SYM-PART (Rudolph, Naujoks and Preuss 2007), whose nine tiles are alike.

    Each tile has a Pareto set of length 2.
    """
    a, b = (it - TILE * ((it > TILE / 2) - (it < -TILE / 2)) for it in (rotation @ x).tolist())
    return np.array([(a + 1) ** 2 + b**2, (a - 1) ** 2 + b**2])


def _create_sym_part(number: int, variables: int | None, objectives: int | None) -> Problem:
    angle, along = (number - 1) * np.pi / 4, np.linspace(-1, 1, 556)
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    tiles = [(a, b) for a in (-TILE, 0, TILE) for b in (-TILE, 0, TILE)]
    return Problem(
        f"sym-part{number}",
        Space.from_bounds([(-20, 20)] * 2, 2),
        partial(_sym_part, rotation),
        np.full(2, 11.0),
        lambda: np.column_stack([(along + 1) ** 2, (along - 1) ** 2]),
        lambda: np.array([(a + t, b) for a, b in tiles for t in along]) @ rotation,
    )


def _himmelblau(x: Array) -> Array:
    return np.array([(x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2])


def _create_himmelblau(variables: int | None, objectives: int | None) -> Problem:
    return Problem(
        "himmelblau",
        Space.from_bounds([(-6, 6)] * 2, 1),
        _himmelblau,
        np.full(1, 200.0),
        lambda: np.zeros((1, 1)),
        lambda: np.array(HIMMELBLAU_OPTIMA),
    )


PROBLEMS: dict[str, Factory] = {
    "mindist": _create_mindist,
    "sym-part1": partial(_create_sym_part, 1),
    "sym-part2": partial(_create_sym_part, 2),
    "himmelblau": _create_himmelblau,
}

"""genMED and BD2 (Hoogenboom 2022, 4.1.2), whose bounds are so wide that they never matter."""

from functools import partial

import numpy as np

from phantomfit_optimizer.algorithm import Array, Space
from phantomfit_optimizer.indicators import front_mask
from phantomfit_optimizer.problem import Factory, Problem, variable_count


def _space(name: str, variables: int | None, start: tuple[float, float]) -> Space:
    count = variable_count(name, variables)
    return Space.from_bounds([(-1e10, 1e10)] * count, 2, [start] * count)


def genmed(x: Array) -> Array:
    """Compute half the squared distances from `x` to the first two unit vectors."""
    rest = x[2:] @ x[2:] / 2
    return np.array(
        [((x[0] - 1) ** 2 + x[1] ** 2) / 2 + rest, (x[0] ** 2 + (x[1] - 1) ** 2) / 2 + rest]
    )


def genmed_front() -> Array:
    along = np.linspace(0, 1, 1000)
    return np.column_stack([along**2, (1 - along) ** 2])


def _create_genmed(
    name: str,
    start: tuple[float, float],
    reference: float,
    variables: int | None,
    objectives: int | None,
) -> Problem:
    return Problem(
        name, _space(name, variables, start), genmed, np.full(2, reference), genmed_front
    )


def _bd2(x: Array) -> Array:
    """Evaluate the sphere function and Rosenbrock's function, each as a mean of its terms."""
    return np.array([np.mean(x**2), np.mean(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)])


def _bd2_front(variables: int) -> Array:
    """Trace the front, which has no closed form, by minimizing f₂ on spheres of growing radius."""
    from scipy.optimize import minimize, rosen, rosen_der

    def on_sphere(direction: Array, radius: float) -> tuple[float, Array]:
        length = np.linalg.norm(direction)
        unit = direction / length
        slope = rosen_der(radius * unit)
        return rosen(radius * unit), radius / length * (slope - (slope @ unit) * unit)

    direction = np.ones(variables)
    points = [np.zeros(variables)]
    for radius in np.sqrt(variables * np.linspace(0, 1, 250)[1:]):
        direction = minimize(on_sphere, direction, args=(radius,), jac=True, method="L-BFGS-B").x
        direction *= radius / np.linalg.norm(direction)
        points.append(direction.copy())
    f = np.array([_bd2(point) for point in points])
    return f[front_mask(f)]


def _create_bd2(variables: int | None, objectives: int | None) -> Problem:
    space = _space("bd2", variables, (-10, 10))
    return Problem("bd2", space, _bd2, np.full(2, 40.0), partial(_bd2_front, space.variables))


PROBLEMS: dict[str, Factory] = {
    "genmed": partial(_create_genmed, "genmed", (-10, 10), 6.0),
    "genmed-far": partial(_create_genmed, "genmed-far", (5, 10), 30.0),
    "bd2": _create_bd2,
}

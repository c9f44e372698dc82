"""Climbs a smooth function from many starts at once, by BFGS within a box."""

from collections.abc import Callable

import numpy as np

from phantomfit_optimizer.algorithm import Array

FIRST_STEP, LONGEST_STEP = 0.1, 0.7  # In widths of the box.
CUT, GROWTH = 0.25, 3.0  # Factors of a step's length, after a failure and a success.


def climb(
    function: Callable[[Array], tuple[Array, Array]],
    x: Array,
    lower: Array,
    upper: Array,
    steps: int,
    width: float = 1.0,
) -> tuple[Array, Array]:
    """Climb from each of `x` (p, d), and return the points reached and their values (p,).

    `function` gives values (p,) and gradients (p, d), and is called `steps` + 1 times. The bounds
    are (d,), or (p, d) to give each point its own. A step that fails is not taken, but still
    updates the estimate of the curvature.
    """
    value, slope = function(x)
    first = FIRST_STEP * width / (np.linalg.norm(slope, axis=1) + 1e-30)
    inverse = first[:, None, None] * np.eye(x.shape[1])
    reach = np.full(len(x), FIRST_STEP * width)
    for _ in range(steps):
        free = ~(((x <= lower) & (slope <= 0)) | ((x >= upper) & (slope >= 0)))
        step = (inverse @ (slope * free)[:, :, None])[:, :, 0] * free
        length = np.sqrt((step * step).sum(axis=1)) + 1e-30
        moved = np.clip(x + step * np.minimum(reach / length, 1)[:, None], lower, upper)
        new_value, new_slope = function(moved)
        better = new_value > value

        s, y = moved - x, (slope - new_slope) * free
        bend = (s * y).sum(axis=1)
        curved = bend > 1e-12
        rho = (curved / np.where(curved, bend, 1))[:, None]
        hy = (inverse @ y[:, :, None])[:, :, 0]
        u = rho * (s * (1 + rho * (y * hy).sum(axis=1, keepdims=True)) / 2 - hy)
        update = u[:, :, None] * s[:, None, :]
        inverse += update + update.swapaxes(1, 2)
        inverse[better & ~curved] *= GROWTH

        taken = np.minimum(length, reach)
        reach = np.where(better, np.maximum(reach, GROWTH * taken), CUT * taken)
        reach = np.minimum(reach, LONGEST_STEP * width)
        x, value = np.where(better[:, None], moved, x), np.where(better, new_value, value)
        slope = np.where(better[:, None], new_slope, slope)
    return x, value

"""Makes a search's initial design, and fills batches without proposing a point twice."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice, product

import numpy as np

from phantomfit_optimizer.algorithm import LOG_OFFSET, Array, History, Space, log_coordinates

MOST_MISSES = 20  # After this many draws repeat known points, the points left are listed.


def latin_hypercube(count: int, variables: int, rng: np.random.Generator) -> Array:
    """Draw points (count, variables) in the unit cube, one in each slice of every axis."""
    slices = rng.permuted(np.tile(np.arange(count), (variables, 1)), axis=1).T
    return np.ascontiguousarray((slices + rng.random((count, variables))) / count)


def initial_design(space: Space, count: int, seed: int) -> Array:
    """Draw a Latin hypercube in the initial box. One seed gives every algorithm the same one."""
    return spread(space, latin_hypercube(count, space.variables, np.random.default_rng(seed)))


def spread(space: Space, unit: Array) -> Array:
    """Map points from the unit cube to valid points in the initial box.

    The two end values of a linear integer or a category are as likely as the others.
    """
    if not space.kinds:
        return space.from_unit(unit)
    low, high = space.initial_lower, space.initial_upper
    counted = np.isin(space.kinds, ("integer", "categorical"))
    x = np.where(counted, low - 0.5 + unit * (high - low + 1), space.from_unit(unit))
    return space.rounded(np.clip(x, low, high))


def batch_generator(seed: int, history: History) -> np.random.Generator:
    """Create the random generator for the next batch, which is the same after a resume."""
    return np.random.default_rng([seed, len(history), 1])


def point_key(point: Array) -> bytes:
    """Make a hashable key that is equal for equal points. Adding zero turns −0.0 into 0.0."""
    return (point + 0.0).tobytes()


def unseen(points: Array, known: Array) -> Array:
    """Return the rows of `points` that are not in `known`, each once and in order."""
    # Only rows that share a first coordinate can be equal, which spares hashing a long history.
    seen = {point_key(row) for row in known[np.isin(known[:, 0], points[:, 0])]}
    keep = []
    for index, point in enumerate(points):
        if (key := point_key(point)) not in seen:
            seen.add(key)
            keep.append(index)
    return points[keep]


@contextmanager
def random_if_no_model_fits() -> Iterator[None]:
    """Log and suppress a failed model fit, so that `fill_batch` makes the batch random.

    An error would recur at each resume, and so end the study.
    """
    try:
        yield
    except np.linalg.LinAlgError as error:
        logging.getLogger(__name__).warning("This batch is random, because %s.", error)


def fill_batch(
    points: Array, count: int, space: Space, history: History, rng: np.random.Generator
) -> Array:
    """Return `count` new points: those of `points` first, then random ones in the initial box.

    There are fewer only if all variables are discrete, and no more points are left.
    """
    return new_points(points, count, space, history.x, rng)


def new_points(
    points: Array, count: int, space: Space, known: Array, rng: np.random.Generator
) -> Array:
    """Do as `fill_batch` does, but avoid the points `known` (n, d) rather than a history."""
    batch, misses = unseen(space.rounded(points), known)[:count], 0
    while (missing := count - len(batch)) and misses < MOST_MISSES:
        extra = spread(space, latin_hypercube(missing, space.variables, rng))
        batch = unseen(np.vstack([batch, extra]), known)
        misses += bool(space.discrete.all()) and len(batch) < count
    if missing:
        # Of this many different points, enough are new.
        listed = _first_points(space, len(known) + 2 * count)
        batch = unseen(np.vstack([batch, rng.permutation(listed)]), known)[:count]
    return batch


def _first_points(space: Space, count: int) -> Array:
    """List at most `count` different points of a space whose variables are all discrete."""
    axes = []
    for kind, *ends in zip(space.kinds, space.lower, space.upper, strict=True):
        low, high = (
            np.rint(np.exp(np.subtract(ends, LOG_OFFSET))) if kind == "log-integer" else ends
        )
        values = low + np.arange(min(high - low + 1, count))
        axes.append(log_coordinates(values) if kind == "log-integer" else values)
    return np.array(list(islice(product(*axes), count)))

"""Where a search starts, and how it avoids proposing a point twice."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from phantomfit_optimizer.algorithm import Array, History, Space


def latin_hypercube(count: int, variables: int, rng: np.random.Generator) -> Array:
    """(count, variables) in the unit cube, one point in each of `count` slices of an axis."""
    slices = rng.permuted(np.tile(np.arange(count), (variables, 1)), axis=1).T
    return np.ascontiguousarray((slices + rng.random((count, variables))) / count)


def initial_design(space: Space, count: int, seed: int) -> Array:
    """A Latin hypercube in the initial box; the same for every algorithm with this seed."""
    return space.from_unit(latin_hypercube(count, space.variables, np.random.default_rng(seed)))


def batch_generator(seed: int, history: History) -> np.random.Generator:
    """Random numbers for the next batch, which are the same after a resume."""
    return np.random.default_rng([seed, len(history), 1])


def point_key(point: Array) -> bytes:
    """Equal for equal points. Adding zero turns −0.0 into 0.0."""
    return (point + 0.0).tobytes()


def unseen(points: Array, known: Array) -> Array:
    """The rows of `points` that are not in `known`, each once and in order."""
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
    """Leave the batch to `fill_batch`. An error would recur at each resume, and end the study."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        logging.getLogger(__name__).warning("This batch is random, because %s.", error)


def fill_batch(
    points: Array, count: int, space: Space, history: History, rng: np.random.Generator
) -> Array:
    """Exactly `count` new points: those of `points` first, then random ones in the initial box."""
    batch = unseen(points, history.x)[:count]
    while len(batch) < count:
        extra = space.from_unit(latin_hypercube(count - len(batch), space.variables, rng))
        batch = unseen(np.vstack([batch, extra]), history.x)
    return batch

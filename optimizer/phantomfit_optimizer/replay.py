"""Runs a population method, written as a generator, behind the `Algorithm` interface.

    def search(rng):
        x = rng.uniform(space.initial_lower, space.initial_upper, (50, space.variables))
        while True:
            f = yield x
            x = next_generation(x, f, rng)

    algorithm = Replay(space, seed, search)

The generator yields points (k, d) and receives their objectives (k, m), with +inf in the row of an
infeasible point. It takes all its randomness from `rng`, and must not depend on the budget: a
study whose budget grows then replays the same points and carries on. Points are clipped to the
bounds and rounded, and one that the history already holds is answered from it at no cost. A search
that returns, or that finds nothing new any more, starts again with fresh random numbers. Points
that it never asked for do not affect it.
"""

from collections.abc import Callable, Generator

import numpy as np

from phantomfit_optimizer.algorithm import Array, History, Space
from phantomfit_optimizer.design import new_points, point_key

Search = Generator[Array, Array, None]

# A search has converged when this many yields in a row hold only points that it has had before.
STALL_LIMIT = 1000


class Replay:
    """An algorithm that feeds a history's results to a search generator.

    It keeps the generator alive between calls, so a call costs no more as the history grows.
    """

    def __init__(
        self, space: Space, seed: int, search: Callable[[np.random.Generator], Search]
    ) -> None:
        self._space = space
        self._seed = seed
        self._search = search
        self._reset()

    def propose(self, history: History, count: int) -> Array:
        try:
            self._catch_up(history)
            return self._advance(history, count)
        except BaseException:
            # An interrupted generator cannot be resumed.
            self._reset()
            raise

    def _reset(self) -> None:
        self._seen: History | None = None
        self._rows: dict[bytes, int] = {}
        self._asked: set[bytes] = set()
        self._generations = self._restarts()
        self._points = np.empty((0, self._space.variables))
        self._keys: list[bytes] = []
        self._answered = 0

    def _catch_up(self, history: History) -> None:
        """Index the history's new rows, or start over if it does not extend the last one seen."""
        if self._seen is not None and not _extends(history, self._seen):
            self._reset()
        for row in range(0 if self._seen is None else len(self._seen), len(history)):
            self._rows.setdefault(point_key(history.x[row]), row)
        if history.x.flags.writeable or history.f.flags.writeable:
            history = History(
                history.x.copy(), history.f.copy(), history.evaluated.copy(), history.pending.copy()
            )
        self._seen = history

    def _advance(self, history: History, count: int) -> Array:
        """Feed known results to the search, and return up to `count` points that it still needs."""
        if not self._keys:
            self._take(next(self._generations))
        while True:
            missing: dict[bytes, int] = {}
            for index in range(self._answered, len(self._keys)):
                if len(missing) >= count:
                    break
                row = self._rows.get(self._keys[index])
                if row is None:
                    missing.setdefault(self._keys[index], index)
                elif index == self._answered and not history.pending[row]:
                    self._answered += 1
            if self._answered < len(self._keys) or not self._keys:
                return self._points[list(missing.values())]
            rows = [self._rows[key] for key in self._keys]
            f = np.where(history.evaluated[rows, None], history.f[rows], np.inf)
            self._take(self._generations.send(f))

    def _take(self, points: Array) -> None:
        """Make these points the generation that is waiting for results."""
        self._points = points
        self._keys = [point_key(point) for point in points]
        self._answered = 0

    def _restarts(self) -> Search:
        """Run the search again and again, yielding generations of clipped and rounded points.

        A generation is empty only when no point is left.
        """
        space = self._space
        restart = 0
        while True:
            rng = np.random.default_rng([self._seed, restart])
            search = self._search(rng)
            before = len(self._asked)
            stalled = 0
            points = next(search, None)
            # A search whose numbers have overflowed is as finished as one that has converged.
            while points is not None and stalled < STALL_LIMIT and not np.isnan(points).any():
                points = np.clip(points, space.lower, space.upper).reshape(-1, space.variables)
                points = space.rounded(points)
                known = len(self._asked)
                self._asked.update(map(point_key, points))
                stalled = stalled + 1 if len(self._asked) == known else 0
                f = (yield points) if len(points) else np.empty((0, space.objectives))
                try:
                    points = search.send(f)
                except StopIteration:
                    break
            if len(self._asked) == before:
                asked = np.frombuffer(b"".join(self._asked)).reshape(-1, space.variables)
                yield new_points(asked[:0], 1, space, asked, rng)
            restart += 1


def _extends(history: History, earlier: History) -> bool:
    """Tell whether `history` only adds rows to `earlier` and settles its pending ones."""
    size = len(earlier)
    if len(history) < size:
        return False
    if _same_buffer(history.x, earlier.x) and _same_buffer(history.f, earlier.f):
        return True
    settled = ~earlier.pending
    return (
        np.array_equal(history.x[:size], earlier.x)
        and not history.pending[:size][settled].any()
        and np.array_equal(history.f[:size][settled], earlier.f[settled], equal_nan=True)
    )


def _same_buffer(a: Array, b: Array) -> bool:
    """Tell whether `a` is a read-only view of the same memory as `b`.

    By handing out such views, the owner promises that it only ever appends.
    """
    return not a.flags.writeable and a.ctypes.data == b.ctypes.data and a.strides == b.strides

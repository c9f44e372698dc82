"""A history that grows in memory, for running an algorithm in one process."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from phantomfit_optimizer.algorithm import Array, History, Space


class Record:
    """A growing history, in which appending and viewing take amortized constant time."""

    def __init__(self, space: Space) -> None:
        self._size, self._space = 0, space
        self._x = np.empty((0, space.variables))
        self._f = np.empty((0, space.objectives))
        self._outputs = np.empty((0, space.objectives + space.constraints))
        self._evaluated = np.empty(0, dtype=np.bool_)
        self._pending = np.empty(0, dtype=np.bool_)

    def __len__(self) -> int:
        return self._size

    def append(self, x: Array, outputs: ArrayLike) -> None:
        """Add a point (d,), with its objectives and then its constraints.

        It is infeasible unless all of them are finite, and no constraint is above 0.
        """
        row, objectives = self._size, self._space.objectives
        if row == len(self._x):
            self._x, self._f, self._outputs, self._evaluated, self._pending = map(
                _doubled, (self._x, self._f, self._outputs, self._evaluated, self._pending)
            )
        returned = np.isfinite(outputs).all()
        self._x[row], self._outputs[row] = x, outputs if returned else np.nan
        self._evaluated[row] = feasible = returned and (self._outputs[row, objectives:] <= 0).all()
        self._f[row] = self._outputs[row, :objectives] if feasible else np.nan
        self._size += 1

    @property
    def history(self) -> History:
        """The history as read-only views, which later appends do not change."""
        views: list[NDArray[Any]] = [self._x, self._f, self._evaluated, self._pending]
        views = [array[: self._size] for array in (*views, self._outputs)]
        for view in views:
            view.flags.writeable = False
        return History(*views)


def _doubled(array: NDArray[Any]) -> NDArray[Any]:
    """Pad an array with zeros to twice its rows, adding at least 1024."""
    room = np.zeros((max(len(array), 1024), *array.shape[1:]), dtype=array.dtype)
    return np.concatenate([array, room])

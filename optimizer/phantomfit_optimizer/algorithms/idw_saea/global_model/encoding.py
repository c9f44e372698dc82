"""The coordinates in which the global models are fitted and searched."""

import copy

import numpy as np

from phantomfit_optimizer.algorithm import Array, Space

UNIFORM_SPREAD = 12**-0.5  # The deviation of uniform samples in a box of width 1.
LEAST_WIDTH = 1e-6


class Encoding:
    """Coordinates in which the samples fill about [−1, 1], and each choice has a column.

    A categorical variable is one-hot encoded, so no two choices are nearer than others. For each of
    the e columns, `variable` (e,) holds the index of its variable, and the masks `discrete` and
    `categorical` (e,) give its kind. Until `around` is called, the initial box is the unit cube.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        kinds = np.array(space.kinds or ("real",) * space.variables)
        self._choosing = np.flatnonzero(kinds == "categorical")
        widths = np.where(kinds == "categorical", space.upper + 1, 1).astype(np.intp)
        self.variable = np.repeat(np.arange(space.variables), widths)
        self._first = np.cumsum(widths) - widths
        self.discrete = space.discrete[self.variable]
        self.categorical = np.isin(self.variable, self._choosing)
        self._centre, self._half = np.zeros(len(self.variable)), np.ones(len(self.variable))

    def around(self, samples: Array, *, may_shrink: bool) -> "Encoding":
        """Return an encoding centred on `samples` (n, e), and scaled to their spread.

        The samples are given in the coordinates of the unit cube.
        """
        plain = samples[:, ~self.categorical]
        spread = np.sqrt(plain.var(axis=0).mean()) / UNIFORM_SPREAD if plain.size else 1
        width = max(spread, LEAST_WIDTH) if may_shrink else max(spread / 2, 1)
        moved = copy.copy(self)
        moved._centre, moved._half = samples.mean(axis=0), np.where(self.categorical, 1, width) / 2
        return moved

    def bounds(self, around: Array, reach: float) -> tuple[Array, Array]:
        """Return a box that holds the initial box and all within `reach` of `around` (k, e).

        It is given as its lower and upper corner (e,), and is clipped to the space's bounds.
        """
        space = self._space
        low, high = (space.to_unit(it)[self.variable] for it in (space.lower, space.upper))
        lower = np.minimum(around.min(axis=0) - reach, self._local(0.0))
        upper = np.maximum(around.max(axis=0) + reach, self._local(1.0))
        return (
            np.maximum(lower, self._local(np.where(self.categorical, 0, low))),
            np.minimum(upper, self._local(np.where(self.categorical, 1, high))),
        )

    def encode(self, x: Array) -> Array:
        """Convert points (n, d) in the space's own coordinates to encoded ones (n, e)."""
        choice = np.arange(len(self.variable)) - self._first[self.variable]
        chosen, unit = x[:, self.variable] == choice, self._space.to_unit(x)[:, self.variable]
        return self._local(np.where(self.categorical, chosen, unit))

    def decode(self, z: Array) -> Array:
        """Convert encoded points (n, e) to the nearest valid points (n, d) of the space."""
        unit = (self._centre + self._half * z).round(14)  # So that a bound is met exactly.
        x = self._space.from_unit(unit[:, self._first])
        for column in self._choosing:
            x[:, column] = unit[:, self.variable == column].argmax(axis=1)
        return self._space.rounded(x)

    def snapped(self, z: Array) -> Array:
        """Round the discrete columns of encoded points `z` (n, e) to valid values."""
        if not self.discrete.any():
            return z
        return np.where(self.discrete, self.encode(self.decode(z)), z)

    def _local(self, unit: Array | float) -> Array:
        return np.asarray((unit - self._centre) / self._half)

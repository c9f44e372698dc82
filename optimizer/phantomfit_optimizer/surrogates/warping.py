"""Rising transforms of an output, under which a Gaussian process may suit it better.

With u the output scaled to [0, 1], a transform is ((u + δ)^λ − 1) / λ (Box and Cox 1964). λ = 1
changes nothing, 0 takes the logarithm of a skewed output, and 2 turns a cone into a bowl. Mirrored,
it acts from the top, and opens up a plateau of bad values.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import boxcox

from phantomfit_optimizer.algorithm import Array

POWER_RANGE = (-0.5, 3.0)
MOST_SHIFT = 10.0
LEAST_SHIFT_SHARE = 0.03  # The least δ, as a share of the way from the end to the values near it.
RESOLUTION = 1e-14  # In ranges of the values. Any closer to the end differ from it by rounding.
INNER = 0.5
PIECES = 4  # The number of linear pieces of a `Scale` between two observed values.
FAR = 1e6  # In ranges of the values: where a `Scale` ends.


@dataclass(frozen=True)
class Scale:
    """One transform as a table, which goes on in a straight line beyond the values seen."""

    raw: Array
    warped: Array

    def forward(self, raw: Array | float) -> Array:
        """Transform raw values to the model's scale."""
        return np.asarray(np.interp(raw, self.raw, self.warped))

    def back(self, warped: Array) -> Array:
        """Transform values on the model's scale back to raw ones."""
        return np.asarray(np.interp(warped, self.warped, self.raw))


class Warping:
    """The transforms of `y` (n,), which must not be constant. A shape is (log δ, λ)."""

    def __init__(self, y: Array, *, mirrored: bool) -> None:
        self._sign = -1.0 if mirrored else 1.0
        self._end, self._range = float(y.max() if mirrored else y.min()), float(np.ptp(y))
        self._y, self._u = y, self._unit(y)
        distinct = np.unique(self._u[self._u > RESOLUTION])
        gap = distinct[min(max(1, len(distinct) // 10), len(distinct) - 1)]
        least = LEAST_SHIFT_SHARE * gap
        # The slope at the very end would let the likelihood grow without limit as δ nears 0.
        self._inner = np.maximum(self._u, distinct[0] * INNER)
        self.bounds = [(float(np.log(least)), float(np.log(MOST_SHIFT))), POWER_RANGE]
        self.logarithm = np.array([np.log(gap), 0.0])
        """A shape to start from for a skewed output."""

    def apply(self, shapes: Array) -> tuple[Array, Array]:
        """Transform y by each of `shapes` (k, 2).

        It returns the standardized values w (k, n), and the log Jacobians Σ log dw/dy (k,).
        """
        shift, power = np.exp(shapes[:, :1]), shapes[:, 1:]
        w = boxcox(self._u + shift, power)
        w -= w.sum(axis=1, keepdims=True) / len(self._u)
        deviation = np.sqrt((w * w).sum(axis=1, keepdims=True) / len(self._u))
        slopes = (power - 1) * np.log(self._inner + shift) - np.log(deviation * self._range)
        return w * (self._sign / deviation), slopes.sum(axis=1)

    def scale(self, shape: Array) -> Scale:
        """Tabulate the transform with this shape as a `Scale`."""
        values = np.unique(self._y)
        if values[0] < 0 < values[-1]:  # The limit of a constraint must be exact.
            values = np.unique(np.append(values, 0.0))
        places = np.arange(PIECES * (len(values) - 1) + 1) / PIECES
        raw = np.interp(places, np.arange(len(values)), values)
        shift, power = np.exp(shape[0]), shape[1]
        known = boxcox(self._u + shift, power)
        warped = self._sign * (boxcox(self._unit(raw) + shift, power) - known.mean()) / known.std()
        rising = np.append(True, (np.diff(raw) > 0) & (np.diff(warped) > 0))
        raw, warped = raw[rising], warped[rising]
        # Where the transform is flat at an end, its tangent would promise huge changes beyond it.
        slopes = np.maximum(np.diff(warped) / np.diff(raw), np.ptp(warped) / self._range)
        far = FAR * self._range
        return Scale(
            np.concatenate([[raw[0] - far], raw, [raw[-1] + far]]),
            np.concatenate(
                [[warped[0] - far * slopes[0]], warped, [warped[-1] + far * slopes[-1]]]
            ),
        )

    def _unit(self, y: Array) -> Array:
        return np.maximum(self._sign * (y - self._end) / self._range, 0)

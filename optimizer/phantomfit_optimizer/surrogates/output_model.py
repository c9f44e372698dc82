"""Fits a Gaussian process to one output, choosing its transform and its outliers from the data.

Every choice is scored by the same measure: the density that it gives to the values as they were
returned, times the priors below.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from phantomfit_optimizer.algorithm import Array, Mask
from phantomfit_optimizer.surrogates.gaussian_process import NOISE, VARIANCES, GaussianProcess
from phantomfit_optimizer.surrogates.warping import Scale, Warping

# These are the centres and standard deviations of normal priors on the settings' logarithms. The
# variances are in the order of `a` in `gaussian_process`.
TREND_DEVIATION = 1.5
METRIC, METRIC_DEVIATION = 6.0, 2.0  # The centre is this over d.
VARIANCE_CENTRES = (1.0, 0.3, 1.0, 0.3, 0.5, 1e-5, 1e-5)
VARIANCE_DEVIATIONS = (2.0, 3.0, 3.0, 3.0, 3.0, 4.0, 4.0)
SHIFT_DEVIATION, POWER_DEVIATION = 4.0, 0.7
LEAST_VARIANCE, MOST_VARIANCE = 1e-9, 1e5
SCOUTING, STEPS = 10, 60  # Evaluations of the likelihood for each start, and for the best of them.
NUDGE = 1e-6  # The finite-difference step for the gradient in a transform's shape.

OUTLIER_CHANCE = 0.02
SUSPECT_ERROR, SUSPECT_VALUE = 2.5, 4.0  # In deviations: of a prediction, and of the values.
MOST_OUTLIERS = 0.3
LEAST_FOR_OUTLIERS = 8
OUTLIER_ROUNDS = 3


@dataclass(frozen=True)
class OutputModel:
    """A Gaussian `process` of one output, which predicts on the transformed `scale`.

    It was fitted to the rows that `kept` marks. The others are taken to be outliers.
    """

    process: GaussianProcess
    scale: Scale
    kept: Mask
    loss: float
    parameters: Array
    mirrored: bool


def fit_output(
    z: Array, y: Array, without: Collection[str] = (), trusted: Mask | bool = False
) -> OutputModel:
    """Fit a model of `y` (n,) at `z` (n, d), choosing its transform and its outliers.

    `y` must not be constant. `without` may name "transforms" and "outliers". Rows that are
    `trusted` are never left out.
    """
    fitter = _Fitter(z, y, warped="transforms" not in without)
    best = model = fitter.fit(np.ones(len(y), dtype=np.bool_))
    if "outliers" in without or len(y) < LEAST_FOR_OUTLIERS:
        return best
    kept = ~fitter.suspects(model) | trusted
    for _ in range(OUTLIER_ROUNDS):
        if (kept == model.kept).all() or kept.all() or not np.ptp(y[kept]):
            break
        model = fitter.fit(kept, None if model.kept.all() else model)
        best = min(best, model, key=lambda it: it.loss)
        kept = fitter.plausible(model) | trusted
    return best


def fit_labels(z: Array, labels: Mask, least_noise: float) -> OutputModel:
    """Fit a Gaussian process to boolean labels (n,), as a regression on +1 and −1."""
    fitter = _Fitter(z, np.where(labels, 1.0, -1.0), warped=False, least_noise=least_noise)
    return fitter.fit(np.ones(len(z), dtype=np.bool_))


class _Fitter:
    """Fits models of one output to subsets of its rows, and judges which rows are outliers."""

    def __init__(
        self, z: Array, y: Array, *, warped: bool, least_noise: float = LEAST_VARIANCE
    ) -> None:
        self._z, self._y, self._warped = z, y, warped
        d = z.shape[1]
        self._centres = np.append(np.log([*[1] * d, *[METRIC / d] * d, *VARIANCE_CENTRES]), (0, 1))
        deviations = [*[TREND_DEVIATION] * d, *[METRIC_DEVIATION] * d, *VARIANCE_DEVIATIONS]
        self._deviations = np.array([*deviations, SHIFT_DEVIATION, POWER_DEVIATION])
        self._bounds = np.log([(LEAST_VARIANCE, MOST_VARIANCE)] * (2 * d + VARIANCES))
        self._bounds[NOISE, 0] = np.log(least_noise)
        # An outlier may be of any size: its distance from the median is about uniform in logarithm.
        self._away = np.abs(y - np.median(y))
        self._spread = float(np.median(self._away[self._away > 0]))
        self._wild = np.log(OUTLIER_CHANCE / 10 / (self._away + self._spread))

    def fit(self, kept: Mask, earlier: OutputModel | None = None) -> OutputModel:
        """Fit the `kept` rows, starting from an `earlier` model or the best of a few short fits."""
        if earlier:
            return self._descend(kept, earlier.parameters, earlier.mirrored, STEPS)
        starts = [(self._centres, False)]
        for mirrored in (False, True) if self._warped else ():
            shape = Warping(self._y[kept], mirrored=mirrored).logarithm
            starts.append((np.append(self._centres[:-2], shape), mirrored))
        scouts = (self._descend(kept, *start, SCOUTING) for start in starts)
        return self.fit(kept, min(scouts, key=lambda it: it.loss))

    def suspects(self, model: OutputModel) -> Mask:
        """Mark the possible outliers (n,).

        The test is generous, since outliers hide each other from a model that was fitted to them.
        """
        error, deviation = model.process.left_out()
        size = np.maximum(
            np.abs(error) / deviation / SUSPECT_ERROR, self._away / self._spread / SUSPECT_VALUE
        )
        return np.asarray(size > max(1, np.quantile(size, 1 - MOST_OUTLIERS)))

    def plausible(self, model: OutputModel) -> Mask:
        """Mark the rows that the others predict better than the outliers' distribution does."""
        y, kept, scale = self._y, model.kept, model.scale
        prediction = model.process.predict(self._z)
        error = scale.forward(y) - prediction.mean
        deviation = np.sqrt(prediction.deviation**2 + np.median(model.process.noise))
        error[kept], deviation[kept] = model.process.left_out()
        piece = np.clip(np.searchsorted(scale.raw, y) - 1, 0, len(scale.raw) - 2)
        slope = (np.diff(scale.warped) / np.diff(scale.raw))[piece]
        odds = np.log(slope / deviation / np.sqrt(2 * np.pi)) - (error / deviation) ** 2 / 2
        odds -= self._wild
        odds[np.abs(error) < SUSPECT_ERROR * deviation] = np.inf
        return np.asarray((odds > 0) | (odds >= np.sort(odds)[int(MOST_OUTLIERS * len(y))]))

    def _descend(self, kept: Mask, start: Array, mirrored: bool, steps: int) -> OutputModel:
        """Minimize the negative log posterior over the settings and the transform's shape."""
        z, warping = self._z[kept], Warping(self._y[kept], mirrored=mirrored)
        nudges = np.array([[0, 0], [NUDGE, 0], [0, NUDGE]])
        bounds = np.vstack([self._bounds, warping.bounds if self._warped else [(0, 0), (1, 1)]])
        # In units of the priors the loss is about as curved in every direction.
        unit = self._deviations / np.sqrt(len(z)) * 2
        best: list[tuple[float, Array, GaussianProcess]] = []

        def loss(scaled: Array) -> tuple[float, Array]:
            parameters = scaled * unit
            values, stretch = warping.apply(parameters[-2:] + nudges)
            process = GaussianProcess(z, values[0], parameters[:-2])
            value, by_settings, by_values = process.loss()
            by_shape = ((values[1:] - values[0]) @ by_values - stretch[1:] + stretch[0]) / NUDGE
            away = (parameters - self._centres) / self._deviations
            value += away @ away / 2 - stretch[0]
            if not best or value < best[0][0]:
                best[:] = [(value, parameters, process)]
            return value, (np.append(by_settings, by_shape) + away / self._deviations) * unit

        limits = {"maxfun": steps, "ftol": 1e-4, "maxls": 6}
        first, box = np.clip(start, *bounds.T) / unit, bounds / unit[:, None]
        minimize(loss, first, jac=True, method="L-BFGS-B", bounds=box, options=limits)
        value, parameters, process = best[0]
        value -= self._wild[~kept].sum()
        return OutputModel(
            process, warping.scale(parameters[-2:]), kept, value, parameters, mirrored
        )

"""Ordinary kriging (Jones, Schonlau and Welch 1998), and the expected improvement.

The correlation is Matérn 5/2 with a scale for each variable. Unlike the Gaussian one of DACE it
copes with kinks, and with a nugget it stays well conditioned when points crowd together.
Coordinates should be about those of the unit cube.
"""

import copy

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.special import erfcx

from phantomfit_optimizer.algorithm import Array
from phantomfit_optimizer.surrogates.linear_algebra import cholesky

# The nugget is the variance of the noise, as a share of the process's. It is fitted because a Dice
# score is counted in voxels, and its floor bounds the condition number by n × 1e9.
NUGGET_RANGE = (1e-9, 1.0)
FIRST_NUGGET = 1e-4
# θ weighs a variable's squared difference. A wide prior on log θ steadies a fit to few points.
THETA_RANGE = (1e-6, 1e4)
PRIOR_DEVIATION = 3.0
LIKELIHOOD_EVALUATIONS = 20


class Kriging:
    """A model of `y` (n,) at `x` (n, d), fitted by maximum likelihood.

    It sees only the variables that `relevant` (d,) marks, by default all.
    """

    def __init__(self, x: Array, y: Array, relevant: NDArray[np.bool_] | None = None) -> None:
        self._columns = slice(None) if relevant is None else np.flatnonzero(relevant)
        self._origin = x.mean(axis=0)
        self._offset, self._unit = float(y.mean()), float(y.std())
        centred = (x - self._origin)[:, self._columns]
        standard = (y - self._offset) / (self._unit or 1.0)
        logs = _most_likely(centred, standard)
        self._scales = np.exp(logs[:-1] / 2)
        self._z = centred * self._scales
        self._nuggets = np.full(len(y), np.exp(logs[-1]))
        self._whiten = _inverse_factor(_distances(self._z, self._z), self._nuggets)
        self._trend, self._weights, self._variance = _least_squares(self._whiten, standard)
        # Leaving out point i changes its prediction by αᵢ / (R⁻¹)ᵢᵢ (Rasmussen and Williams, 5.12).
        left_out = self._weights / np.square(self._whiten).sum(axis=0)
        self.unexplained = float(np.square(left_out).mean())
        """The share of the variance of `y` that leave-one-out predictions miss."""

    def mean(self, x: Array) -> Array:
        """Predict the values (k,) at `x` (k, d)."""
        return self._mean(self._correlations(x))

    def predict(self, x: Array) -> tuple[Array, Array]:
        """Predict the values (k,) at `x` (k, d), and their standard deviations, which are > 0."""
        correlations = self._correlations(x)
        white, ones = correlations @ self._whiten.T, self._whiten.sum(axis=1)
        share = 1 - np.einsum("ij,ij->i", white, white) + (1 - white @ ones) ** 2 / (ones @ ones)
        deviation = self._unit * np.sqrt(self._variance * np.maximum(share, 0))
        return self._mean(correlations), np.maximum(deviation, 1e-12)

    def believing(self, x: Array) -> "Kriging":
        """Return the model as if its predictions at `x` (k, d) had come true.

        The mean stays the same, and the uncertainty near those points shrinks.
        """
        if not len(x):
            return self
        model = copy.copy(self)
        model._z = np.vstack([self._z, self._scaled(x)])
        model._nuggets = np.append(self._nuggets, np.full(len(x), NUGGET_RANGE[0]))
        model._whiten = _inverse_factor(_distances(model._z, model._z), model._nuggets)
        model._weights = np.append(self._weights, np.zeros(len(x)))
        return model

    def _scaled(self, x: Array) -> Array:
        return np.asarray((x - self._origin)[:, self._columns] * self._scales)

    def _correlations(self, x: Array) -> Array:
        return _matern(_distances(self._scaled(x), self._z))

    def _mean(self, correlations: Array) -> Array:
        return self._offset + self._unit * (self._trend + correlations @ self._weights)


def log_expected_improvement(mean: Array, deviation: Array, best: Array | float) -> Array:
    """Compute log E[max(best − Y, 0)] for a normal Y.

    The logarithm still has a slope where the expected improvement itself underflows to 0.
    """
    z = (best - mean) / deviation
    # EI = σ φ(z) (1 + z Φ(z)/φ(z)). Above 8 it is σz, and far below 0 the bracket is about 1/z².
    inner = np.clip(z, -1e4, 8)
    bracket = 1 + inner * np.sqrt(np.pi / 2) * erfcx(-inner / np.sqrt(2))
    log_density = -(np.minimum(z, 8) ** 2 + np.log(2 * np.pi)) / 2
    return np.asarray(np.log(deviation * bracket * np.maximum(z / 8, 1)) + log_density)


def neg_log_posterior(logs: Array, x: Array, y: Array) -> tuple[float, Array]:
    """Compute the negative concentrated log likelihood, and its gradient in `logs`.

    `logs` holds log θ (d,) and then the log of the nugget. The caller adds the prior.
    """
    z, nugget = x * np.exp(logs[:-1] / 2), np.exp(logs[-1])
    r = _distances(z, z)
    whiten = _inverse_factor(r, nugget)
    _, weights, variance = _least_squares(whiten, y)
    loss = len(y) / 2 * np.log(variance) - np.log(whiten.diagonal()).sum()
    # ∂loss = ½ tr((R⁻¹ − ααᵀ/σ²) ∂R), with ∂R/∂(r²) = −(1 + r)e⁻ʳ/6 and ∂(r²)/∂log θ = (Δz)².
    mismatch = whiten.T @ whiten - np.outer(weights, weights / variance)
    weighted = mismatch * (1 + r) * np.exp(-r)
    slopes = (z * (weighted @ z - weighted.sum(axis=1)[:, None] * z)).sum(axis=0) / 6
    return float(loss), np.append(slopes, nugget * mismatch.trace() / 2)


def _most_likely(x: Array, y: Array) -> Array:
    """Fit log θ and the log nugget by one short descent, with a wide prior.

    The start is fixed, so that the fit depends on the data alone.
    """
    size, variables = x.shape
    start = np.log([4 / variables] * variables + [FIRST_NUGGET])
    if not y.any():
        return start

    def posterior(logs: Array) -> tuple[float, Array]:
        loss, gradient = neg_log_posterior(logs, x, y)
        away = (logs - start) / PRIOR_DEVIATION
        # The first step is the gradient itself: this scale makes it about one in log θ.
        return (loss + away @ away / 2) * 5 / size, (gradient + away / PRIOR_DEVIATION) * 5 / size

    bounds = np.log([THETA_RANGE] * variables + [NUGGET_RANGE])
    limits = {"maxfun": LIKELIHOOD_EVALUATIONS, "ftol": 1e-3, "maxls": 5}
    return np.asarray(
        minimize(posterior, start, jac=True, method="L-BFGS-B", bounds=bounds, options=limits).x
    )


def _distances(a: Array, b: Array) -> Array:
    """Compute the distances between all rows of `a` and all rows of `b`.

    `squared_distances` rounds differently, so using it would change the trials that a seed gives.
    """
    squares = a @ (-2 * b.T)
    squares += np.einsum("ij,ij->i", a, a)[:, None]
    squares += np.einsum("ij,ij->i", b, b)
    return np.sqrt(np.abs(squares, out=squares), out=squares)


def _matern(r: Array) -> Array:
    """Compute the Matérn 5/2 correlation (1 + r + r²/3)e⁻ʳ, with few temporary arrays."""
    value = r / 3
    value += 1
    value *= r
    value += 1
    value *= np.exp(-r)
    return value


def _inverse_factor(r: Array, nugget: Array | float) -> Array:
    """Compute L⁻¹, where LLᵀ is the correlation matrix R at the distances `r`.

    The nugget is raised if rounding makes R indefinite.
    """
    factor = cholesky(_matern(r), (1 + 10.0**power * nugget for power in range(12)))
    return np.asarray(lapack.dtrtri(factor, lower=True, overwrite_c=True)[0])


def _least_squares(whiten: Array, y: Array) -> tuple[float, Array, float]:
    """Estimate the constant trend μ, the weights α = R⁻¹(y − μ), and the process variance σ²."""
    ones, white = whiten.sum(axis=1), whiten @ y
    trend = ones @ white / (ones @ ones)
    white -= trend * ones
    return float(trend), white @ whiten, float(white @ white / len(y))

"""Weighted quadratic regression around a point, with a radial term for its residuals.

    y(z) = c + b·z + zᵀHz + Σᵢ wᵢ φ(‖z − zᵢ‖)

The centre is z = 0. Distance needs no weight: the caller picks near samples, and φ fades with it.
Every coefficient has a normal prior, which makes this a Gaussian process, solved in kernel form:

    K = c₀ + F diag(a) Fᵀ + h (ZZᵀ)² + s Φ + diag(θ₀ + θ₁(y − min y)²)

    Z  z          the samples (n, d); the square of ZZᵀ is taken entry by entry
    F  features   each variable and its square (n, 2d)
    a  axes       the prior variances of those features (2, d)
    h  cross      that of the products of two variables
    s  radial     that of the radial term, with Φᵢⱼ = φ(‖zᵢ − zⱼ‖)
       metric     the weight of each variable's squared difference in that norm (d,)
    θ  errors     the variance of a sample's error, so that poor samples count for less
    W  whitening  the lower triangle with WᵀW = K⁻¹
    α  dual       K⁻¹y, from which every coefficient follows

The variances and the metric are raised in likelihood for a few rounds, so the same model is exact
on a quadratic, interpolates a kink and smooths noise.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import blas, lapack

from phantomfit_optimizer.algorithm import Array
from phantomfit_optimizer.surrogates.linear_algebra import (
    inverse_cholesky,
    squared_distances,
    trace_of_product,
)

ROUNDS = 9  # The number of rounds in which the variances are tuned.
# With many samples, the first rounds use every second one: they only find the variances' scale.
COARSE_ROUNDS, MANY_SAMPLES = 6, 140
CONSTANT_VARIANCE = 10.0  # c₀, wide beside standardized values.
# How strongly one variable's a is drawn to that of all variables; without relevance, entirely.
POOLING, FULL_POOLING = 0.3, 1e9
# Where tuning starts: h, θ and the metric. Both a and s start at 1.
FIRST_CROSS, FIRST_ERRORS, FIRST_METRIC = 0.3, (1e-3, 1e-4), 2.0
LEAST_FACTOR, MOST_FACTOR = 0.02, 10  # The limits on a variance's factor of change in one round.
# The step in log metric: the first, and its factors when the gradient's sign turns or holds.
FIRST_STEP, STEP_CUT, STEP_GROWTH = 0.8, 0.5, 1.15


@dataclass
class _Variances:
    """The tuned settings of a regression, named as in the module's table."""

    axes: Array
    cross: float
    radial: float
    errors: Array
    metric: Array


class Regression:
    """Fits `y` (n,) at `z` (n, d), whose nearer samples lie at a distance of about 1.

    `without` may name "value-weights", "radial-term" and "relevance". Raises `LinAlgError`.
    """

    def __init__(self, z: Array, y: Array, without: Collection[str] = ()) -> None:
        variables = z.shape[1]
        squares = np.einsum("ij,ij->i", z, z)
        near = y[squares <= np.median(squares)]
        self._offset = float(np.median(near))
        self._scale = _spread(near - self._offset) or _spread(y - self._offset)
        with np.errstate(over="ignore"):
            y = np.clip((y - self._offset) / (self._scale or 1.0), -1e12, 1e12)
        self._z, self._features = z, np.hstack([z, z * z])
        self._variances = _Variances(
            axes=np.ones((2, variables)),
            cross=FIRST_CROSS,
            radial=float("radial-term" not in without),
            errors=np.multiply(FIRST_ERRORS, [1, "value-weights" not in without]),
            metric=np.full(variables, FIRST_METRIC),
        )
        errors = np.array([np.ones(len(z)), (y - y.min()) ** 2])
        dual = self._fit(y, errors, relevance="relevance" not in without)

        variances = self._variances
        self._constant = CONSTANT_VARIANCE * dual.sum()
        self._slope, diagonal = (dual @ self._features).reshape(2, -1) * variances.axes
        self._curvature = np.diag(diagonal) + variances.cross * (z.T * dual) @ z
        self._stretch = np.sqrt(variances.metric)
        self._nodes, self._weights = z * self._stretch, variances.radial * dual

    def predict(self, z: Array) -> Array:
        """Predict the values (p,) at `z` (p, d), in the units of y."""
        return self._value(z, _radial(z * self._stretch, self._nodes)[0])

    def predict_with_gradient(self, z: Array) -> tuple[Array, Array]:
        """Predict the values (p,) at `z` (p, d), and their gradients (p, d)."""
        stretched = z * self._stretch
        radial, decay = _radial(stretched, self._nodes)
        decay *= self._weights
        radial_slope = decay @ self._nodes - stretched * decay.sum(axis=1)[:, None]
        gradient = self._slope + 2 * z @ self._curvature + self._stretch * radial_slope
        return self._value(z, radial), self._scale * gradient

    def deviation(self, z: Array) -> Array:
        """Compute the predictions' standard deviations (p,), as √(k(z, z) − ‖W k(Z, z)‖²)."""
        variances, features = self._variances, np.hstack([z, z * z])
        scaled = features * variances.axes.ravel()
        shared = scaled @ self._features.T + variances.cross * (z @ self._z.T) ** 2
        shared += variances.radial * _radial(z * self._stretch, self._nodes)[0] + CONSTANT_VARIANCE
        prior = (scaled * features).sum(axis=1) + variances.cross * (z * z).sum(axis=1) ** 2
        prior += variances.radial + CONSTANT_VARIANCE
        explained = ((shared @ self._whitening.T) ** 2).sum(axis=1)
        return np.asarray(self._scale * np.sqrt(np.maximum(prior - explained, 0)))

    def _value(self, z: Array, radial: Array) -> Array:
        trend = self._constant + ((z @ self._curvature + self._slope) * z).sum(axis=1)
        return np.asarray(self._offset + self._scale * (trend + radial @ self._weights))

    def _fit(self, all_y: Array, all_errors: Array, *, relevance: bool) -> Array:
        """Tune the variances, and return K⁻¹y."""
        variances, (samples, variables) = self._variances, self._z.shape
        steps, signs = np.full(variables, FIRST_STEP), np.zeros(variables)
        all_cross = (self._z @ self._z.T) ** 2
        for rounds_left in range(ROUNDS if self._scale else 0, -1, -1):
            coarse = samples > MANY_SAMPLES and ROUNDS - rounds_left < COARSE_ROUNDS
            rows = slice(None, None, 2 if coarse else 1)
            z, features, y = self._z[rows], self._features[rows], all_y[rows]
            cross, errors = np.ascontiguousarray(all_cross[rows, rows]), all_errors[:, rows]
            stretched = z * np.sqrt(variances.metric)
            radial, decay = _radial(stretched, stretched)
            covariance = _covariance(features, cross, radial, variances)
            self._whitening = whitening = inverse_cholesky(covariance, variances.errors @ errors)
            dual: Array = whitening.T @ (whitening @ y)
            if not rounds_left:
                break

            # MacKay's fixed point: scale the variance of a term Kⱼ by αᵀKⱼα / tr(K⁻¹Kⱼ).
            half = lapack.dlauum(whitening, lower=True)[0].T  # The upper triangle of K⁻¹.
            variances.cross *= float(_factor(dual @ cross @ dual, trace_of_product(half, cross)))
            variances.radial *= float(_factor(dual @ radial @ dual, trace_of_product(half, radial)))
            variances.errors *= _factor(errors @ dual**2, errors @ half.diagonal())
            used = ((dual @ features).reshape(2, -1) * variances.axes) ** 2
            whitened = blas.dtrmm(1.0, whitening, features, lower=True)
            freedom = np.einsum("ij,ij->j", whitened, whitened).reshape(2, -1) * variances.axes
            pooling = POOLING if relevance else FULL_POOLING
            used += pooling * used.mean(axis=1, keepdims=True)
            freedom += pooling * freedom.mean(axis=1, keepdims=True)
            variances.axes *= _factor(used, freedom * variances.axes)

            # The metric follows the sign of the likelihood's gradient (resilient propagation).
            pairs = blas.dsyr(-1.0, dual, a=half.T, lower=True, overwrite_a=True).T
            pairs *= decay
            np.fill_diagonal(pairs, 0)
            slope = (pairs.sum(axis=0) + pairs.sum(axis=1)) @ (z * z)
            slope -= 2 * np.einsum("ij,ij->j", pairs @ z, z)
            previous, signs = signs, np.sign(slope if relevance else slope.sum())
            steps *= np.where(signs * previous < 0, STEP_CUT, STEP_GROWTH)
            variances.metric *= np.exp(signs * steps)
        return dual


def _covariance(features: Array, cross: Array, radial: Array, variances: _Variances) -> Array:
    """Build K (n, n) without the error variances. Only its upper triangle is valid."""
    total = variances.cross * cross
    total += CONSTANT_VARIANCE
    total = blas.daxpy(radial.ravel(), total.ravel(), a=variances.radial).reshape(total.shape)
    scaled = (features * np.sqrt(variances.axes.ravel())).T
    return np.asarray(blas.dsyrk(1.0, scaled, 1.0, total.T, trans=1, lower=1, overwrite_c=1).T)


def _spread(offsets: Array) -> float:
    """Return the mean absolute offset, capped so that a few outliers cannot dominate it."""
    sizes = np.abs(offsets)
    return float(min(sizes.mean(), 100 * np.quantile(sizes, 0.75)) or sizes.mean())


def _factor(found: ArrayLike, expected: ArrayLike) -> Array:
    """Return `found / expected`, clipped to the limits of one round."""
    usual = np.maximum(expected, 1e-300)
    return np.asarray(np.clip(found, LEAST_FACTOR * usual, MOST_FACTOR * usual) / usual)


def _radial(a: Array, b: Array) -> tuple[Array, Array]:
    """Compute the Matérn 3/2 function φ(r) = (1 + r)·exp(−r), and −φ′(r)/r, for all pairs."""
    r = squared_distances(a, b, most=4e4)  # The cap keeps exp(−r) clear of slow subnormals.
    np.sqrt(r, out=r)
    decay = np.negative(r)
    np.exp(decay, out=decay)
    r += 1
    r *= decay
    return r, decay

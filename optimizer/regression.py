"""Inverse-distance-weighted regression around a point, with a radial term for its residuals.

    y(z) = c + b·z + zᵀHz + Σᵢ wᵢ φ(‖z − zᵢ‖)

The centre is z = 0. A sample's weight is the inverse of its error variance,
θ₀ + θ₁‖zᵢ‖⁶ + θ₂(yᵢ − min y)², where the sixth power is the squared remainder of a quadratic.
The θ, a ridge for each term and the metric of φ are raised in likelihood for a few rounds, so the
same model is exact on a quadratic, interpolates a kink and smooths noise. It is solved in kernel
form, whose cost does not grow with the number of terms.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from optimizer.algorithm import Array

ROUNDS = 7
CONSTANT_VARIANCE = 10.0
# How strongly the ridge of one variable is drawn to that of all variables.
POOLING = 0.3


@dataclass
class _Variances:
    """Of the terms, for standardized y. `axes` is (2, d): each variable, then its square."""

    axes: Array
    cross: float
    radial: float
    errors: Array
    metric: Array


class Regression:
    """Fits `y` (n,) at `z` (n, d), whose nearer samples lie at a distance of about 1.

    `without` may name "distance-weights", "value-weights", "radial-term" and "relevance".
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
            cross=0.3,
            radial=float("radial-term" not in without),
            errors=np.array([1e-3, 1e-3, 1e-4])
            * [True, "distance-weights" not in without, "value-weights" not in without],
            metric=np.full(variables, 2.0),
        )
        errors = np.array([np.ones(len(z)), squares**3, (y - y.min()) ** 2])
        dual = self._fit(y, errors, relevance="relevance" not in without)

        variances = self._variances
        self._constant = CONSTANT_VARIANCE * dual.sum()
        self._slope, diagonal = (dual @ self._features).reshape(2, -1) * variances.axes
        self._curvature = np.diag(diagonal) + variances.cross * (z.T * dual) @ z
        self._stretch = np.sqrt(variances.metric)
        self._nodes, self._weights = z * self._stretch, variances.radial * dual

    def predict(self, z: Array) -> Array:
        """(p,) at `z` (p, d)."""
        return self._value(z, _radial(z * self._stretch, self._nodes)[0])

    def predict_with_gradient(self, z: Array) -> tuple[Array, Array]:
        """(p,) and (p, d)."""
        stretched = z * self._stretch
        radial, decay = _radial(stretched, self._nodes)
        decay *= self._weights
        pull = decay @ self._nodes - stretched * decay.sum(axis=1)[:, None]
        gradient = self._slope + 2 * z @ self._curvature + self._stretch * pull
        return self._value(z, radial), self._scale * gradient

    def deviation(self, z: Array) -> Array:
        """The standard deviation of the prediction, (p,)."""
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

    def _fit(self, y: Array, errors: Array, *, relevance: bool) -> Array:
        """Tune the variances, and return K⁻¹y."""
        z, features, variances = self._z, self._features, self._variances
        cross = (z @ z.T) ** 2
        steps, signs = np.full(z.shape[1], 0.8), np.zeros(z.shape[1])
        for rounds_left in range(ROUNDS if self._scale else 0, -1, -1):
            stretched = z * np.sqrt(variances.metric)
            radial, decay = _radial(stretched, stretched)
            covariance = (features * variances.axes.ravel()) @ features.T + CONSTANT_VARIANCE
            covariance += variances.cross * cross + variances.radial * radial
            self._whitening = whitening = _inverse_cholesky(covariance, variances.errors @ errors)
            dual: Array = whitening.T @ (whitening @ y)
            if not rounds_left:
                break

            # MacKay's fixed point: scale the variance of a term Kⱼ by αᵀKⱼα / tr(K⁻¹Kⱼ).
            inverse = whitening.T @ whitening
            variances.cross *= float(_factor(dual @ cross @ dual, np.vdot(inverse, cross)))
            variances.radial *= float(_factor(dual @ radial @ dual, np.vdot(inverse, radial)))
            variances.errors *= _factor(errors @ dual**2, errors @ inverse.diagonal())
            used = ((dual @ features).reshape(2, -1) * variances.axes) ** 2
            freedom = ((whitening @ features) ** 2).sum(axis=0).reshape(2, -1) * variances.axes
            pooling = POOLING if relevance else 1e9
            used += pooling * used.mean(axis=1, keepdims=True)
            freedom += pooling * freedom.mean(axis=1, keepdims=True)
            variances.axes *= _factor(used, freedom * variances.axes)

            # The metric follows the sign of the likelihood's gradient (resilient propagation).
            pairs = (inverse - np.outer(dual, dual)) * decay
            np.fill_diagonal(pairs, 0)
            slope = pairs.sum(axis=1) @ (z * z) - ((pairs @ z) * z).sum(axis=0)
            previous, signs = signs, np.sign(slope if relevance else slope.sum())
            steps *= np.where(signs * previous < 0, 0.5, 1.15)
            variances.metric *= np.exp(signs * steps)
        return dual


def _spread(offsets: Array) -> float:
    """The mean size of the offsets, unless a few outliers make it."""
    sizes = np.abs(offsets)
    return float(min(sizes.mean(), 100 * np.quantile(sizes, 0.75)) or sizes.mean())


def _factor(found: ArrayLike, expected: ArrayLike) -> Array:
    usual = np.maximum(expected, 1e-300)
    return np.asarray(np.clip(found, 0.02 * usual, 10 * usual) / usual)


def _radial(a: Array, b: Array) -> tuple[Array, Array]:
    """φ(r) = (1 + r)·exp(−r), the Matérn function of order 3/2, and −φ′(r)/r, for all pairs."""
    r = a @ (-2 * b.T)
    r += np.einsum("ij,ij->i", a, a)[:, None]
    r += np.einsum("ij,ij->i", b, b)
    np.sqrt(np.clip(r, 0, 4e4, out=r), out=r)  # The cap keeps exp(−r) clear of slow subnormals.
    decay = np.exp(-r)
    r += 1
    r *= decay
    return r, decay


def _inverse_cholesky(covariance: Array, errors: Array) -> Array:
    diagonal = covariance.diagonal().copy()
    for jitter in (1e-10, 1e-7, 1e-4, 1.0):
        np.fill_diagonal(covariance, diagonal * (1 + jitter) + errors)
        factor, failed = lapack.dpotrf(covariance.T, lower=True)
        if not failed:
            break
    return np.asarray(lapack.dtrtri(factor, lower=True, overwrite_c=True)[0])

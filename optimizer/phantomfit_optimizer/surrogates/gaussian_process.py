"""A Gaussian process over a whole box: a quadratic trend, a Matérn term and noise.

    k(z, z′) = c₀ + a₁ g + a₂ (p²·p′²)/d + a₃ ‖z‖²‖z′‖²/d² + a₄ g² + a₅ φ(‖q − q′‖)
    K = k(Z, Z) + diag(a₆ + a₇ (y − min y)²)

    z  Z  a point, and the samples (n, d), scaled so that the box is about [−1, 1]
    p     z times the root of each variable's weight in the trend, and g = p·p′/d
    q     z times the root of each variable's weight in the Matérn term
    a     the variances of slopes, squares, a round bowl, products, the Matérn term and two noises
    φ     (1 + r + r²/3)e⁻ʳ, the Matérn function of order 5/2
    W     the lower triangle with WᵀW = K⁻¹, and α = K⁻¹y

The settings are the logarithms of the two sets of weights and of a, in that order (2d + 7,).
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from phantomfit_optimizer.algorithm import Array
from phantomfit_optimizer.surrogates.linear_algebra import inverse_cholesky

CONSTANT_VARIANCE = 4.0  # c₀, wide beside standardized values.
VARIANCES = 7
NOISE = -2  # The place of log a₆ in the settings.


@dataclass(frozen=True)
class Prediction:
    """A Gaussian process's `mean` and standard `deviation` (p,) at p points.

    `vjp` is the vector-Jacobian product. It turns a function's derivatives by the mean and by the
    deviation into its gradient (p, d) by the points.
    """

    mean: Array
    deviation: Array
    vjp: Callable[[Array, Array], Array]


class _Features:
    """The features of points `z` (n, d) from which the kernel is computed."""

    def __init__(self, z: Array, settings: Array) -> None:
        d = z.shape[1]
        values = np.exp(settings / 2)
        self.z, self.trend, self.metric = z, values[:d] / np.sqrt(d), values[d : 2 * d]
        self.a = values[2 * d :] ** 2
        self.p, self.q = z * self.trend, z * self.metric
        self.squares = self.p * self.p * np.sqrt(d)
        self.bowl = (z * z).sum(axis=1) / d
        self.lengths = (self.q * self.q).sum(axis=1)

    def kernel(self, other: "_Features") -> tuple[Array, Array, Array, Array]:
        """Compute k, g, φ and −φ′(r)/r for all pairs of points, each of shape (n, other n)."""
        a = self.a
        r = self.q @ (-2 * other.q.T)
        r += self.lengths[:, None]
        r += other.lengths
        r = np.sqrt(np.minimum(np.abs(r, out=r), 1e4, out=r), out=r)
        decay = np.exp(-r)
        fall = (1 + r) * decay
        radial = r * r * decay / 3 + fall
        g = self.p @ other.p.T
        k = (a[1] * self.squares) @ other.squares.T
        k += (a[2] * self.bowl)[:, None] * other.bowl
        k += (a[3] * g + a[0]) * g
        k += a[4] * radial + CONSTANT_VARIANCE
        return k, g, radial, fall / 3


class GaussianProcess:
    """A Gaussian process with fixed settings, given standardized values `y` (n,) at `z` (n, d).

    Creating one raises `LinAlgError` if its covariance cannot be factorized.
    """

    def __init__(self, z: Array, y: Array, settings: Array) -> None:
        self._samples = samples = _Features(z, settings)
        self._settings, self._y = settings, y
        covariance, self._g, self._radial, self._fall = samples.kernel(samples)
        self._badness = y - y.min()
        self.noise: Array = samples.a[5] + samples.a[6] * self._badness**2
        self._whitening = inverse_cholesky(covariance, self.noise)
        self._dual: Array = (self._whitening @ self._y) @ self._whitening

    def loss(self) -> tuple[float, Array, Array]:
        """Compute the negative log likelihood, and its gradients in the settings and in y.

        A setting's slope is ½ tr((K⁻¹ − ααᵀ) ∂K) (Rasmussen and Williams 2006, equation 5.9).
        """
        it, dual, a = self._samples, self._dual, self._samples.a
        value = (self._y @ dual + len(dual) * np.log(2 * np.pi)) / 2
        value -= np.log(self._whitening.diagonal()).sum()
        mismatch = self._whitening.T @ self._whitening - dual[:, None] * dual
        by_g, by_fall, diagonal = mismatch * self._g, mismatch * self._fall, mismatch.diagonal()
        slopes, squares, products = (
            ((matrix @ columns) * columns).sum(axis=0)
            for matrix, columns in ((mismatch, it.p), (mismatch, it.squares), (by_g, it.p))
        )
        trend = a[0] * slopes + 2 * a[1] * squares + 2 * a[3] * products
        metric = a[4] * ((by_fall @ it.q - by_fall.sum(axis=1)[:, None] * it.q) * it.q).sum(axis=0)
        terms = [slopes.sum(), squares.sum(), it.bowl @ mismatch @ it.bowl, products.sum()]
        terms += [np.vdot(mismatch, self._radial), diagonal.sum(), diagonal @ self._badness**2]
        by_badness = a[6] * diagonal * self._badness
        by_badness[self._badness.argmin()] -= by_badness.sum()
        return float(value), np.concatenate([trend, metric, a * terms]) / 2, dual + by_badness

    def left_out(self) -> tuple[Array, Array]:
        """Compute each sample's leave-one-out error (n,), and its standard deviation (n,)."""
        precision = (self._whitening**2).sum(axis=0)
        return self._dual / precision, precision**-0.5

    def predict(self, z: Array) -> Prediction:
        """Predict the mean and the standard deviation at `z` (p, d), without the noise."""
        samples, it = self._samples, _Features(z, self._settings)
        a, d = it.a, z.shape[1]
        k, g, _, fall = it.kernel(samples)
        white = k @ self._whitening.T
        own = (it.p * it.p).sum(axis=1)
        prior = (a[3] * own + a[0]) * own + a[1] * (it.squares**2).sum(axis=1) + a[2] * it.bowl**2
        variance = prior + (a[4] + CONSTANT_VARIANCE) - (white * white).sum(axis=1)
        deviation = np.sqrt(np.maximum(variance, 1e-12))

        def vjp(by_mean: Array, by_deviation: Array) -> Array:
            twice = (by_deviation / deviation)[:, None]  # Twice the slope in the variance.
            by_k = by_mean[:, None] * self._dual - twice * (white @ self._whitening)
            by_p = (by_k * (a[0] + 2 * a[3] * g)) @ samples.p
            by_p += twice * (a[0] + 2 * a[3] * own[:, None]) * it.p
            by_p += 2 * np.sqrt(d) * a[1] * it.p * (by_k @ samples.squares + twice * it.squares)
            by_bowl = a[2] * (by_k @ samples.bowl + twice[:, 0] * it.bowl)
            by_k *= fall
            by_q = a[4] * (by_k @ samples.q - by_k.sum(axis=1)[:, None] * it.q)
            return np.asarray(by_p * it.trend + by_q * it.metric + 2 / d * by_bowl[:, None] * z)

        return Prediction(k @ self._dual, deviation, vjp)

    def believing(self, z: Array) -> "GaussianProcess":
        """Return the model as if its predictions at `z` (k, d) had come true.

        The mean stays the same, and the uncertainty near those points shrinks.
        """
        model = copy.copy(self)
        model._samples = samples = _Features(np.vstack([self._samples.z, z]), self._settings)
        model.noise = np.append(self.noise, np.full(len(z), samples.a[5]))
        model._whitening = inverse_cholesky(samples.kernel(samples)[0], model.noise)
        model._dual = np.append(self._dual, np.zeros(len(z)))
        return model

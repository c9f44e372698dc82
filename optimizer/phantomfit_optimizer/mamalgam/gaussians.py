"""Compiled kernels for the normal distribution of each cluster."""

import numpy as np
from numpy.typing import NDArray

from phantomfit_common.compiled import compiled
from phantomfit_optimizer.algorithm import Array, Indices

SHRINK = 0.9  # The factor by which a variance multiplier falls, or by whose inverse it grows.


@compiled
def estimate(x: Array, members: Indices, full: bool) -> tuple[Array, Array, NDArray[np.bool_]]:
    """Fit a normal distribution to each cluster of `members` (k, size), by maximum likelihood.

    It returns the means (k, d), the Cholesky factors (k, d, d), and a mask (k,) of the factors that
    are not diagonal.

    As in AMaLGaM, a singular covariance matrix gives way to its diagonal.
    """
    (count, size), variables = members.shape, x.shape[1]
    means, factors = np.zeros((count, variables)), np.zeros((count, variables, variables))
    dense = np.full(count, full and size > variables)
    centred, variance = np.empty((variables, size)), np.empty(variables)
    for c in range(count):
        for i in range(variables):
            total, squares = 0.0, 0.0
            for n in range(size):
                total += x[members[c, n], i]
            means[c, i] = total / size
            for n in range(size):
                centred[i, n] = x[members[c, n], i] - means[c, i]
                squares += centred[i, n] * centred[i, n]
            variance[i] = squares / size
        for i in range(variables):
            for j in range(i + 1 if dense[c] else 0):
                value = 0.0
                for n in range(size):
                    value += centred[i, n] * centred[j, n]
                value /= size
                for n in range(j):
                    value -= factors[c, i, n] * factors[c, j, n]
                if j < i:
                    factors[c, i, j] = value / factors[c, j, j]
                elif value > 1e-14 * variance[i]:
                    factors[c, i, i] = np.sqrt(value)
                else:
                    dense[c] = False
        for i in range(0 if dense[c] else variables):
            for j in range(i):
                factors[c, i, j] = 0.0
            factors[c, i, i] = np.sqrt(variance[i])
    return means, factors, dense


@compiled
def sample(
    normal: Array,
    means: Array,
    factors: Array,
    dense: NDArray[np.bool_],
    multipliers: Array,
    shifts: Array,
    shifted_share: float,
    lower: Array,
    upper: Array,
) -> Array:
    """Make one point from each row of standard normal numbers. Row i is from cluster i mod k.

    The first share of each cluster's points moves by its anticipated mean shift.
    """
    (size, variables), count = normal.shape, len(means)
    x = np.empty((size, variables))
    shifted = count * round(shifted_share * size / count)
    for row in range(size):
        c = row % count
        spread = np.sqrt(multipliers[c])
        push = 2 * multipliers[c] if row < shifted else 0.0
        for i in range(variables):
            step = factors[c, i, i] * normal[row, i]
            if dense[c]:
                for j in range(i):
                    step += factors[c, i, j] * normal[row, j]
            value = means[c, i] + spread * step + push * shifts[c, i]
            x[row, i] = min(max(value, lower[i]), upper[i])
    return x


@compiled
def deviation_ratios(
    x: Array, improved: NDArray[np.bool_], means: Array, factors: Array, multipliers: Array
) -> Array:
    """Compute each cluster's standard-deviation ratio (k,), or −1 if none of its points improved.

    That is how many standard deviations the mean of its improving points lies from its own mean.
    """
    count, variables = means.shape
    ratios, offset = np.full(count, -1.0), np.empty(variables)
    for c in range(count):
        found = 0
        for i in range(variables):
            offset[i] = 0.0
        for row in range(c, len(x), count):
            if improved[row]:
                found += 1
                for i in range(variables):
                    offset[i] += x[row, i] - means[c, i]
        for i in range(variables if found else 0):
            for j in range(i):
                offset[i] -= factors[c, i, j] * offset[j]
            offset[i] = offset[i] / factors[c, i, i] if factors[c, i, i] > 0 else 0.0
            ratios[c] = max(ratios[c], abs(offset[i]) / (found * np.sqrt(multipliers[c])))
    return ratios


@compiled
def scale_variances(multipliers: Array, ratios: Array, stagnation: int, patience: int) -> int:
    """Apply adaptive variance scaling in place, and return the count of stagnant generations.

    A multiplier falls below 1 only once that count has reached `patience`.
    """
    improved, enlarged = False, False
    for c in range(len(ratios)):
        improved |= ratios[c] >= 0
        enlarged |= multipliers[c] > 1
    stagnation = 0 if improved else stagnation + (not enlarged)
    for c in range(len(ratios)):
        if ratios[c] >= 0:
            multipliers[c] = max(multipliers[c], 1.0) / (SHRINK if ratios[c] > 1 else 1.0)
        else:
            multipliers[c] = max(multipliers[c] * SHRINK, 1.0 if stagnation < patience else 0.0)
    return stagnation

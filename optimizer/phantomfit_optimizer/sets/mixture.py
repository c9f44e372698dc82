"""Gaussian models with AMaLGaM's anticipated mean shift and adaptive variance scaling."""

import numpy as np
from numpy.typing import NDArray

from phantomfit_optimizer.algorithm import Array, Indices
from phantomfit_optimizer.mamalgam import SELECTED_SHARE, clustering, distances, gaussians
from phantomfit_optimizer.mamalgam.dominance import ranks

# With fewer, a model is diagonal: a barely determined covariance collapses onto a subspace.
SAMPLES_PER_VARIABLE = 3


def selection_size(population: int) -> int:
    """Return how many of a population are selected for fitting a model."""
    return min(max(int(SELECTED_SHARE * population), 2), population)


class Mixture:
    """k normal distributions in a box, each fitted anew in every generation."""

    def __init__(self, lower: Array, upper: Array, *, full_covariance: bool = True) -> None:
        self._lower, self._upper, self._full = lower, upper, full_covariance
        self.means = np.empty((0, len(lower)))
        self.multipliers = np.empty(0)
        self.stagnation = 0
        self.patience = 25 + len(lower)

    @property
    def deviations(self) -> Array:
        """The standard deviations (k, d) of the samples, including the variance multipliers."""
        return np.asarray(np.sqrt(self.multipliers[:, None] * (self._factors**2).sum(axis=2)))

    def fit(self, x: Array, members: Indices, predecessors: Indices | None = None) -> None:
        """Fit model j to the rows `members[j]` of `x`, as the successor of `predecessors[j]`."""
        previous = self.means
        full = self._full and members.shape[1] >= SAMPLES_PER_VARIABLE * x.shape[1]
        self.means, self._factors, self._dense = gaussians.estimate(
            np.ascontiguousarray(x), np.ascontiguousarray(members), full
        )
        if not len(previous):
            previous, self.multipliers = self.means, np.ones(len(members))
        elif predecessors is not None:
            previous, self.multipliers = previous[predecessors], self.multipliers[predecessors]
        self.shifts = self.means - previous

    def widen(self, deviation: Array) -> None:
        """Give a model that was fitted to a single point this standard deviation (d,)."""
        self._factors[~self._factors.any(axis=(1, 2))] = np.diag(deviation)

    def sample(self, count: int, rng: np.random.Generator, centre: Array | None = None) -> Array:
        """Draw `count` points, where row i is from model i mod k.

        If the models have stalled, `centre` (k, d) replaces their means.
        """
        stalled = centre is not None and self.multipliers.max() < 1
        self._centres = centre if centre is not None and stalled else self.means
        return gaussians.sample(
            rng.standard_normal((count, len(self._lower))),
            self._centres,
            self._factors,
            self._dense,
            self.multipliers,
            self.shifts,
            SELECTED_SHARE / 2,
            self._lower,
            self._upper,
        )

    def adapt(self, sample: Array, improved: NDArray[np.bool_]) -> None:
        """Widen a model whose improvements lie far out. Narrow it only after long stagnation."""
        self.multipliers = scales = self.multipliers.copy()  # A copy of a model shares the array.
        ratios = gaussians.deviation_ratios(sample, improved, self._centres, self._factors, scales)
        self.stagnation = gaussians.scale_variances(scales, ratios, self.stagnation, self.patience)


class FrontMixture(Mixture):
    """A mixture with one model for each of several overlapping clusters along a front.

    If there are more clusters than the m objectives, the first m are at the front's extremes.
    """

    _mean_f: Array | None = None

    def fit_front(self, x: Array, f: Array, clusters: int, rng: np.random.Generator) -> None:
        """Select the best ranks of a population, cluster them, and fit."""
        objectives, size = f.shape[1], selection_size(len(f))
        objective = int(rng.integers(objectives))
        selection = clustering.select(f, ranks(f, size), size, objective)

        self._frame, clusters = f[selection], min(clusters, size)
        each = min(max(2 * size // clusters, 2), size)
        members, self.centres = clustering.clusters(
            self.scaled(self._frame), clusters, each, objective
        )
        predecessors = None
        if self._mean_f is not None:
            nearest = clustering.nearest_centre(self.centres, self.scaled(self._mean_f))
            predecessors = nearest.astype(np.int64)
            if min(clusters, len(self._mean_f)) > objectives:
                predecessors[:objectives] = np.arange(objectives)
        self._mean_f = self._frame[members].mean(axis=1)
        self.fit(x, selection[members], predecessors)

    def scaled(self, f: Array) -> distances.Columns:
        """Convert objectives (n, m) to columns (m, n) on the scale of `centres`."""
        return clustering.columns(f, np.arange(len(f)), self._frame, np.arange(len(self._frame)))

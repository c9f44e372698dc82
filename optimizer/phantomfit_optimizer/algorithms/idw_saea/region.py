"""The surrogate around one point of the front, and the candidates that it suggests."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from phantomfit_optimizer.algorithm import Array
from phantomfit_optimizer.algorithms.idw_saea.evidence import Evidence, gain
from phantomfit_optimizer.algorithms.idw_saea.steering import TrustRegions, steer
from phantomfit_optimizer.surrogates.linear_algebra import squared_distances
from phantomfit_optimizer.surrogates.objective_models import (
    NEAR_SHARE,
    REACH,
    LocalModel,
    Rows,
    neighbourhood,
)

# The kinds of candidate. The first three are steered, within a share of the distance from their
# parent to its kth neighbour. Failures crowd the parent and so shrink that distance, while a
# success moves into emptier space: a trust region that needs no state.
CAUTIOUS, MEDIUM, BOLD, PROBE = range(4)
NEIGHBOURS_PER_VARIABLE = np.array([0.5, 2, 6])
TRUSTED_SHARE = np.array([0.3, 0.5, 1.0])

STARTS, STEERED, STEPS, PROBES = 300, 36, 14, 120
OPTIMISM = 2.0  # Standard deviations granted to a probe.
TOLERATED_RISK = 0.25


def sample_count(variables: int) -> int:
    return min(30 + 10 * variables, 220)


@dataclass(frozen=True)
class Candidates:
    """`expected` and `hoped` are objectives (p, m). `safety` (p,) is 0 where a crash is likely."""

    x: Array
    kind: NDArray[np.int64]
    parent: Rows
    radius: Array
    expected: Array
    hoped: Array
    safety: Array


class Region:
    def __init__(
        self, evidence: Evidence, row: int, rng: np.random.Generator, without: Collection[str]
    ) -> None:
        self._evidence, self._rng, self._without = evidence, rng, without
        x, size = evidence.x, sample_count(evidence.x.shape[1])
        self._centre, self._offsets = x[row], x - x[row]
        self.distance: Array = np.linalg.norm(self._offsets, axis=1)
        rows = neighbourhood(np.flatnonzero(evidence.valued), self.distance, size, rng)
        near = rows[: int(NEAR_SHARE * size)]
        self.radius = float(self.distance[near[len(near) * 3 // 4]]) or 1.0
        self.model = LocalModel(x[rows], evidence.f[rows], x[row], self.radius, without)

        on_front = np.isin(evidence.front, [row, *near[self.distance[near] < REACH * self.radius]])
        self._parents, isolation = evidence.front[on_front], evidence.isolation[on_front]
        self._chances = isolation / isolation.sum()

        # Crashes get a regression of their own, so they do not bend the objectives' (5.2.3).
        self._risk = None
        if evidence.crashed.any() and "crash-penalty" not in without:
            rows = neighbourhood(np.flatnonzero(~evidence.pending), self.distance, size, rng)
            if evidence.crashed[rows].any():
                labels = evidence.crashed[rows, None].astype(np.float64)
                self._risk = LocalModel(x[rows], labels, x[row], self.radius, ["value-weights"])

    def candidates(self, front: Array) -> Candidates:
        """Points that might improve `front` (k, m)."""
        evidence, rng = self._evidence, self._rng
        starts, kind, parent, trust = self._starts()
        predicted = self.model.predict(starts)
        ranked = np.argsort(-gain(predicted, front))

        # Half of the steered points are the most promising starts, and half are any.
        best = [ranked[kind[ranked] == k][: STEERED // 6] for k in (CAUTIOUS, MEDIUM, BOLD)]
        rows = np.concatenate([*best, np.arange(STEERED // 2)])
        anchors = predicted[rows]
        # Displaced anchors pull along the front, and past its ends.
        displaced = anchors[-STEERED // 4 :]
        displaced += rng.standard_normal(displaced.shape) * rng.choice(
            [0.1, 1], (len(displaced), 1)
        )
        path = [starts[rows]] * 3
        if "steering" not in self._without:
            own = TrustRegions(trust.centres[rows], trust.radii[rows], trust.lower, trust.upper)
            path = steer(self._penalized, starts[rows], anchors, own, STEPS)

        # When the optimum is taken, points scattered around it teach the surrogate the most.
        end, scattered = path[-1], []
        inside = (end > evidence.lower) & (end < evidence.upper)
        for share in (0.15, 0.3, 0.6):
            noise = rng.standard_normal(end.shape) * (inside | (rng.random((len(end), 1)) < 0.3))
            scattered.append(end + noise * share * trust.radii[rows, None] / np.sqrt(end.shape[1]))

        origins = np.concatenate([np.tile(rows, 5), ranked[:40]])
        x = np.vstack([path[2], end, *scattered, starts[ranked[:40]], self._probes()])
        x = np.clip(x, evidence.lower, evidence.upper)
        expected = self.model.predict(x)
        hoped = expected.copy()
        hoped[-PROBES:] -= OPTIMISM * self.model.deviation(x[-PROBES:])
        risk = np.zeros(len(x)) if self._risk is None else self._risk.predict(x)[:, 0]
        return Candidates(
            x=x,
            kind=np.append(kind[origins], np.full(PROBES, PROBE)),
            parent=np.append(parent[origins], np.full(PROBES, -1)),
            radius=np.append(trust.radii[origins], np.full(PROBES, 0.3 * min(self.radius, 1))),
            expected=expected,
            hoped=hoped,
            safety=np.clip(1.3 - 2 * risk, 0, 1),
        )

    def room(self, x: Array) -> Array:
        """The distance (p,) from each row of `x` to the nearest trial."""
        return np.asarray(np.sqrt(self._squares_to_trials(x).min(axis=1)))

    def _squares_to_trials(self, x: Array) -> Array:
        # Measured from the centre, rounding errors shrink with the region.
        return squared_distances(x - self._centre, self._offsets)

    def _draw_parents(self, count: int) -> Rows:
        return self._rng.choice(len(self._parents), count, p=self._chances)

    def _starts(self) -> tuple[Array, NDArray[np.int64], Rows, TrustRegions]:
        """Points of the front, blended with a neighbour on it and perturbed (5.2.1)."""
        evidence, rng = self._evidence, self._rng
        x, f = evidence.x[self._parents], evidence.f[self._parents]
        variables = x.shape[1]
        kth = np.minimum(NEIGHBOURS_PER_VARIABLE * variables + 1, len(evidence.x) - 1).astype(int)
        reach = np.sqrt(np.sort(self._squares_to_trials(x), axis=1)[:, kth])
        reach = np.minimum(np.where(reach > 0, reach, self.radius), 10 * self.radius)

        parent, kind = self._draw_parents(STARTS), rng.integers(3, size=STARTS)
        radii = reach[parent, kind] * TRUSTED_SHARE[kind]
        order = np.argsort(cdist(f, f), axis=1)
        mate = order[parent, np.minimum(rng.geometric(0.3, STARTS), len(x) - 1)]
        blend = (x[mate] - x[parent]) * rng.uniform(-0.5, 0.8, (STARTS, 1))
        changed = rng.random((STARTS, variables)) < rng.choice([1.5 / variables, 1], (STARTS, 1))
        noise = rng.standard_normal((STARTS, variables)) * changed
        length = radii * rng.random(STARTS) * (rng.random(STARTS) < (0.5 if len(x) > 2 else 1))
        noise *= (length / (np.linalg.norm(noise, axis=1) + 1e-12))[:, None]
        trust = TrustRegions(x[parent], radii, evidence.lower, evidence.upper)
        return trust.confine(x[parent] + blend + noise), kind, parent, trust

    def _probes(self) -> Array:
        """Points of the front with a variable or two drawn anew, to find its other pieces."""
        evidence, rng = self._evidence, self._rng
        x = evidence.x[self._parents[self._draw_parents(PROBES)]]
        changed = rng.random(x.shape) < 0.5 / x.shape[1]
        changed[np.arange(PROBES), rng.integers(x.shape[1], size=PROBES)] = True
        boxed = (evidence.lower == 0) & (evidence.upper == 1)
        around = x + 3 * self.radius * rng.uniform(-1, 1, x.shape)
        return np.where(changed, np.where(boxed, rng.uniform(-0.05, 1.05, x.shape), around), x)

    def _penalized(self, x: Array) -> tuple[Array, Array]:
        values, gradients = self.model.predict_with_gradient(x)
        if self._risk is None:
            return values, gradients
        risk, slope = self._risk.predict_with_gradient(x)
        excess = np.maximum(risk - TOLERATED_RISK, 0)
        return values + 2 * excess**2, gradients + 4 * excess[:, :, None] * slope

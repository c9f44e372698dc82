"""Fits a local surrogate around one point of the front, and generates candidates from it."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from phantomfit_optimizer.algorithm import Array, Indices
from phantomfit_optimizer.algorithms.idw_saea.evidence import Evidence, gain
from phantomfit_optimizer.algorithms.idw_saea.steering import TrustRegions, steer
from phantomfit_optimizer.surrogates.linear_algebra import squared_distances
from phantomfit_optimizer.surrogates.objective_models import (
    NEAR_SHARE,
    REACH,
    LocalModel,
    neighbourhood,
)

# These are the kinds of candidate. The first three descend the surrogate within a trust region,
# whose radius is a share of the distance from their parent to its kth neighbour. Failed steps crowd
# the parent and so shrink that distance, while a success moves into emptier space. The trust region
# therefore needs no stored state.
CAUTIOUS, MEDIUM, BOLD, PROBE = range(4)
NEIGHBOURS_PER_VARIABLE = np.array([0.5, 2, 6])  # k for each of those kinds.
TRUSTED_SHARE = np.array([0.3, 0.5, 1.0])  # The share for each.
MOST_REACH = 10  # That distance is capped at this many radii of the region.

STARTS = 300  # Points drawn around the front and ranked on the surrogate.
UNSTEERED = 40  # The best starts are candidates as they are.
MATE_CHANCE = 0.3  # A start's mate is the nearest on the front with this chance, else a later one.
BLEND = (-0.5, 0.8)  # How far a start lies from its parent (0) towards its mate (1).
FEW_CHANGED = 1.5  # Half of the starts perturb about this many variables, and half all of them.

STEERED, STEPS = 36, 14  # Starts that descend the surrogate, and the steps of each.
EARLY_STEP = 2  # The point after this step, from 0, is a candidate beside the last.
ANCHOR_SHIFTS = (0.1, 1)  # Standard deviations of an anchor's shift, in extents of the front.
SCATTER = (0.15, 0.3, 0.6)  # Distances of the points around a descent's end, in trust radii.
LEAVE_BOUND_CHANCE = 0.3  # The chance that such a point may leave a bound that the end lies on.

PROBES = 120  # Candidates that look for other pieces of the front.
PROBE_CHANGES = 0.5  # Variables that a probe draws anew on average, beside the one that it must.
PROBE_RANGE = (-0.05, 1.05)  # A probe's range in a bounded variable, so clipping tries the bounds.
PROBE_REACH = 3  # A probe's reach in any other variable, in radii of the region.
PROBE_RADIUS = 0.3  # What stands in for a probe's trust radius, in radii of the region.
OPTIMISM = 2.0  # A probe is credited with a result this many standard deviations better.

SAFEST = 0.2  # This quantile of the starts' risks is taken as the rate of random crashes.
MOST_LUCK = 0.9  # That rate is capped at this.
TOLERATED_RISK = 0.25  # Above this chance of a crash, a descent is pushed back.
RISK_PENALTY = 2  # The penalty is this times the squared excess, in extents of the front.
SAFETY_AT_NO_RISK, SAFETY_SLOPE = 1.3, 2  # Safety falls from 1 at a risk of 0.15 to 0 at 0.65.


def sample_count(variables: int) -> int:
    """Return how many trials a region's surrogate is fitted to. The fit's cost is cubic in them."""
    return min(30 + 10 * variables, 220)


@dataclass(frozen=True)
class Candidates:
    """The p candidate points `x` (p, d) of a region, with their predictions.

    `kind`, `parent` and `radius` (p,) say how each was made, and give its trust radius. `expected`
    (p, m) holds the predicted objectives, and `hoped` the same with optimism for probes. `safety`
    (p,) runs from 1 down to 0 where a crash is likely.
    """

    x: Array
    kind: Indices
    parent: Indices
    radius: Array
    expected: Array
    hoped: Array
    safety: Array


class Region:
    """Models of the trials around trial `row`, of which about three quarters lie within `radius`.

    Lengths are in units of the initial box. `without` names parts to leave out, for an ablation.
    """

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
        if "quartic" not in without:
            # Stored studies drew this for a model that has been removed. Their seeds must still
            # give the same trials, so the draw stays.
            rng.permutation(
                np.count_nonzero(evidence.valued & (self.distance < REACH * self.radius))
            )
        self.model = LocalModel(x[rows], evidence.f[rows], x[row], self.radius, without)

        on_front = np.isin(evidence.front, [row, *near[self.distance[near] < REACH * self.radius]])
        self._parents, isolation = evidence.front[on_front], evidence.isolation[on_front]
        self._chances = isolation / isolation.sum()

        # Crashes get a regression of their own, so they do not bend the objectives' (5.2.3).
        self._risk, self._luck = None, 0.0
        if evidence.crashed.any() and "crash-penalty" not in without:
            rows = neighbourhood(np.flatnonzero(~evidence.pending), self.distance, size, rng)
            if evidence.crashed[rows].any():
                labels = evidence.crashed[rows, None].astype(np.float64)
                self._risk = LocalModel(x[rows], labels, x[row], self.radius, ["value-weights"])

    def candidates(self, front: Array) -> Candidates:
        """Generate points that might improve `front` (k, m)."""
        evidence, rng = self._evidence, self._rng
        starts, kind, parent, trust = self._starts()
        predicted = self.model.predict(starts)
        ranked = np.argsort(-gain(predicted, front))
        if self._risk is not None:
            self._luck = float(np.quantile(self._risk.predict(starts), SAFEST).clip(0, MOST_LUCK))

        # Half of the steered points are the most promising starts, and half are any.
        best = [ranked[kind[ranked] == k][: STEERED // 6] for k in (CAUTIOUS, MEDIUM, BOLD)]
        rows = np.concatenate([*best, np.arange(STEERED // 2)])
        anchors = predicted[rows]
        # Displaced anchors pull along the front, and past its ends.
        displaced = anchors[-STEERED // 4 :]
        directions = rng.standard_normal(displaced.shape)
        displaced += directions * rng.choice(ANCHOR_SHIFTS, (len(displaced), 1))
        path = [starts[rows]] * STEPS
        if "steering" not in self._without:
            own = TrustRegions(trust.centres[rows], trust.radii[rows], trust.lower, trust.upper)
            path = steer(self._penalized, starts[rows], anchors, own, STEPS)

        # When the optimum is taken, points scattered around it teach the surrogate the most.
        end, scattered = path[-1], []
        inside = (end > evidence.lower) & (end < evidence.upper)
        for share in SCATTER:
            noise = rng.standard_normal(end.shape)
            noise *= inside | (rng.random((len(end), 1)) < LEAVE_BOUND_CHANCE)
            scattered.append(end + noise * share * trust.radii[rows, None] / np.sqrt(end.shape[1]))

        unsteered = ranked[:UNSTEERED]
        origins = np.concatenate([np.tile(rows, 2 + len(SCATTER)), unsteered])
        x = np.vstack([path[EARLY_STEP], end, *scattered, starts[unsteered], self._probes()])
        x = np.clip(x, evidence.lower, evidence.upper)
        expected = self.model.predict(x)
        hoped = expected.copy()
        hoped[-PROBES:] -= OPTIMISM * self.model.deviation(x[-PROBES:])
        risk = np.zeros(len(x)) if self._risk is None else self._own(self._risk.predict(x))[:, 0]
        return Candidates(
            x=x,
            kind=np.append(kind[origins], np.full(PROBES, PROBE)),
            parent=np.append(parent[origins], np.full(PROBES, -1)),
            radius=np.append(trust.radii[origins], [PROBE_RADIUS * min(self.radius, 1)] * PROBES),
            expected=expected,
            hoped=hoped,
            safety=np.clip(SAFETY_AT_NO_RISK - SAFETY_SLOPE * risk, 0, 1),
        )

    def room(self, x: Array) -> Array:
        """Measure the distance (p,) from each row of `x` to the nearest trial."""
        return np.asarray(np.sqrt(self._squares_to_trials(x).min(axis=1)))

    def _squares_to_trials(self, x: Array) -> Array:
        # Measured from the centre, rounding errors shrink with the region.
        return squared_distances(x - self._centre, self._offsets)

    def _draw_parents(self, count: int) -> Indices:
        return self._rng.choice(len(self._parents), count, p=self._chances)

    def _starts(self) -> tuple[Array, Indices, Indices, TrustRegions]:
        """Draw starts by blending points of the front with neighbours and perturbing them (5.2.1).

        Each start's kind, parent and trust region are returned with it.
        """
        evidence, rng = self._evidence, self._rng
        x, f = evidence.x[self._parents], evidence.f[self._parents]
        variables = x.shape[1]
        kth = np.minimum(NEIGHBOURS_PER_VARIABLE * variables + 1, len(evidence.x) - 1).astype(int)
        reach = np.sqrt(np.sort(self._squares_to_trials(x), axis=1)[:, kth])
        reach = np.minimum(np.where(reach > 0, reach, self.radius), MOST_REACH * self.radius)

        parent, kind = self._draw_parents(STARTS), rng.integers(3, size=STARTS)
        radii = reach[parent, kind] * TRUSTED_SHARE[kind]
        order = np.argsort(cdist(f, f), axis=1)
        mate = order[parent, np.minimum(rng.geometric(MATE_CHANCE, STARTS), len(x) - 1)]
        blend = (x[mate] - x[parent]) * rng.uniform(*BLEND, (STARTS, 1))
        lots = rng.random((STARTS, variables))
        changed = lots < rng.choice([FEW_CHANGED / variables, 1], (STARTS, 1))
        noise = rng.standard_normal((STARTS, variables)) * changed
        # Half of the blends stay unperturbed, unless the front is too small to blend.
        length = radii * rng.random(STARTS) * (rng.random(STARTS) < (0.5 if len(x) > 2 else 1))
        noise *= (length / (np.linalg.norm(noise, axis=1) + 1e-12))[:, None]
        trust = TrustRegions(x[parent], radii, evidence.lower, evidence.upper)
        return trust.confine(x[parent] + blend + noise), kind, parent, trust

    def _probes(self) -> Array:
        """Redraw a variable or two in points of the front, to find its other pieces."""
        evidence, rng = self._evidence, self._rng
        x = evidence.x[self._parents[self._draw_parents(PROBES)]]
        changed = rng.random(x.shape) < PROBE_CHANGES / x.shape[1]
        changed[np.arange(PROBES), rng.integers(x.shape[1], size=PROBES)] = True
        boxed = (evidence.lower == 0) & (evidence.upper == 1)
        around = x + PROBE_REACH * self.radius * rng.uniform(-1, 1, x.shape)
        return np.where(changed, np.where(boxed, rng.uniform(*PROBE_RANGE, x.shape), around), x)

    def _own(self, risk: Array) -> Array:
        """Remove the rate of random crashes from a risk, leaving the part due to the point."""
        return (risk - self._luck) / (1 - self._luck)

    def _penalized(self, x: Array) -> tuple[Array, Array]:
        """Predict the objectives (p, m) plus a penalty for risk, and the gradients (p, m, d)."""
        values, gradients = self.model.predict_with_gradient(x)
        if self._risk is None:
            return values, gradients
        risk, slope = self._risk.predict_with_gradient(x)
        excess = np.maximum(self._own(risk) - TOLERATED_RISK, 0)
        push = 2 * RISK_PENALTY * excess[:, :, None] * slope / (1 - self._luck)
        return values + RISK_PENALTY * excess**2, gradients + push

"""The default preset's search once points are many. It extends IDW-SAEA (Hoogenboom 2022, 5.2)."""

from collections.abc import Collection

import numpy as np
from scipy.spatial.distance import cdist

from phantomfit_optimizer.algorithm import Array, History, Space
from phantomfit_optimizer.algorithms.idw_saea import screening
from phantomfit_optimizer.algorithms.idw_saea.evidence import Evidence, gain
from phantomfit_optimizer.algorithms.idw_saea.region import (
    BOLD,
    CAUTIOUS,
    MEDIUM,
    PROBE,
    Region,
    sample_count,
)

# Each kind of candidate has its own places in a batch. If all competed, the boldest prediction
# would always win.
KINDS = (BOLD, MEDIUM, CAUTIOUS, MEDIUM, BOLD, CAUTIOUS, MEDIUM, BOLD, PROBE, PROBE)
POINTS_PER_REGION = 5  # This many points of a batch share one fit of the surrogate.
# The least distance to any other point, in trust radii, with a predicted gain and without one.
SPACING, IDLE_SPACING = 0.03, 0.25
LEAST_GAIN = 1e-6  # A gain below this share of the front's extent counts as none.
IDLE_SAFETY = 0.3  # The least safety of a point that is chosen without a gain.
# The chance that a point ignores the surrogate and fills space: normally, and while an objective is
# flat.
SPACE_FILLING_CHANCE, LOST_CHANCE = 0.02, 0.5


def propose(
    space: Space, history: History, count: int, rng: np.random.Generator, without: Collection[str]
) -> Array:
    """Propose up to `count` points. The history must hold at least one evaluated point."""
    evidence = Evidence(space, history, without)
    checks = screening.checks(space, history, evidence.doubted, rng)[:count]
    count -= len(checks)
    chance = LOST_CHANCE if evidence.has_flat_objective else SPACE_FILLING_CHANCE
    guided = count - rng.binomial(count, chance)
    kinds = [KINDS[(len(history) + place) % len(KINDS)] for place in range(guided)]
    if "probes" in without:
        kinds = [BOLD if kind == PROBE else kind for kind in kinds]
    batch = _Batch(evidence)
    batch.add_guided(kinds, rng, without)
    for _ in range(count - guided):
        batch.add_space_filling(rng)
    return np.vstack([checks, space.from_unit(batch.x)])


class _Batch:
    """The points chosen so far, and the front as it will be if their predictions come true."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        self.x: Array = evidence.x[:0]
        self._front: Array = evidence.f[evidence.front]

    def add_guided(
        self, kinds: list[int], rng: np.random.Generator, without: Collection[str]
    ) -> None:
        """Add one point for each of `kinds`, from regions around isolated points of the front."""
        evidence = self._evidence
        regions = -(-len(kinds) // POINTS_PER_REGION)
        if evidence.valued.sum() <= 0.6 * sample_count(evidence.x.shape[1]):
            regions = -(-regions // 2)  # Each region would hold all of the samples anyway.
        front, chances = evidence.f[evidence.front], evidence.isolation
        for number in range(regions):
            chances = chances / chances.sum()
            centre = rng.choice(len(front), p=chances)
            chances = chances * (np.linalg.norm(front - front[centre], axis=1) + 1e-6)
            region = Region(evidence, evidence.front[centre], rng, without)
            waiting = evidence.x[evidence.pending & (region.distance < 2 * region.radius)]
            self._front = np.vstack([self._front, region.model.predict(waiting)])
            self._choose(region, kinds[number::regions], rng)

    def add_space_filling(self, rng: np.random.Generator) -> None:
        """Add the least crowded of three random points (equation 3.3).

        With many more to choose from, the least crowded would lie in a corner of the box.
        """
        points = rng.random((3, self.x.shape[1]))
        squares = cdist(points, np.vstack([self._evidence.x, self.x]), "sqeuclidean")
        crowding = (np.clip(squares, 1e-100, 1e100) ** -2).sum(axis=1)
        self.x = np.vstack([self.x, points[crowding.argmin()]])

    def _choose(self, region: Region, kinds: list[int], rng: np.random.Generator) -> None:
        """Add the region's best candidate of each kind, by its predicted gain and its safety."""
        candidates = region.candidates(self._front)
        x, safety = candidates.x, candidates.safety
        room = np.minimum(region.room(x), cdist(x, self.x).min(axis=1, initial=np.inf))
        for kind in kinds:
            rows = np.flatnonzero(candidates.kind == kind)
            gains = gain(candidates.hoped[rows], self._front)
            spacing = room[rows] / candidates.radius[rows]
            promising = (gains > LEAST_GAIN) & (spacing > SPACING) & (safety[rows] > 0)
            informative = (spacing > IDLE_SPACING) & (safety[rows] > IDLE_SAFETY)
            if promising.any():
                best = rows[np.where(promising, gains * safety[rows], -np.inf).argmax()]
            elif informative.any():
                # With nothing to gain, learn about a parent whose surroundings are little known.
                chances = candidates.radius[rows] * informative
                lot = rng.choice(rows, p=chances / chances.sum())
                informative &= candidates.parent[rows] == candidates.parent[lot]
                best = rows[np.where(informative, gains, -np.inf).argmax()]
            else:
                best = (room * (safety + 0.01)).argmax()
            self.x = np.vstack([self.x, x[best]])
            self._front = np.vstack([self._front, candidates.expected[best]])
            room = np.minimum(room, np.linalg.norm(x - x[best], axis=1))

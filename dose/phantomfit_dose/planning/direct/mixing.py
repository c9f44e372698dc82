"""What MO-GOMEA and BezEA share: linkage by distance, Gaussian variation and partial updates."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import linkage

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.compiled import compiled_fast
from phantomfit_dose.planning.direct.limits import allowed
from phantomfit_dose.planning.problem import Problem
from phantomfit_dose.tg43 import Singles

SELECTED = 0.35
"""The share of a population that its Gaussians are estimated from."""

# The size of the smallest linkage set. Each change costs a whole scoring, which is not worth it for
# fewer dwells (Maree 2021, 7.6.2).
_LEAST_SET = 5
# AMaLGaM's anticipated mean shift: the share of samples that get it, and its length.
_SHIFTED, _SHIFT = SELECTED / 2, 2.0
# A set's spread grows while more than this share of its changes is kept, and otherwise shrinks.
_KEPT_SHARE, _GROWTH = 0.15, 1.25
_SPREADS = (0.01, 4.0)
# Independent noise is added to each change, so that no dwell time is ever frozen. This is its size,
# as a share of the typical dwell time.
_NOISE = 0.02


class Linkage(NamedTuple):
    """The sets of dwells that are varied together. Set s is `dwells[starts[s] : starts[s + 1]]`."""

    dwells: Indices
    starts: Indices

    @property
    def sets(self) -> int:
        return len(self.starts) - 1


class Gaussians(NamedTuple):
    """The distributions from which changes are drawn, one for each of c clusters.

    `offsets` (c, m, q, n) are the deviations of a cluster's m selected members from their mean. A
    member has q plans of n dwells. `shift` (c, q, n) is how far the mean has just moved, and
    `spreads` (c, sets) scale the changes.
    """

    offsets: Array
    shift: Array
    spreads: Array


class DwellArrays(NamedTuple):
    """The parts of a `Problem` that compiled code needs in order to change a plan."""

    matrix: Singles
    beside: Indices
    step_s: float
    noise_s: float

    @classmethod
    def of(cls, problem: Problem) -> "DwellArrays":
        return cls(problem.matrix, problem.beside, problem.step_s, _NOISE * problem.typical_s)


def linkage_by_distance(positions: Array) -> Linkage:
    """Build linkage sets by average-linkage clustering (UPGMA) of the dwell positions (n, 3).

    Every cluster becomes a set, except for the smallest ones.
    """
    sets = [[i] for i in range(len(positions))]
    if len(sets) > 1:
        for left, right, *_ in linkage(positions, "average").astype(int):
            sets.append(sets[left] + sets[right])
    sets = [sorted(own) for own in sets if len(own) >= min(_LEAST_SET, len(positions))]
    return Linkage(np.concatenate(sets), np.cumsum([0, *map(len, sets)]))


def adapted(spreads: Array, kept: Array) -> Array:
    """Grow or shrink each spread, according to the share of its changes that were `kept`."""
    return np.asarray(
        np.clip(spreads * np.where(kept > _KEPT_SHARE, _GROWTH, 1 / _GROWTH), *_SPREADS)
    )


@compiled_fast
def vary(
    plans: Array,
    doses: Singles,
    changed: Indices,
    gaussians: Gaussians,
    cluster: int,
    spread: float,
    dwelling: DwellArrays,
    rng: np.random.Generator,
) -> None:
    """Change some dwells of one member's `plans` (q, n) in place, and update its `doses` (q, p).

    A random blend of the selection's offsets has their covariance, with no need to factorize it.
    """
    offsets = gaussians.offsets[cluster]
    blend = rng.standard_normal(len(offsets)) / np.sqrt(len(offsets))
    ahead = _SHIFT if rng.random() < _SHIFTED else 0.0
    for q in range(len(plans)):
        seconds, dose = plans[q], doses[q]
        for i in changed:
            change = ahead * gaussians.shift[cluster, q, i]
            change += dwelling.noise_s * rng.standard_normal()
            for m in range(len(blend)):
                change += blend[m] * offsets[m, q, i]
            wanted = seconds[i] + spread * change
            wanted = allowed(seconds, i, wanted, dwelling.beside, dwelling.step_s)
            if wanted != seconds[i]:
                more, rates = np.float32(wanted - seconds[i]), dwelling.matrix[i]
                for p in range(len(dose)):
                    dose[p] += more * rates[p]
                seconds[i] = wanted


@compiled_fast
def copy(source: Array | Singles, target: Array | Singles) -> None:
    """Copy between contiguous arrays of one shape. Numba's assignment is several times slower."""
    old, new = source.reshape(-1), target.reshape(-1)
    for at in range(len(old)):
        new[at] = old[at]

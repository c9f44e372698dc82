"""Keeps dwell times non-negative, and those of neighbouring dwells close to each other.

Any weighted mean of plans that keep these limits keeps them too.
"""

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.compiled import compiled

_SWEEPS = 4


@compiled
def limit(plans: Array, beside: Indices, step_s: float) -> None:
    """Adjust the plans (k, n) in place, by a small amount, so that they keep the limits."""
    for seconds in plans:
        count = len(seconds)
        for _ in range(_SWEEPS):
            for i in range(count):
                seconds[i] = max(seconds[i], 0.0)
                j = beside[i, 0]
                if j >= 0:
                    gap = seconds[i] - seconds[j]
                    half = (gap - min(max(gap, -step_s), step_s)) / 2
                    seconds[i], seconds[j] = seconds[i] - half, seconds[j] + half
        # Sharing the excess converges slowly, so what is left of it is cut off.
        for side in range(2):
            for n in range(count):
                i = count - 1 - n if side else n
                j = beside[i, side]
                if j >= 0:
                    seconds[i] = min(seconds[i], seconds[j] + step_s)


@compiled
def allowed(seconds: Array, i: int, wanted: float, beside: Indices, step_s: float) -> float:
    """Return the allowed time for dwell `i` that is nearest to `wanted`, with the others fixed."""
    wanted = max(wanted, 0.0)
    for j in beside[i]:
        if j >= 0:
            wanted = min(max(wanted, seconds[j] - step_s), seconds[j] + step_s)
    return wanted

"""Compiled measures of sets of points with two objectives (Maree, equations 6.1 and 7.5).

A *score* is a pair that is minimized lexicographically: first a violation, then the negated
measure. HV is the hypervolume, UHV the uncrowded hypervolume, and UHVI a point's uncrowded
hypervolume improvement.
"""

import numpy as np

from phantomfit_common.compiled import compiled
from phantomfit_optimizer.algorithm import Array, Indices


@compiled
def staircase(f: Array, reference: Array) -> Indices:
    """Find the rows of `f` (p, 2) that add hypervolume, in order of rising first objective."""
    rows, count = np.empty(len(f), np.int64), 0
    ceiling = reference[1]
    while True:
        best = -1
        for i in range(len(f)):
            inside = f[i, 0] < reference[0] and f[i, 1] < ceiling
            if inside and (best < 0 or (f[i, 0], f[i, 1]) < (f[best, 0], f[best, 1])):
                best = i
        if best < 0:
            return rows[:count]
        rows[count], ceiling = best, f[best, 1]
        count += 1


@compiled
def _area(f: Array, stairs: Indices, reference: Array) -> float:
    """Compute the hypervolume of the rows `stairs` of `f`, as ordered by `staircase`."""
    area, ceiling = 0.0, reference[1]
    for row in stairs:
        area += (reference[0] - f[row, 0]) * (ceiling - f[row, 1])
        ceiling = f[row, 1]
    return area


@compiled
def _excess(a: float, b: float, f: Array, stairs: Indices, reference: Array) -> tuple[float, float]:
    """Find the vector to (a, b) from the nearest point that would add hypervolume."""
    least, excess = np.inf, (0.0, 0.0)
    for j in range(len(stairs) + 1):
        right = max(a - (f[stairs[j], 0] if j < len(stairs) else reference[0]), 0.0)
        up = max(b - (f[stairs[j - 1], 1] if j else reference[1]), 0.0)
        if j == 0 or right * right + up * up < least:
            least, excess = right * right + up * up, (right, up)
    return excess


@compiled
def _crowding(f: Array, stairs: Indices, reference: Array) -> tuple[int, float]:
    """Count the infeasible points, and compute the mean of the squared uncrowded distances."""
    infeasible, total = 0, 0.0
    for i in range(len(f)):
        if np.isfinite(f[i, 0]):
            right, up = _excess(f[i, 0], f[i, 1], f, stairs, reference)
            total += right * right + up * up
        else:
            infeasible += 1
    return infeasible, total / len(f)


@compiled
def set_scores(f: Array, reference: Array) -> Array:
    """Score sets (n, p, 2) as pairs (n, 2): the count of infeasible points and the rest's −UHV."""
    scores = np.empty((len(f), 2))
    for n in range(len(f)):
        stairs = staircase(f[n], reference)
        infeasible, crowding = _crowding(f[n], stairs, reference)
        scores[n, 0], scores[n, 1] = infeasible, crowding - _area(f[n], stairs, reference)
    return scores


@compiled
def improvement_scores(f: Array, others: Array, reference: Array) -> Array:
    """Score points (n, 2) as pairs (n, 2): 1 if infeasible, and −UHVI against `others` (p, 2)."""
    scores, stairs = np.zeros((len(f), 2)), staircase(others, reference)
    for n in range(len(f)):
        a, b = f[n, 0], f[n, 1]
        if not np.isfinite(a):
            scores[n, 0] = 1
            continue
        right, up = _excess(a, b, others, stairs, reference)
        gain, left, ceiling = 0.0, a, reference[1]
        for j in range(len(stairs) + 1):
            edge = others[stairs[j], 0] if j < len(stairs) else reference[0]
            gain += max(edge - left, 0.0) * max(ceiling - b, 0.0)
            if j < len(stairs):
                left, ceiling = max(a, edge), others[stairs[j], 1]
        scores[n, 1] = np.hypot(right, up) - gain
    return scores


@compiled
def descent_weights(f: Array, reference: Array) -> Array:
    """Compute −∂UHV/∂f for each point (p, 2), scaled to unit length (Ha, equations 3.5 and 3.6)."""
    weights, stairs = np.zeros((len(f), 2)), staircase(f, reference)
    for i in range(len(f)):
        if np.isfinite(f[i, 0]):
            right, up = _excess(f[i, 0], f[i, 1], f, stairs, reference)
            # A point on the boundary itself has no slope: send it across.
            weights[i, 0], weights[i, 1] = (right, up) if right + up > 0 else (1.0, 1.0)
    for j in range(len(stairs)):
        row = stairs[j]
        weights[row, 0] = (f[stairs[j - 1], 1] if j else reference[1]) - f[row, 1]
        weights[row, 1] = (f[stairs[j + 1], 0] if j + 1 < len(stairs) else reference[0]) - f[row, 0]
    for i in range(len(f)):
        length = np.hypot(weights[i, 0], weights[i, 1])
        for k in range(2 if length > 0 else 0):
            weights[i, k] /= length
    return weights


@compiled
def navigable(f: Array, reference: Array) -> Indices:
    """Find the rows of a curve (p, 2) that run left to right along its front (algorithm 7.1)."""
    stairs = staircase(f, reference)
    on_front = np.zeros(len(f), np.bool_)
    for row in stairs:
        on_front[row] = True
    count = min(len(stairs), 1)
    for row in range(stairs[0] if count else len(f), len(f)):
        if on_front[row] and f[row, 1] < f[stairs[count - 1], 1]:
            stairs[count] = row
            count += 1
    return stairs[:count]


@compiled
def curve_scores(f: Array, reference: Array) -> Array:
    """Score curves (n, p, 2) as pairs (n, 2): a violation, and −HV of the navigable part.

    The violation is that of algorithm 7.2, squeezed below 1, plus 1 for each infeasible point.
    """
    scores = np.empty((len(f), 2))
    for n in range(len(f)):
        curve, stairs = f[n], navigable(f[n], reference)
        infeasible, violation = _crowding(curve, stairs, reference)
        reached = np.zeros(len(curve), np.bool_)
        for row in stairs:
            reached[row] = True
        for j in range(len(curve) - 1):
            gap = np.hypot(curve[j, 0] - curve[j + 1, 0], curve[j, 1] - curve[j + 1, 1])
            if np.isfinite(gap) and not (reached[j] and reached[j + 1]):
                violation += gap
        violation = min(violation, 1e300)
        scores[n, 0] = infeasible + violation / (1 + violation)
        scores[n, 1] = -_area(curve, stairs, reference)
    return scores

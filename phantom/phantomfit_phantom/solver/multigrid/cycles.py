"""The compiled loops: sweeps, the V-cycle, and conjugate gradients around it."""

from typing import Any, NamedTuple

import numpy as np

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.compiled import compiled_fast, inlined
from phantomfit_phantom.meshing.vectors import (
    Singles,
    Vector,
    block,
    cofactors,
    dot,
    minus,
    mixed,
    plus,
    put,
    row,
    scaled,
    times,
)
from phantomfit_phantom.solver.cholesky import Factor, substitute
from phantomfit_phantom.solver.multigrid.levels import Rows
from phantomfit_phantom.solver.sharing import SEPARATOR, meet

_MOST_ITERATIONS = 40


class Pattern(NamedTuple):
    """The sparsity pattern of all levels, and the transfers between them.

    Level l has the nodes from `bounds[l]` to `bounds[l + 1]`.
    """

    bounds: Indices
    lower: Rows
    spread: Rows  # Prolongation from the next coarser level.
    gather: Rows  # Restriction from the next finer level.


class Values(NamedTuple):
    """The entries of one stiffness on all levels, in the notation of this package's docstring."""

    blocks: Singles  # L
    inverse: Singles  # D̂⁻¹, and 0 where a node is held
    touches: Rows  # w, level by level
    directions: Singles  # v


@compiled_fast
def invert(values: Values) -> None:
    """Replace the diagonal blocks D in `values.inverse` with D̂⁻¹."""
    _, diagonal, (starts, columns, weights), directions = values
    for touch in range(len(starts) - 1):
        v, total = directions[touch % len(directions)], 0.0
        for at in range(starts[touch], starts[touch + 1]):
            total += abs(weights[at])
        for at in range(starts[touch], starts[touch + 1]):
            for k in range(9):
                diagonal[columns[at], k] += total * abs(weights[at]) * v[k // 3] * v[k % 3]
    one = np.empty((1, 9))
    for node in range(len(diagonal)):
        for k in range(9):
            one[0, k] = diagonal[node, k]
        m = block(one, 0)
        cof = cofactors(m)
        for k in range(9):
            diagonal[node, k] = cof[k // 3][k % 3] / dot(m[0], cof[0])


@inlined
def _nothing() -> Vector:
    """Return a zero vector in single precision."""
    return np.float32(0), np.float32(0), np.float32(0)  # type: ignore[return-value]


@compiled_fast
def _sweep(
    owner: Indices,
    who: Any,
    nodes: tuple[Any, Any, Any],
    lower: Rows,
    values: Values,
    right: Singles,
    x: Singles,
    left_over: Singles,
) -> None:
    """Run a Gauss-Seidel sweep over the nodes in `range(*nodes)` that `who` owns.

    At each, x ← D̂⁻¹ (right − L x), and Lᵀ x is subtracted from `left_over`.
    """
    (starts, columns, _), blocks = lower, values.blocks
    for i in range(*nodes):
        if owner[i] != who:
            continue
        total = row(right, i)
        for at in range(starts[i], starts[i + 1]):
            total = minus(total, times(block(blocks, at), row(x, columns[at])))
        new = times(block(values.inverse, i), total)
        put(x, i, new)
        for at in range(starts[i], starts[i + 1]):
            j = columns[at]
            put(left_over, j, minus(row(left_over, j), mixed(new, block(blocks, at))))


@compiled_fast
def _add_excess(values: Values, level: Any, sign: float, x: Singles, total: Singles) -> None:
    """Add ± E x to `total`, on one level."""
    (starts, columns, weights), directions = values.touches, values.directions
    for touch in range(len(directions)):
        v, own = row(directions, touch), touch + level * len(directions)
        along = size = np.float32(0)
        for at in range(starts[own], starts[own + 1]):
            along += weights[at] * dot(v, row(x, columns[at]))
            size += abs(weights[at])
        for at in range(starts[own], starts[own + 1]):
            j, weight = columns[at], weights[at]
            excess = np.float32(sign) * (size * abs(weight) * dot(v, row(x, j)) - weight * along)
            put(total, j, plus(row(total, j), scaled(excess, v)))


@inlined
def _row_times(matrix: Rows, i: int, x: Singles) -> Vector:
    """Multiply row `i` of a sparse matrix by the vectors `x` (n, 3)."""
    total = _nothing()
    for at in range(matrix.starts[i], matrix.starts[i + 1]):
        total = plus(total, scaled(matrix.weights[at], row(x, matrix.columns[at])))
    return total


@inlined
def _part(bounds: Indices, level: int, who: int, threads: int) -> tuple[int, int]:
    """Return the start and end of thread `who`'s equal share of a level's nodes."""
    first, count = bounds[level], bounds[level + 1] - bounds[level]
    return first + count * who // threads, first + count * (who + 1) // threads


@compiled_fast
def _cycle(
    arrivals: Indices,
    who: int,
    owner: Indices,
    pattern: Pattern,
    values: Values,
    coarsest: Factor,
    work: Singles,
) -> None:
    """Run one V-cycle, giving z ≈ A⁻¹ b in `work[2]` and A z in `work[3]`, for b in `work[0]`.

    The product is computed as A z = b + (L − E) (z − y), where y is z before its last sweep.
    """
    b, z, product, left_over, y = work[0], work[2], work[3], work[4], work[5]
    (bounds, lower, spread, gather), threads = pattern, len(arrivals)
    top, separator = len(bounds) - 2, np.intp(SEPARATOR)
    for level in range(top):
        forward = bounds[level], bounds[level + 1], np.intp(1)
        for i in range(forward[0], forward[1]):
            if owner[i] == who or (who == 0 and owner[i] == separator):
                put(left_over, i, _nothing())
        _sweep(owner, who, forward, lower, values, b, z, left_over)
        meet(arrivals, who)
        if who == 0:
            _sweep(owner, separator, forward, lower, values, b, z, left_over)
            _add_excess(values, level, 1.0, z, left_over)
        meet(arrivals, who)
        for i in range(*_part(bounds, level + 1, who, threads)):
            put(b, i, _row_times(gather, i, left_over))
        meet(arrivals, who)

    if who == 0:
        substitute(coarsest, b[bounds[top] :], z[bounds[top] :])
    meet(arrivals, who)

    for level in range(top - 1, -1, -1):
        backward = bounds[level + 1] - 1, bounds[level] - 1, np.intp(-1)
        for i in range(*_part(bounds, level, who, threads)):
            put(z, i, plus(row(z, i), _row_times(spread, i, z)))
            put(y, i, row(z, i))
            put(left_over, i, row(b, i))
        meet(arrivals, who)
        if who == 0:
            _add_excess(values, level, 1.0, z, left_over)
            _sweep(owner, separator, backward, lower, values, left_over, z, left_over)
        meet(arrivals, who)
        _sweep(owner, who, backward, lower, values, left_over, z, left_over)
        meet(arrivals, who)

    first, last = _part(bounds, 0, who, threads)
    for i in range(first, last):
        put(y, i, minus(row(z, i), row(y, i)))
    meet(arrivals, who)
    for i in range(first, last):
        total = row(b, i)
        for at in range(lower.starts[i], lower.starts[i + 1]):
            total = plus(total, times(block(values.blocks, at), row(y, lower.columns[at])))
        put(product, i, total)
    meet(arrivals, who)
    if who == 0:
        _add_excess(values, np.intp(0), -1.0, y, product)
    meet(arrivals, who)


@compiled_fast
def descend(
    arrivals: Indices,
    who: int,
    owner: Indices,
    pattern: Pattern,
    values: Values,
    coarsest: Factor,
    tolerance: float,
    work: Singles,
    sums: Array,
) -> int:
    """Solve A x = b by preconditioned conjugate gradients, and return the number of iterations.

    b is in `work[0]`, and x is left in `work[1]`. The iterations end when one adds less than the
    share `tolerance` to the solution's energy norm. Inner products are summed in fixed pieces, in
    `sums` (2, pieces), so that the result is the same on any number of threads.
    """
    size, flat = 3 * pattern.bounds[1], work.reshape(len(work), -1)
    r, x, z, az, p, ap = flat[0], flat[1], flat[2], flat[3], flat[6], flat[7]
    pieces, threads = sums.shape[1], len(arrivals)
    mine = range(pieces * who // threads, pieces * (who + 1) // threads)
    for piece in mine:
        for k in _piece(size, piece, pieces):
            x[k] = p[k] = ap[k] = 0
    before = energy = 0.0
    for iteration in range(1, _MOST_ITERATIONS + 1):
        _cycle(arrivals, who, owner, pattern, values, coarsest, work)
        for piece in mine:
            sums[0, piece] = _inner(r, z, _piece(size, piece, pieces))
        meet(arrivals, who)
        now = _total(sums[0])
        kept = np.float32(now / before if iteration > 1 else 0.0)
        for piece in mine:
            for k in _piece(size, piece, pieces):
                p[k], ap[k] = z[k] + kept * p[k], az[k] + kept * ap[k]
            sums[1, piece] = _inner(p, ap, _piece(size, piece, pieces))
        meet(arrivals, who)
        curvature = _total(sums[1])
        share = np.float32(now / curvature if curvature > 0 else iteration == 1)
        for piece in mine:
            for k in _piece(size, piece, pieces):
                x[k] += share * p[k]
                r[k] -= share * ap[k]
        meet(arrivals, who)
        before, energy = now, energy + float(share) * now
        if not share * now > tolerance * tolerance * energy:
            break
    return iteration


@inlined
def _piece(size: int, piece: int, pieces: int) -> range:
    """Return the indices of one piece, when `size` items are split into `pieces` equal ones."""
    return range(np.uintp(size * piece // pieces), np.uintp(size * (piece + 1) // pieces))


@inlined
def _inner(a: Singles, b: Singles, items: range) -> float:
    """Return the inner product of two flat arrays over the indices `items`."""
    total = 0.0
    for k in items:
        total += a[k] * b[k]
    return total


@inlined
def _total(sums: Array) -> float:
    """Add up the pieces' partial sums."""
    total = 0.0
    for k in range(len(sums)):
        total += sums[k]
    return total

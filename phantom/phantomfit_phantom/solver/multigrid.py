"""Solves the stiffness's equations roughly, in a time that grows as the mesh does.

Conjugate gradients are preconditioned by a V-cycle: a Gauss-Seidel sweep forward on each level on
the way down, a Cholesky factor at the coarsest, and a sweep backward on each on the way up. The
levels' nodes are numbered in one run, from the finest. On each level

    A = L + D + Lᵀ + C    L, D  the tissue's blocks below the diagonal and on it, with the springs
                          C     contact, Σ (w wᵀ) ⊗ (v vᵀ): see `Touches`
    D̂ = D + Ĉ             Ĉ     C, with each row's absolute sum on the diagonal
    E = Ĉ − C             what the sweeps, which know only L and D̂, take too much of

Contact so stays out of the pattern, which the mesh alone decides.
"""

import itertools
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.compiled import compiled_fast, first_to_ask, inlined
from phantomfit_common.cores import all_of, given_threads
from phantomfit_phantom.meshing.tetrahedra import EDGES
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
from phantomfit_phantom.solver.cholesky import Cholesky, Factor, substitute
from phantomfit_phantom.solver.contact import Touches
from phantomfit_phantom.solver.galerkin import Galerkin
from phantomfit_phantom.solver.levels import Level, Rows, build_levels
from phantomfit_phantom.solver.sharing import SEPARATOR, Owners, in_step, meet, share_out

# Coarse nodes that share their few fine ones are singular together, but for this share of D.
_FIRMNESS = 2e-6
_MOST_ITERATIONS = 40
_PIECES = 48  # Shared evenly by the usual numbers of threads.
# A thread is worth its meetings if it has this many nodes.
_NODES_A_THREAD = 1200


class _Pattern(NamedTuple):
    """Level l has the nodes from `bounds[l]` to `bounds[l + 1]`."""

    bounds: Indices
    lower: Rows
    spread: Rows  # From the level above,
    gather: Rows  # and from the one below.


class Hierarchy:
    """What the mesh alone decides."""

    def __init__(self, levels: list[Level]) -> None:
        self.levels = levels
        self.products = [Galerkin(*pair) for pair in itertools.pairwise(levels)]
        bounds = np.cumsum([0, *(len(level.heights) for level in levels)])
        edges = [np.empty((bounds[-1] - bounds[-2], bounds[1]))[:, :0]]
        above = [sparse.csr_array((0, bounds[1]))] + [level.interpolation for level in levels[1:]]
        spread = sparse.block_diag([*above, *edges], "csr")
        lower = sparse.block_diag([level.lower for level in levels], "csr")
        self.pattern = _Pattern(bounds, Rows.of(lower), Rows.of(spread), Rows.of(spread.T.tocsr()))
        self._owners: dict[int, Owners] = {}

    def owners(self) -> Owners:
        """Of the nodes of all levels, for the threads that the caller was given."""
        threads = max(1, min(given_threads(), int(self.pattern.bounds[1]) // _NODES_A_THREAD, 100))
        if threads not in self._owners:
            each = [share_out(level.fronts, threads).owner for level in self.levels]
            self._owners[threads] = Owners(np.concatenate(each), threads)
        return self._owners[threads]


class _Values(NamedTuple):
    blocks: Singles  # L
    inverse: Singles  # D̂⁻¹, and 0 where a node is held
    touches: Rows  # w, level by level
    directions: Singles  # v


class Multigrid:
    """For one stiffness: `diagonal` (n, 3, 3), `blocks` (e, 3, 3) at the finest level's edges.

    Raises `LinAlgError` if it is not positive definite.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        diagonal: Array,
        blocks: Singles,
        touches: Touches,
        held: Indices,
    ) -> None:
        self._hierarchy = hierarchy
        diagonals: list[Singles] = [diagonal.reshape(-1, 9).astype(np.float32)]
        lowers, weights = [blocks.reshape(-1, 9)], [touches.weights]
        for product, level in zip(hierarchy.products, hierarchy.levels[1:], strict=True):
            on, below = product(diagonals[-1], lowers[-1])
            diagonals.append(on)
            lowers.append(below)
            weights.append(weights[-1] @ level.interpolation)
        coarsest = hierarchy.levels[-1], diagonals[-1], lowers[-1], weights[-1], touches.directions

        def factor() -> None:
            self._coarsest = _factored(*coarsest)

        def smooth() -> None:
            contact = Rows.of(_along_diagonal(weights)), touches.directions.astype(np.float32)
            self._values = _Values(np.concatenate(lowers), np.concatenate(diagonals), *contact)
            _invert(self._values)
            self._values.inverse[held] = 0
            self._work = np.zeros((8, len(self._values.inverse), 3), np.float32)

        all_of(factor, smooth)

    def solve(self, right: Array, tolerance: float) -> tuple[Array, int]:
        """x (n, 3) for `right`, less about `tolerance` of its energy norm; and the iterations."""
        scale = np.sqrt(np.vdot(right, right) / right.size)
        if not scale > 0:
            return scale * right, 0
        owner, threads = self._hierarchy.owners()
        np.divide(right, scale, out=self._work[0, : len(right)], casting="same_kind")
        matrix = self._hierarchy.pattern, self._values, self._coarsest
        room = self._work, np.empty((2, _PIECES))
        iterations = in_step(threads, _descend, owner, *matrix, tolerance, *room)
        return np.multiply(self._work[1, : len(right)], scale, dtype=float), iterations


@cache
def compile_ahead() -> None:
    """Lets two processes share the compiling. The first to come here compiles the multigrid, which
    a simulation needs last, by solving a toy. The others meanwhile get to the elements and contact.
    """
    with first_to_ask(_descend) as first:
        if first:
            nodes, held = np.vstack([np.zeros(3), np.eye(3)]), np.empty(0, np.int64)
            hierarchy = Hierarchy(build_levels(nodes, EDGES, held)[1])
            stiffness = np.array([np.eye(3)] * 4), np.zeros((6, 3, 3), np.float32)
            Multigrid(hierarchy, *stiffness, Touches.none(4), held).solve(nodes, 1.0)


def _along_diagonal(parts: list[sparse.csr_array]) -> sparse.csr_array:
    """`sparse.block_diag`, which takes ten times as long."""
    entries, columns = np.cumsum([(0, 0), *((it.nnz, it.shape[1]) for it in parts)], axis=0).T
    starts = [it.indptr[:-1] + at for it, at in zip(parts, entries, strict=False)]
    indices = [it.indices + at for it, at in zip(parts, columns, strict=False)]
    arrays = [it.data for it in parts], indices, [*starts, entries[-1:]]
    shape = sum(it.shape[0] for it in parts), columns[-1]
    return sparse.csr_array(tuple(map(np.concatenate, arrays)), shape)


def _factored(
    level: Level, diagonal: Singles, blocks: Singles, weights: sparse.csr_array, directions: Array
) -> Factor:
    along = directions.repeat(np.diff(weights.indptr), axis=0)
    root = sparse.bsr_array(
        ((weights.data[:, None] * along)[:, None], weights.indices, weights.indptr),
        (weights.shape[0], 3 * weights.shape[1]),
    )
    contact = root.T @ root
    rows = np.arange(len(diagonal)).repeat(np.diff(contact.indptr))
    on, below = rows == contact.indices, rows > contact.indices
    firmer = diagonal.reshape(-1, 3, 3) * (1 + _FIRMNESS * np.eye(3))
    firmer[rows[on]] += contact.data[on]
    edges = np.concatenate([level.edges, np.column_stack([rows, contact.indices])[below]])
    cholesky = Cholesky(level.heights, edges)
    couplings = np.concatenate([blocks.reshape(-1, 3, 3), contact.data[below]], dtype=float)
    if not cholesky.factor(firmer, couplings):
        raise np.linalg.LinAlgError("the stiffness is not positive definite")
    return cholesky.factored


@compiled_fast
def _invert(values: _Values) -> None:
    """Turn D into D̂⁻¹."""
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
    return np.float32(0), np.float32(0), np.float32(0)  # type: ignore[return-value]


@compiled_fast
def _sweep(
    owner: Indices,
    who: Any,
    nodes: tuple[Any, Any, Any],
    lower: Rows,
    values: _Values,
    right: Singles,
    x: Singles,
    left_over: Singles,
) -> None:
    """At each own node of the range, x ← D̂⁻¹ (right − L x), and Lᵀ x is taken from `left_over`."""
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
def _add_excess(values: _Values, level: Any, sign: float, x: Singles, total: Singles) -> None:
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
    total = _nothing()
    for at in range(matrix.starts[i], matrix.starts[i + 1]):
        total = plus(total, scaled(matrix.weights[at], row(x, matrix.columns[at])))
    return total


@inlined
def _part(bounds: Indices, level: int, who: int, threads: int) -> tuple[int, int]:
    first, count = bounds[level], bounds[level + 1] - bounds[level]
    return first + count * who // threads, first + count * (who + 1) // threads


@compiled_fast
def _cycle(
    arrivals: Indices,
    who: int,
    owner: Indices,
    pattern: _Pattern,
    values: _Values,
    coarsest: Factor,
    work: Singles,
) -> None:
    """z ≈ A⁻¹ b, and A z = b + (L − E) (z − y), where y is z before its last sweep."""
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
def _descend(
    arrivals: Indices,
    who: int,
    owner: Indices,
    pattern: _Pattern,
    values: _Values,
    coarsest: Factor,
    tolerance: float,
    work: Singles,
    sums: Array,
) -> int:
    """Conjugate gradients from b in `work[0]` to x in `work[1]`. Gives the number of iterations.

    They end when one adds less than `tolerance` to the answer's energy norm. Inner products
    are taken piece by piece into `sums` (2, pieces), which gives one result on any threads.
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
    return range(np.uintp(size * piece // pieces), np.uintp(size * (piece + 1) // pieces))


@inlined
def _inner(a: Singles, b: Singles, items: range) -> float:
    total = 0.0
    for k in items:
        total += a[k] * b[k]
    return total


@inlined
def _total(sums: Array) -> float:
    total = 0.0
    for k in range(len(sums)):
        total += sums[k]
    return total

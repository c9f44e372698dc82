"""Multifrontal Cholesky factorization of a sparse matrix of 3 × 3 blocks, on SciPy's LAPACK.

It serves the multigrid's coarsest level. Contact changes that matrix's pattern from step to step,
so the ordering is made anew each time.

The nodes are eliminated in groups, each in a dense matrix called its front (Liu 1992):

    [A₁₁     ]   [L₁₁   ] [I   ] [L₁₁ᵀ  L₂₁ᵀ]
    [A₂₁  A₂₂] = [L₂₁  I] [   U] [        I ]

    own nodes  the group: block 1, of `width` unknowns
    border     the later nodes that it touches: block 2, which brings the front to `height`
    panel      A₁₁ over A₂₁, which become L₁₁ over L₂₁: the front's columns of the factor
    update     U = A₂₂ − L₂₁L₂₁ᵀ, which is added to the parent's front

Dense matrices are lower triangles in Fortran's order, so they are indexed [column, row].
"""

import ctypes
from typing import Any, NamedTuple

import numpy as np
from numba.extending import get_cython_function_address
from numpy.typing import NDArray
from scipy.linalg import lapack

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.compiled import compiled_fast
from phantomfit_phantom.solver.dissection import dissect, neighbours

# A kernel takes these as an argument, since Numba cannot cache code that holds an address.
_FORTRAN = tuple(
    ctypes.CFUNCTYPE(None, *[ctypes.c_size_t] * arguments)(
        get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    )
    for library, name, arguments in (
        ("lapack", "dpotrf", 5),
        ("blas", "dtrsm", 11),
        ("blas", "dsyrk", 10),
    )
)


class _Plan(NamedTuple):
    """The symbolic factorization, which depends only on the matrix's sparsity pattern.

    A node's row is its position in the elimination order.
    """

    starts: Indices  # With `halves`, the graph: see `neighbours`.
    halves: Indices
    order: Indices  # The node of each row.
    place: Indices  # The row of each node.
    fronts: Indices  # See `dissect`.
    bounds: Indices  # Front f has `rows[bounds[f]:bounds[f + 1]]`: its own, then its border.
    rows: Indices
    offsets: Indices  # Its panel is `panels[offsets[f]:offsets[f + 1]]`.


class Factor(NamedTuple):
    """A Cholesky factor: its symbolic plan, and all of its fronts' panels in one flat array."""

    plan: _Plan
    panels: Array


class Cholesky:
    """Solves A x = b through A = L Lᵀ, where A is symmetric and couples the nodes at `edges`.

    `heights` guides the ordering: see `dissect`. Two nodes with A = [[2I, −I], [−I, 2I]]:

    >>> cholesky = Cholesky(np.array([[0.0], [1.0]]), np.array([[0, 1]]))
    >>> cholesky.factor(np.array([2 * np.eye(3)] * 2), -np.eye(3)[None])
    True
    >>> cholesky.solve(np.array([[3.0, 0, 0], [0, 0, 0]]))[:, 0].round(9).tolist()
    [2.0, 1.0]
    """

    def __init__(self, heights: Array, edges: Indices) -> None:
        graph = neighbours(len(heights), edges)
        order, fronts = dissect(heights, *graph)
        place = np.argsort(order)
        bounds, rows = _front_rows(order, place, fronts, *graph)
        offsets = np.append(0, np.cumsum(9 * np.diff(bounds) * (fronts[:, 1] - fronts[:, 0])))
        self._plan = _Plan(*graph, order, place, fronts, bounds, rows, offsets)

    def factor(self, diagonal: Array, blocks: Array) -> bool:
        """Factor A, and return False if it is not positive definite.

        A is given as its `diagonal` (n, 3, 3) and its `blocks` (e, 3, 3) at the edges. The blocks
        of a repeated edge add up.
        """
        self.factored = Factor(self._plan, np.zeros(self._plan.offsets[-1]))
        scalars = np.frombuffer(b"LRTN", np.uint8), np.array([1.0, -1.0]), np.zeros(4, np.int32)
        return _factor(*self.factored, diagonal, blocks, scalars, _FORTRAN)

    def solve(self, right: Array) -> Array:
        """Solve A x = `right` for x. Both are (n, 3)."""
        x = np.empty_like(right)
        substitute(self.factored, right, x)
        return x


@compiled_fast
def _front_rows(
    order: Indices, place: Indices, fronts: Indices, starts: Indices, halves: Indices
) -> tuple[Indices, Indices]:
    """Compute the plan's `bounds` and `rows`, which list each front's rows in rising order.

    A front's border consists of its nodes' later neighbours and its children's borders.
    """
    count = len(order)
    bounds, rows = np.zeros(len(fronts) + 1, np.int64), [0][:0]
    seen, stack, depth = np.full(count, -1), np.empty(len(fronts), np.int64), 0
    for front in range(len(fronts)):
        first, last = fronts[front, 0], fronts[front, 1]
        for row in range(first, last):
            seen[row] = front
            for other in halves[starts[order[row]] : starts[order[row] + 1], 0]:
                seen[place[other]] = front
        for _ in range(fronts[front, 2]):
            depth -= 1
            for at in range(bounds[stack[depth]], bounds[stack[depth] + 1]):
                seen[rows[at]] = front
        for row in range(first, count):
            if seen[row] == front:
                rows.append(row)
        bounds[front + 1] = len(rows)
        stack[depth] = front
        depth += 1
    return bounds, np.array(rows)


@compiled_fast
def _factor(
    plan: _Plan, panels: Array, diagonal: Array, blocks: Array, scalars: Any, fortran: Any
) -> bool:
    """Fill `panels` with the factor, children first. Return False if A is not positive definite.

    `scalars` holds arrays, because Fortran takes even scalar arguments by address.
    """
    starts, halves, order, place, fronts, bounds, rows, offsets = plan
    (letters, signs, sizes), (potrf, trsm, syrk) = scalars, fortran
    lower, right, turned, plain = [letters.ctypes.data + np.uintp(k) for k in range(4)]
    wide, below, tall, info = [sizes.ctypes.data + np.uintp(4 * k) for k in range(4)]
    one, minus_one = signs.ctypes.data, signs.ctypes.data + np.uintp(8)
    local = np.empty(len(order), np.int64)  # Where each row lies in the present front.
    updates = [(0, np.empty((0, 0)))]
    for front in range(len(fronts)):
        first, last = fronts[front, 0], fronts[front, 1]
        width, height = 3 * (last - first), 3 * (bounds[front + 1] - bounds[front])
        for at in range(bounds[front], bounds[front + 1]):
            local[rows[at]] = 3 * (at - bounds[front])
        panel = panels[offsets[front] : offsets[front + 1]].reshape(width, height)
        update = np.zeros((height - width, height - width))

        # Assemble: the entries of A in the front's own columns.
        for column in range(first, last):
            node, c = order[column], local[column]
            for i in range(3):
                for j in range(3):
                    panel[c + i, c + j] += diagonal[node, i, j]
            for at in range(starts[node], starts[node + 1]):
                row, edge, backward = place[halves[at, 0]], halves[at, 1] >> 1, halves[at, 1] & 1
                if row > column:
                    for i in range(3):
                        for j in range(3):
                            entry = blocks[edge, j, i] if backward else blocks[edge, i, j]
                            panel[c + i, local[row] + j] += entry

        # Extend and add: the children's updates. Unsigned indices spare a test for negative ones.
        for _ in range(fronts[front, 2]):
            child, passed = updates.pop()
            border = rows[bounds[child + 1] - len(passed) // 3 : bounds[child + 1]]
            for a in range(len(border)):
                c = local[border[a]]
                into, shift = (panel, 0) if c < width else (update, width)
                c0, a0 = np.uintp(c - shift), np.uintp(3 * a)
                for b in range(a, len(border)):
                    r0, b0 = np.uintp(local[border[b]] - shift), np.uintp(3 * b)
                    for i in range(np.uintp(3)):
                        for j in range(np.uintp(3)):
                            into[c0 + i, r0 + j] += passed[a0 + i, b0 + j]

        # Eliminate: L₁₁L₁₁ᵀ = A₁₁, then L₂₁ = A₂₁L₁₁⁻ᵀ, then U = A₂₂ − L₂₁L₂₁ᵀ.
        if width:
            sizes[0], sizes[1], sizes[2] = width, height - width, height
            top = panel.ctypes.data  # type: Any
            potrf(lower, wide, top, tall, info)
            if sizes[3]:
                return False
            if height > width:
                rest = top + np.uintp(8 * width)
                trsm(right, lower, turned, plain, below, wide, one, top, tall, rest, tall)
                syrk(
                    lower, plain, below, wide, minus_one, rest, tall, one, update.ctypes.data, below
                )
        updates.append((front, update))
    return True


def substitute_many(factor: Factor, right: Array) -> Array:
    """Solve for k right-hand sides (n, 3, k) at once, by products of dense matrices."""
    (_, _, order, place, fronts, bounds, rows, offsets), panels = factor
    x, count, steps = right[order], right.shape[2], []
    for front, (first, last, _) in enumerate(fronts.tolist()):
        if width := 3 * (last - first):
            panel = panels[offsets[front] : offsets[front + 1]].reshape(width, -1).T
            border = rows[bounds[front] + last - first : bounds[front + 1]]
            inverse = lapack.dtrtri(np.tril(panel[:width]), lower=True)[0]
            steps.append((x[first:last].reshape(width, count), inverse, panel[width:], border))
    for own, inverse, below, border in steps:
        own[:] = inverse @ own
        x[border] -= (below @ own).reshape(-1, 3, count)
    for own, inverse, below, border in reversed(steps):
        own[:] = inverse.T @ (own - below.T @ x[border].reshape(-1, count))
    return np.asarray(x[place])


@compiled_fast
def substitute(factor: Factor, right: NDArray[Any], answer: NDArray[Any]) -> None:
    """Solve for `answer` (n, 3) by forward substitution, L y = b, then backward, Lᵀ x = y."""
    (_, _, order, _, fronts, bounds, rows, offsets), panels = factor
    x, work = np.empty(right.shape), np.empty(right.size)
    for row in range(len(x)):
        for axis in range(3):
            x[row, axis] = right[order[row], axis]
    for step in range(2 * len(fronts)):
        upward = step < len(fronts)
        front = step if upward else 2 * len(fronts) - 1 - step
        own = rows[bounds[front] : bounds[front + 1]]
        width, height = 3 * (fronts[front, 1] - fronts[front, 0]), 3 * len(own)
        for at in range(len(own)):
            for axis in range(3):
                work[3 * at + axis] = x[own[at], axis]
        for k in range(width):
            c = k if upward else width - 1 - k
            column = np.uintp(offsets[front] + c * height)
            if upward:
                value = work[c] / panels[column + np.uintp(c)]
                for r in range(np.uintp(c + 1), np.uintp(height)):
                    work[r] -= value * panels[column + r]
            else:
                value = work[c]
                for r in range(np.uintp(c + 1), np.uintp(height)):
                    value -= work[r] * panels[column + r]
                value /= panels[column + np.uintp(c)]
            work[c] = value
        for at in range(len(own)):
            for axis in range(3):
                x[own[at], axis] = work[3 * at + axis]
    for row in range(len(x)):
        for axis in range(3):
            answer[order[row], axis] = x[row, axis]

"""Multifrontal Cholesky factorisation of a sparse matrix of 3 × 3 blocks, on SciPy's LAPACK.

Contact changes the matrix's pattern from step to step, so the ordering is made anew each time.
`benchmarks/linear_solvers.py` measures this against SciPy's own solvers.
"""

from typing import Any

import numpy as np
from llvmlite import binding
from numba import extending, types

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.compiled import compiled_fast
from phantomfit_phantom.solver.dissection import dissect, neighbours


def _fortran(library: str, name: str, arguments: int) -> Any:
    """Linked by name, since Numba cannot cache code that holds an address."""
    address = extending.get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    binding.add_symbol(f"phantomfit_{name}", address)
    return types.ExternalFunction(f"phantomfit_{name}", types.void(*[types.uintp] * arguments))


_potrf = _fortran("lapack", "dpotrf", 5)
_trsm = _fortran("blas", "dtrsm", 11)
_syrk = _fortran("blas", "dsyrk", 10)


class Cholesky:
    """Factors the symmetric matrix with `diagonal` (n, 3, 3), and `blocks` (e, 3, 3) at `edges`.

    Blocks of a repeated edge add up. `heights` guides the ordering: see `dissect`.
    """

    def __init__(self, heights: Array, edges: Indices) -> None:
        self._graph = neighbours(len(heights), edges)
        self._order, self._fronts = dissect(heights, *self._graph)
        self._place = np.argsort(self._order)
        self._bounds, self._rows = _front_rows(self._order, self._place, self._fronts, *self._graph)
        sizes = 9 * np.diff(self._bounds) * (self._fronts[:, 1] - self._fronts[:, 0])
        self._offsets = np.concatenate([[0], np.cumsum(sizes)])

    def factor(self, diagonal: Array, blocks: Array) -> bool:
        """False if the matrix is not positive definite."""
        self._panels = np.zeros(self._offsets[-1])
        return _factor(
            self._order,
            self._place,
            *self._graph,
            diagonal,
            blocks,
            self._fronts,
            self._bounds,
            self._rows,
            self._offsets,
            self._panels,
            np.frombuffer(b"LRTN", np.uint8),
            np.array([1.0, -1.0]),
            np.zeros(4, np.int32),
        )

    def solve(self, right: Array) -> Array:
        """The solution for one right-hand side; both are (n, 3)."""
        x = right[self._order]
        _substitute(self._fronts, self._bounds, self._rows, self._offsets, self._panels, x)
        return x[self._place]


@compiled_fast
def _front_rows(
    order: Indices, place: Indices, fronts: Indices, starts: Indices, halves: Indices
) -> tuple[Indices, Indices]:
    """Front f has `rows[bounds[f]:bounds[f + 1]]`: its own nodes, then its border, rising."""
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
    order: Indices,
    place: Indices,
    starts: Indices,
    halves: Indices,
    diagonal: Array,
    blocks: Array,
    fronts: Indices,
    bounds: Indices,
    rows: Indices,
    offsets: Indices,
    panels: Array,
    letters: Any,
    signs: Any,
    sizes: Any,
) -> bool:
    """Fill each front's panel, its columns of the factor. All matrices are lower and by column.

    The last three arrays hold the scalars that Fortran takes by address.
    """
    lower, right, turned, plain = [letters.ctypes.data + np.uintp(k) for k in range(4)]
    wide, below, tall, info = [sizes.ctypes.data + np.uintp(4 * k) for k in range(4)]
    one, minus_one = signs.ctypes.data, signs.ctypes.data + np.uintp(8)
    local = np.empty(len(order), np.int64)
    updates = [(0, np.empty((0, 0)))]
    for front in range(len(fronts)):
        first, last = fronts[front, 0], fronts[front, 1]
        width, height = 3 * (last - first), 3 * (bounds[front + 1] - bounds[front])
        for at in range(bounds[front], bounds[front + 1]):
            local[rows[at]] = 3 * (at - bounds[front])
        panel = panels[offsets[front] : offsets[front + 1]].reshape(width, height)
        update = np.zeros((height - width, height - width))

        for column in range(first, last):
            node, c = order[column], local[column]
            for i in range(3):
                for j in range(3):
                    panel[c + i, c + j] += diagonal[node, i, j]
            for at in range(starts[node], starts[node + 1]):
                if place[halves[at, 0]] > column:
                    r, edge, backward = (
                        local[place[halves[at, 0]]],
                        halves[at, 1] >> 1,
                        halves[at, 1] & 1,
                    )
                    for i in range(3):
                        for j in range(3):
                            panel[c + i, r + j] += (
                                blocks[edge, j, i] if backward else blocks[edge, i, j]
                            )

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

        if width:
            sizes[0], sizes[1], sizes[2] = width, height - width, height
            top = panel.ctypes.data  # type: Any
            _potrf(lower, wide, top, tall, info)
            if sizes[3]:
                return False
            if height > width:
                rest = top + np.uintp(8 * width)
                _trsm(right, lower, turned, plain, below, wide, one, top, tall, rest, tall)
                _syrk(
                    lower, plain, below, wide, minus_one, rest, tall, one, update.ctypes.data, below
                )
        updates.append((front, update))
    return True


@compiled_fast
def _substitute(
    fronts: Indices, bounds: Indices, rows: Indices, offsets: Indices, panels: Array, x: Array
) -> None:
    """Solve L Lᵀ x = b in place: up the fronts, then down."""
    work = np.empty(x.size)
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

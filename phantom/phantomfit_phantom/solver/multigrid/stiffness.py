"""Sets up one stiffness matrix on all levels of the multigrid, ready for solving."""

import itertools
import os
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
from scipy import sparse

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.calling import Caller
from phantomfit_common.compiled import awaits_compiling, first_to_ask
from phantomfit_common.cores import all_of, given_threads
from phantomfit_common.processes import ONE_THREAD
from phantomfit_phantom.meshing.tetrahedra import EDGES
from phantomfit_phantom.meshing.vectors import Singles
from phantomfit_phantom.solver.cholesky import Cholesky, Factor
from phantomfit_phantom.solver.contact import ContactStiffness
from phantomfit_phantom.solver.multigrid.cycles import Pattern, Values, descend, invert
from phantomfit_phantom.solver.multigrid.galerkin import Galerkin
from phantomfit_phantom.solver.multigrid.levels import Level, Rows, build_levels
from phantomfit_phantom.solver.sharing import Owners, in_step, share_out

# This share of D is added to the diagonal. Without it, coarse nodes that share the same few fine
# nodes would make the matrix singular.
_FIRMNESS = 2e-6
_PIECES = 48  # Shared evenly by the usual numbers of threads.
# A thread repays the cost of synchronizing it only if it has this many nodes.
_NODES_A_THREAD = 1200


class Hierarchy:
    """The levels of the multigrid and their sparsity patterns, which depend only on the mesh."""

    def __init__(self, levels: list[Level]) -> None:
        self.levels = levels
        self.products = [Galerkin(*pair) for pair in itertools.pairwise(levels)]
        bounds = np.cumsum([0, *(len(level.heights) for level in levels)])
        # Empty blocks move each interpolation off the diagonal, to the rows of the level below.
        first, last = sparse.csr_array((0, bounds[1])), sparse.csr_array((np.diff(bounds)[-1], 0))
        spread = sparse.block_diag([first, *(it.interpolation for it in levels[1:]), last], "csr")
        lower = sparse.block_diag([level.lower for level in levels], "csr")
        self.pattern = Pattern(bounds, Rows.of(lower), Rows.of(spread), Rows.of(spread.T.tocsr()))
        self._owners: dict[int, Owners] = {}

    def owners(self) -> Owners:
        """Assign the nodes of all levels to threads, within the caller's limit on threads."""
        threads = max(1, min(given_threads(), int(self.pattern.bounds[1]) // _NODES_A_THREAD, 100))
        if threads not in self._owners:
            each = [share_out(level.fronts, threads).owner for level in self.levels]
            self._owners[threads] = Owners(np.concatenate(each), threads)
        return self._owners[threads]


class Multigrid:
    """The multigrid solver of one stiffness matrix.

    The matrix is given as its `diagonal` (n, 3, 3), its `blocks` (e, 3, 3) at the finest level's
    edges, and its contacts. The constructor raises `LinAlgError` if it is not positive definite.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        diagonal: Array,
        blocks: Singles,
        touches: ContactStiffness,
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
            self._coarsest = factored(*coarsest)

        def smooth() -> None:
            contact = Rows.of(_along_diagonal(weights)), touches.directions.astype(np.float32)
            self._values = Values(np.concatenate(lowers), np.concatenate(diagonals), *contact)
            invert(self._values)
            self._values.inverse[held] = 0
            self._work = np.zeros((8, len(self._values.inverse), 3), np.float32)

        all_of(factor, smooth)

    def solve(self, right: Array, tolerance: float) -> tuple[Array, int]:
        """Solve A x = `right`, and return x (n, 3) and the number of iterations.

        The relative error of x in the energy norm is about `tolerance`.
        """
        scale = np.sqrt(np.vdot(right, right) / right.size)
        if not scale > 0:
            return scale * right, 0
        owner, threads = self._hierarchy.owners()
        np.divide(right, scale, out=self._work[0, : len(right)], casting="same_kind")
        matrix = self._hierarchy.pattern, self._values, self._coarsest
        room = self._work, np.empty((2, _PIECES))
        iterations = in_step(threads, descend, owner, *matrix, tolerance, *room)
        return np.multiply(self._work[1, : len(right)], scale, dtype=float), iterations


@cache
def compile_ahead() -> None:
    """Compile the multigrid by solving a toy problem, unless another process is doing so.

    This lets processes share the compiling. A simulation needs the multigrid last, so the other
    processes meanwhile compile the elements and the contact.
    """
    with first_to_ask(descend) as first:
        if first:
            nodes, held = np.vstack([np.zeros(3), np.eye(3)]), np.empty(0, np.int64)
            hierarchy = Hierarchy(build_levels(nodes, EDGES, held)[1])
            stiffness = np.array([np.eye(3)] * 4), np.zeros((6, 3, 3), np.float32)
            Multigrid(hierarchy, *stiffness, ContactStiffness.none(4), held).solve(nodes, 1.0)


@contextmanager
def compiling_meanwhile() -> Iterator[None]:
    """On a first run with a core to spare, have another process compile the multigrid."""
    with ExitStack() as stack:
        if given_threads() > 1 and awaits_compiling(descend):
            compiler = Caller(os.environ | ONE_THREAD, subprocess.DEVNULL)
            stack.callback(compiler.kill)
            compiler.start(compile_ahead)
        yield


def _along_diagonal(parts: list[sparse.csr_array]) -> sparse.csr_array:
    """Join matrices along the diagonal, like `sparse.block_diag` but ten times as fast."""
    entries, columns = np.cumsum([(0, 0), *((it.nnz, it.shape[1]) for it in parts)], axis=0).T
    starts = [it.indptr[:-1] + at for it, at in zip(parts, entries, strict=False)]
    indices = [it.indices + at for it, at in zip(parts, columns, strict=False)]
    arrays = [it.data for it in parts], indices, [*starts, entries[-1:]]
    shape = sum(it.shape[0] for it in parts), columns[-1]
    return sparse.csr_array(tuple(map(np.concatenate, arrays)), shape)


def factored(
    level: Level,
    diagonal: Array | Singles,
    blocks: Singles,
    weights: sparse.csr_array,
    directions: Array,
) -> Factor:
    """Compute one level's Cholesky factor, with its contacts and ties. Raises `LinAlgError`."""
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

"""Ordering, factoring and one solve of a phantom's stiffness matrix, by each candidate solver.

python benchmarks/linear_solvers.py CASE.toml [--tets 65000]
"""

import time

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import cg, splu
from simulation import read_options
from threadpoolctl import threadpool_limits

from phantomfit_anatomy.grid import Array
from phantomfit_phantom.model.mechanics import build_model
from phantomfit_phantom.model.parameters import complete_parameters
from phantomfit_phantom.solver.cholesky import Cholesky
from phantomfit_phantom.solver.elasticity import Elements
from phantomfit_phantom.solver.potential import cut_heights


def main() -> None:
    model = build_model(read_options(__doc__, 1)[0], complete_parameters({}))
    count = len(model.nodes)
    elements = Elements(model.tets, model.young, model.poisson)
    elements.set_rest(model.nodes)
    elements.energy(model.nodes, np.zeros((count, 3)))
    springs = np.bincount(model.spring_nodes, model.spring_stiffness, count)
    springs[model.held] += 1e3
    diagonal = springs[:, None, None] * np.eye(3)
    blocks = elements.stiffness(diagonal)
    rows = np.searchsorted(elements.edges[:, 0], np.arange(count + 1))
    upper = sparse.bsr_array((blocks, elements.edges[:, 1], rows), (3 * count, 3 * count))
    matrix = (upper + upper.T + sparse.block_diag(diagonal)).tocsc()
    right = np.random.default_rng(0).normal(size=3 * count)
    heights = cut_heights(model)

    def multifrontal() -> Array:
        cholesky = Cholesky(heights, elements.edges)
        cholesky.factor(diagonal, blocks)
        return cholesky.solve(right.reshape(-1, 3)).ravel()

    def superlu() -> Array:
        return splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve(right)

    def banded() -> Array:
        order = csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
        lower = sparse.tril(matrix[order][:, order]).tocoo()
        bands = np.zeros(((lower.row - lower.col).max() + 1, 3 * count), order="F")
        bands[lower.row - lower.col, lower.col] = lower.data
        solution = linalg.solveh_banded(bands, right[order], overwrite_ab=True, lower=True)
        return solution[np.argsort(order)]

    def conjugate_gradients() -> Array:
        return cg(matrix.tocsr(), right, rtol=1e-4, M=sparse.diags_array(1 / matrix.diagonal()))[0]

    for solver in (multifrontal, superlu, banded, conjugate_gradients):
        seconds = []
        while sum(seconds) < 0.5:
            started = time.process_time()
            solution = solver()
            seconds.append(time.process_time() - started)
        residual = np.linalg.norm(matrix @ solution - right) / np.linalg.norm(right)
        print(f"{solver.__name__:20} {1000 * np.median(seconds):7.0f} ms, residual {residual:.0e}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

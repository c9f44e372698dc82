"""Moves a mesh's nodes so that its elements are well shaped and its surface fits the organ."""

import numpy as np
from scipy import optimize, sparse

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.meshing.level_set import LevelSet

_FIT_WEIGHT = 1500.0
_ITERATIONS = 60


def relax(shape: LevelSet, nodes: Array, tets: Indices, cell_mm: float) -> Array:
    """Minimize Σ 1 / quality² plus the squared distance of the surface from the shape's.

    The distance is taken within the faces, not at their corners: a mesh with its corners on a
    convex surface is too small.
    """
    triangles = tetrahedra.surface(tets)
    within = np.tile((1 + 3 * np.eye(3)) / 6, (len(triangles), 1))
    rows = np.repeat(np.arange(len(within)), 3)
    to_samples = sparse.csr_array(
        (within.ravel(), (rows, np.repeat(triangles, 3, axis=0).ravel())), (len(within), len(nodes))
    )
    to_nodes = sparse.csr_array((np.ones(tets.size), (tets.ravel(), np.arange(tets.size))))
    slopes = np.array(np.gradient(shape.distance))
    per_mm = np.linalg.inv(shape.grid.axes)
    weight = _FIT_WEIGHT / 3 / cell_mm**2
    # A smooth positive stand-in for the volume lets an inverted element right itself.
    softness = 1e-4 * cell_mm**3

    def cost(flat: Array) -> tuple[float, Array]:
        points = flat.reshape(-1, 3)
        arms = points[tets]
        arms -= arms.mean(axis=1, keepdims=True)
        squares = 4 * np.einsum("ijk,ijk->i", arms, arms)
        by_corner = tetrahedra.volume_gradients(points, tets)
        volume = np.einsum("ijk,ijk->i", by_corner, arms) / 3
        root = np.hypot(volume, softness)
        badness = (squares / 12) ** 2 / (1.5 * (volume + root)) ** (4 / 3)
        pulls = (16 * badness / squares)[:, None, None] * arms
        pulls -= (4 / 3 * badness / root)[:, None, None] * by_corner

        samples = to_samples @ points
        gap = shape(samples)
        normals = np.stack([shape.sample(slope, samples) for slope in slopes], axis=1) @ per_mm
        gradient = to_nodes @ pulls.reshape(-1, 3)
        gradient += to_samples.T @ (2 * weight * gap[:, None] * normals)
        return badness.sum() + weight * gap @ gap, gradient.ravel()

    result = optimize.minimize(
        cost, nodes.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": _ITERATIONS}
    )
    return np.asarray(result.x.reshape(-1, 3))

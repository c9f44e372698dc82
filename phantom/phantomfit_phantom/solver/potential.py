"""A model's total potential energy under one load, with its gradient and factored stiffness."""

import itertools

import numpy as np

from phantomfit_anatomy.grid import Array
from phantomfit_common.errors import Infeasible
from phantomfit_phantom.model.arrays import Load, Model
from phantomfit_phantom.solver.cholesky import Cholesky
from phantomfit_phantom.solver.contact import Penalty
from phantomfit_phantom.solver.elasticity import Elements

_HELD_STIFFNESS = 1e30  # Holds a node still, and leaves the matrix its size.
# The 13 axes of a cube: through its faces, edges and corners.
_DIRECTIONS = np.array([d for d in itertools.product((-1, 0, 1), repeat=3) if d > (0, 0, 0)], float)


class Potential:
    """E(x) = elastic energy + contact penalty + ½ k |x − spring targets|² − forces · x."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.elements = Elements(model.tets, model.young, model.poisson)
        self._contact = model.contact and Penalty(model.contact, model.nodes)
        count = len(model.nodes)
        self._springs = np.bincount(model.spring_nodes, model.spring_stiffness, count)[:, None]
        self._heights = cut_heights(model)
        self.factorisations = 0

    def set_load(self, load: Load) -> None:
        self.elements.set_rest(load.rest)
        # Springs and forces together are ½ k x² − pull · x, up to a constant.
        self._pull = load.forces.copy()
        tension = self._model.spring_stiffness[:, None] * load.spring_targets
        np.add.at(self._pull, self._model.spring_nodes, tension)
        self._origin = load.guide
        self._pull -= self._springs * self._origin

    def __call__(self, nodes: Array) -> tuple[float, Array]:
        """The energy at `nodes` (n, 3), and its gradient, which is zero at the held nodes."""
        offset = nodes - self._origin
        gradient = self._springs * offset - self._pull
        if (directed := self._model.directed_springs) is not None:
            gradient += np.einsum("nij,nj->ni", directed, offset)
        energy = float(np.vdot(offset, gradient - self._pull)) / 2
        energy += self.elements.energy(nodes, gradient)
        if self._contact:
            energy += self._contact.energy(nodes, gradient)
        gradient[self._model.held] = 0
        return energy, gradient

    def factor(self) -> Cholesky:
        """The stiffness ∇²E at the last call, factored. Raises `Infeasible` if it is indefinite."""
        diagonal = self._springs[..., None] * np.eye(3)
        if self._model.directed_springs is not None:
            diagonal += self._model.directed_springs
        edges, blocks = self.elements.edges, self.elements.stiffness(diagonal)
        if self._contact:
            pairs, touching = self._contact.stiffness(diagonal)
            edges, blocks = np.concatenate([edges, pairs]), np.concatenate([blocks, touching])
        diagonal[self._model.held] += _HELD_STIFFNESS * np.eye(3)
        cholesky = Cholesky(self._heights, edges)
        self.factorisations += 1
        if not cholesky.factor(diagonal, blocks):
            raise Infeasible("the simulation diverged: the organs lost their stiffness")
        return cholesky


def cut_heights(model: Model) -> Array:
    """Where the nodes lie along the directions in which the ordering may cut, (n, k).

    Each body has its own principal axes, which its lattice follows, and one more direction parts
    the bodies.
    """
    splits = model.contact.splits if model.contact else ()
    body = np.searchsorted(splits, np.arange(len(model.nodes)), side="right")
    heights = np.empty((len(body), len(_DIRECTIONS) + 1))
    for number in np.unique(body):
        own = model.nodes[body == number] - model.nodes[body == number].mean(axis=0)
        heights[body == number, 1:] = own @ np.linalg.eigh(own.T @ own)[1] @ _DIRECTIONS.T
    heights[:, 0] = body
    return heights

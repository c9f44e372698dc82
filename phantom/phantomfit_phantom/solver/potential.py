"""A model's total potential energy under one load, with its gradient and its stiffness."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.errors import Infeasible
from phantomfit_phantom.meshing.array_cache import array_cache
from phantomfit_phantom.meshing.vectors import Singles
from phantomfit_phantom.model.arrays import Contact, Load, Model
from phantomfit_phantom.solver.cholesky import substitute_many
from phantomfit_phantom.solver.contact import ContactStiffness, Penalty
from phantomfit_phantom.solver.elasticity import Couplings, Elements
from phantomfit_phantom.solver.multigrid.levels import build_levels
from phantomfit_phantom.solver.multigrid.stiffness import Hierarchy, Multigrid, factored
from phantomfit_phantom.solver.nearest import in_tree_order

_INDEFINITE = "the simulation diverged: the organs lost their stiffness"
# A spring that is this many times as stiff as any other holds its node still.
_RIGID = 1e6


class _Mesh:
    """A mesh renumbered in the solver's order, with its multigrid hierarchy.

    Its node i is the model's node `order[i]`, and `place` is the inverse permutation. Its element k
    is the model's element `tet_order[k]`.
    """

    def __init__(self, nodes: Array, tets: Indices, held: Indices, *surfaces: Indices) -> None:
        self.order, levels = build_levels(nodes, Couplings.of(tets).edges, held)
        self.place = place = np.argsort(self.order)
        self.tet_order = np.argsort(place[tets].max(axis=1), kind="stable")
        self.couplings = Couplings.of(place[tets[self.tet_order]])
        self.hierarchy, self.held = Hierarchy(levels), place[held]
        self.surfaces = tuple(place[in_tree_order(nodes, it)] for it in surfaces)


_mesh = array_cache(2)(_Mesh)


class Potential:
    """A model's total potential energy, as a function of its nodes x.

    E(x) = elastic energy + contact penalty + ½ k |x − spring targets|² − forces · x.

    The nodes are in the solver's own order: see `inward` and `outward`.
    """

    def __init__(self, model: Model) -> None:
        self._model, contact = model, model.contact
        meshed = model.nodes if model.meshed is None else model.meshed
        self._mesh = mesh = _mesh(
            meshed, model.tets, model.held, *(contact.surfaces if contact else ())
        )
        owners = mesh.hierarchy.owners()
        self.elements = Elements(mesh.couplings, model.young[mesh.tet_order], model.poisson, owners)
        self.contact = contact and Penalty(
            Contact(mesh.surfaces, self.inward(contact.stiffness), contact.split),
            self.inward(model.nodes),
        )
        self._tied, count = mesh.place[model.spring_nodes], len(model.nodes)
        self._springs = np.bincount(self._tied, model.spring_stiffness, count)[:, None].repeat(3, 1)
        directed = model.directed_springs
        self._directed = None if directed is None else self.inward(directed)
        self._ties = ties = model.ties and replace(
            model.ties, weights=model.ties.weights[:, mesh.order]
        )
        self._tie_stiffness = ties and ContactStiffness(
            ties.weights.astype(np.float32), ties.directions
        )
        first_tissue = count if model.tissue_from is None else model.tissue_from
        self._in_organs = model.tets[mesh.tet_order, 0] < first_tissue

    def inverted(self) -> int:
        """Count the organs' elements that were inverted at the last evaluation."""
        return self.elements.inverted(self._in_organs)

    def inward(self, values: Array) -> Array:
        """Reorder values at the nodes from the model's order to the solver's."""
        return np.asarray(values, float).take(self._mesh.order, axis=0)

    def outward(self, values: Array) -> Array:
        """Reorder values at the nodes from the solver's order to the model's."""
        return values.take(self._mesh.place, axis=0)

    def set_load(self, load: Load) -> None:
        """Apply one stage of the ramp to all later evaluations."""
        self.elements.set_rest(self.inward(load.rest))
        # Springs and forces together are ½ k x² − pull · x, up to a constant.
        self._origin = self.inward(load.guide)
        self._pull = self.inward(load.forces) - self._springs * self._origin
        for axis, tension in enumerate(self._model.spring_stiffness * load.spring_targets.T):
            self._pull[:, axis] += np.bincount(self._tied, tension, len(self._pull))

    def __call__(self, nodes: Array) -> tuple[float, Array]:
        """Return the energy at `nodes` (n, 3), and its gradient, which is zero at held nodes."""
        gradient, outer = np.zeros_like(nodes), []
        searches = self.contact.searches(nodes) if self.contact else []
        beside = [*searches, lambda: outer.append(self._outer(nodes))]
        energy = self.elements.energy(nodes, gradient, beside) + outer[0][0]
        gradient += outer[0][1]
        if self.contact:
            energy += self.contact.found_energy(gradient)
        gradient[self._mesh.held] = 0
        return energy, gradient

    def _outer(self, nodes: Array) -> tuple[float, Array]:
        """Return the energy and gradient of the springs, ties and forces."""
        offset = nodes - self._origin
        gradient = self._springs * offset
        gradient -= self._pull
        if self._directed is not None:
            gradient += np.einsum("nij,nj->ni", self._directed, offset)
        energy = float(np.vdot(offset, gradient) - np.vdot(offset, self._pull)) / 2
        if ties := self._ties:
            stretch = np.einsum("ti,ti->t", ties.weights @ nodes, ties.directions) - ties.lengths
            gradient += ties.weights.T @ (stretch[:, None] * ties.directions)
            energy += float(stretch @ stretch) / 2
        return energy, gradient

    def deepest_mm(self, nodes: Array) -> float:
        """Estimate the deepest penetration in mm of any of the `nodes` into another organ."""
        return self.contact.deepest_mm(nodes) if self.contact else 0.0

    def factor(self) -> Multigrid:
        """Set up a solver for the stiffness ∇²E at the last evaluation.

        Raises `Infeasible` if the stiffness is indefinite.
        """
        try:
            return Multigrid(self._mesh.hierarchy, *self._stiffness(), self._mesh.held)
        except np.linalg.LinAlgError:
            raise Infeasible(_INDEFINITE) from None

    def responses(self, forces: Array) -> Array:
        """Compute the nodes' linear response (n, 3, k) to each of k further `forces` (n, 3, k).

        Both are in the model's order. It solves exactly, with the stiffness at the last evaluation.
        Raises `Infeasible` if that is indefinite.
        """
        diagonal, blocks, touches = self._stiffness()
        diagonal[self._mesh.held] += _RIGID * np.abs(diagonal).max() * np.eye(3)
        try:
            factor = factored(self._mesh.hierarchy.levels[0], diagonal, blocks, *touches)
        except np.linalg.LinAlgError:
            raise Infeasible(_INDEFINITE) from None
        return self.outward(substitute_many(factor, self.inward(forces)))

    def _stiffness(self) -> tuple[Array, Singles, ContactStiffness]:
        """Assemble the diagonal (n, 3, 3), the blocks (e, 3, 3), and the contacts and ties."""
        count = len(self._springs)
        diagonal = np.zeros((count, 3, 3)) if self._directed is None else self._directed.copy()
        diagonal.reshape(-1, 9)[:, ::4] += self._springs
        blocks = self.elements.stiffness(diagonal)
        touches = self.contact.touches() if self.contact else ContactStiffness.none(count)
        if ties := self._tie_stiffness:
            weights = sparse.vstack([touches.weights, ties.weights], format="csr")
            touches = ContactStiffness(weights, np.vstack([touches.directions, ties.directions]))
        return diagonal, blocks, touches

"""The mechanical model that every engine solves, as plain arrays. Units: mm, N and N/mm²."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from scipy import sparse

from phantomfit_anatomy.grid import Array, Indices

# The organs are at rest when a step moves no node further than this.
REST_MM = 0.01
# A node this far from its start has left the pelvis.
ESCAPE_MM = 300.0


@dataclass(frozen=True, eq=False)
class Load:
    """One stage of the ramp, over which the load is applied gradually. Node arrays are (n, 3).

    `rest` is the stress-free shape. `guide` is where the nodes would roughly be without forces or
    contact: held nodes are exactly there, and for the others it is only a first guess.
    """

    rest: Array
    guide: Array
    forces: Array
    spring_targets: Array


@dataclass(frozen=True, eq=False)
class Contact:
    """Frictionless contact between bodies, whose closed surfaces are outward triangles (k, 3).

    A node at a depth d inside another body is pushed out with a force of d times its `stiffness`.
    The second body's nodes begin at the index `split`, and those of any further bodies at
    `further_splits`.
    """

    surfaces: tuple[Indices, ...]
    stiffness: Array
    split: int
    further_splits: tuple[int, ...] = ()

    @property
    def splits(self) -> tuple[int, ...]:
        """The index of the first node of each body after the first."""
        return self.split, *self.further_splits


@dataclass(frozen=True, eq=False)
class Ties:
    """Springs on weighted sums of nodes, which tie one body to points inside another's elements.

    Tie t has the energy ½ (v · Σ w x − c)², with the `weights` w (t, n), the `directions` v (t, 3)
    and the `lengths` c (t,). The stiffness is |v|², in N/mm.
    """

    weights: sparse.csr_array
    directions: Array
    lengths: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class Model:
    """A body of corotational linear elements, with its supports and the `ramp` that loads it.

    The body starts at `nodes` (n, 3). `young` (m,) is each element's Young's modulus. Spring s has
    zero rest length, and ties node `spring_nodes[s]` to the load's `spring_targets[s]`; a node may
    have several. `directed_springs` (n, 3, 3) tie each node to the load's `guide`, with a stiffness
    that depends on the direction.

    With `start_rest`, the ramp begins from that stress-free shape, so that one solve can continue
    from another. If `nodes` is the result of an earlier solve, `meshed` may give the nodes as they
    were meshed, so that an engine can reuse what it derived from the mesh.

    The nodes from `tissue_from` on belong to the tissue between the organs. That tissue is not part
    of the result, so its elements may be crushed without making the model infeasible.
    """

    nodes: Array
    tets: Indices
    young: Array
    poisson: float
    held: Indices
    spring_nodes: Indices
    spring_stiffness: Array
    ramp: tuple[Load, ...]
    contact: Contact | None = None
    directed_springs: Array | None = None
    start_rest: Array | None = None
    meshed: Array | None = None
    ties: Ties | None = None
    tissue_from: int | None = None


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """The nodes (n, 3) at rest, and the details that the engine reports about its run.

    An engine may leave out the nodes of the tissue.
    """

    nodes: Array
    details: Mapping[str, object] = field(default_factory=dict)


# An engine raises `Infeasible` if the model has no equilibrium, and `EngineError` if it fails
# itself.
Engine = Callable[[Model], Equilibrium]

"""The tissue between the organs, as a lattice that also runs through them and into the wall."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array, Indices
from phantomfit_phantom.evidence import Evidence
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.meshing.lattice import Lattice, graded_lattice
from phantomfit_phantom.pelvis.wall import Wall

# An element is larger than the finest by this share of its distance from the organs' walls.
_GRADING = 0.35
# Within an organ the lattice keeps this share of its stiffness, so that it does not tangle.
_LEAST_SHARE = 0.05
# A node is held if this share of the volume round it lies in the wall.
_HELD_SHARE = 0.4
# An element is sampled at one point towards each corner. These are the corners' weights there.
_SAMPLES = 0.1 + 0.6 * np.eye(4)


@dataclass(frozen=True, eq=False)
class Tissue:
    """The tissue's lattice in the source, and the indices of the nodes that the wall holds."""

    lattice: Lattice
    held: Indices

    def shares_outside(self, points: Array, volumes: Array) -> Array:
        """Estimate the share (m,) of each element that lies outside the organs.

        The organs are given as `volumes` (n,) in mm³ at `points` (n, 3).
        """
        lattice = self.lattice
        room = tetrahedra.node_volumes(lattice.nodes, lattice.tets)
        taken = lattice.interpolation(points).T @ volumes / room
        return np.asarray(np.maximum(1 - taken[lattice.tets].mean(axis=1), _LEAST_SHARE))


@dataclass(frozen=True, eq=False)
class Pelvis:
    """The tissue, pelvic wall and evidence that model 3 adds to the organs.

    Attributes:
        start: The first guess of the parameters.
        ring: Points (k, 3) along the target's ring or ovoids. There may be none.
    """

    wall: Wall
    tissue: Tissue
    cell_mm: float
    start: Mapping[str, float]
    ring: Array
    evidence: Evidence = field(default_factory=Evidence)


def mesh_tissue(wall: Wall, surface: Array, cell_mm: float) -> Tissue:
    """Mesh the space within the wall, with elements of `cell_mm` at the `surface` points (k, 3)."""
    tree, box = KDTree(surface), wall.free.cropped(1).grid.corners()

    def wanted_mm(points: Array) -> Array:
        return np.asarray(cell_mm + _GRADING * tree.query(points, eps=0.2)[0])

    lattice = graded_lattice(box.min(axis=0), box.max(axis=0), cell_mm, wanted_mm)
    free = wall.free.contains(_SAMPLES @ lattice.nodes[lattice.tets])
    near_corners = (free * lattice.volumes[:, None]).ravel()
    volumes = tetrahedra.node_volumes(lattice.nodes, lattice.tets)
    share = np.bincount(lattice.tets.ravel(), near_corners / 4) / volumes
    is_held = (share < 1 - _HELD_SHARE) | ~wall.free.contains(lattice.nodes)
    kept = np.asarray(~is_held[lattice.tets].all(axis=1))
    kept[lattice.locate(surface)[0]] = True
    return Tissue(lattice.part(kept), np.flatnonzero(is_held[np.unique(lattice.tets[kept])]))


def node_normals(nodes: Array, triangles: Indices) -> Array:
    """Compute each node's outward normal (n, 3), scaled by the area that the node stands for."""
    a, b, c = nodes[triangles].transpose(1, 0, 2)
    crossed = np.cross(b - a, c - a) / 6
    return np.column_stack([tetrahedra.lump(3 * it, triangles, len(nodes)) for it in crossed.T])


def wall_springs(
    gaps: sparse.csr_array, normals: Array, across: Array, along: Array
) -> tuple[sparse.csr_array, Array]:
    """Return the weights and directions of `Ties` that resist gaps at an organ's wall.

    The matrix `gaps` (k, n) gives each point's gap from the nodes' positions. Each point has one
    stiffness `across` the wall and one `along` it, both (k,) and in N/mm.
    """
    normals = curve.unit(normals)
    first = curve.unit(np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)]))
    directions = np.vstack([normals, first, np.cross(normals, first)])
    roots = np.sqrt(np.r_[across, along, along])
    return sparse.vstack([gaps] * 3, format="csr"), roots[:, None] * directions

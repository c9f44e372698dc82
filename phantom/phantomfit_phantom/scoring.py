"""Scores deformed organs: their Dice on the target's grid, and their overlap with each other."""

import itertools
from collections.abc import Mapping

import numpy as np

from phantomfit_anatomy.grid import Array, Grid, Indices, Mask, Voxels
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_common.cores import side_by_side
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.meshing.array_cache import array_cache
from phantomfit_phantom.meshing.voxelize import enclosed

# Each organ's own nodes (n, 3) and elements (m, 4).
Meshes = Mapping[str, tuple[Array, Indices]]

_surface = array_cache(2 * len(ORGAN_TABLE))(tetrahedra.surface)


def organ_meshes(phantom: Phantom, nodes: Array) -> Meshes:
    """Split the phantom into one mesh for each organ, with its nodes at `nodes` (n, 3)."""
    return {organ: (nodes[own], tets) for organ, (own, tets) in phantom.pieces.items()}


def initial_dice(phantom: Phantom) -> dict[str, float]:
    """Return each organ's Dice before the source is deformed."""
    return dict(zip(phantom.organs, phantom.source_dice.tolist(), strict=True))


def deformed_masks(phantom: Phantom, nodes: Array) -> dict[str, Mask]:
    """Voxelize the organs on the target's grid, with the phantom's nodes at `nodes` (n, 3)."""
    grid, phantom = phantom.grid, phantom.mesh_of(nodes)
    return {
        organ: Mask(grid, enclosed(nodes, triangles, grid))
        for organ, triangles in phantom.surfaces.items()
    }


def dice(nodes: Array, tets: Indices, target: Mask) -> float:
    """Compute the Dice of one organ's mesh, voxelizing only its bounding box on the grid."""
    indices = target.grid.to_index(nodes)
    low = np.clip(np.floor(indices.min(axis=0)).astype(int), 0, target.grid.shape)
    high = np.clip(np.ceil(indices.max(axis=0)).astype(int) + 1, low, target.grid.shape)
    inside = _inside(nodes, tets, target.grid.to_world(low), target.grid.axes, high - low)
    both = np.count_nonzero(inside & target.voxels[tuple(map(slice, low, high))])
    return float(2 * both / (np.count_nonzero(inside) + np.count_nonzero(target.voxels)))


def overlap(meshes: Meshes) -> float:
    """Return the largest overlap of any two organs, as a share of the smaller one's volume."""
    return max(itertools.starmap(_overlap, itertools.combinations(meshes.values(), 2)))


def _overlap(*meshes: tuple[Array, Indices]) -> float:
    """Measure the overlap of two meshes on a 1 mm grid, as a share of the smaller one's volume."""
    low = np.max([nodes.min(axis=0) for nodes, _ in meshes], axis=0)
    high = np.min([nodes.max(axis=0) for nodes, _ in meshes], axis=0)
    if (high <= low).any():
        return 0.0
    step_mm = 1.0
    shape = np.ceil((high - low) / step_mm).astype(int) + 1
    first, second = side_by_side(lambda it: _inside(*it, low, step_mm * np.eye(3), shape), meshes)
    if not (both := np.count_nonzero(first & second)):
        return 0.0
    smaller = min(tetrahedra.volumes(*mesh).sum() for mesh in meshes)
    return float(both * step_mm**3 / smaller)


def _inside(nodes: Array, tets: Indices, origin: Array, axes: Array, shape: Indices) -> Voxels:
    """Mark the voxels inside a mesh, on the grid with this origin, axes and shape."""
    i, j, k = shape.tolist()
    return enclosed(nodes, _surface(tets), Grid(origin, axes, (i, j, k)))

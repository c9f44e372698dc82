"""Meshes one organ, at a size that gives the elements asked for and keeps its thin parts."""

import numpy as np
from scipy.spatial import KDTree

from phantom import tetrahedra
from phantom.errors import InputError
from phantom.grid import Array, Indices
from phantom.meshing.level_set import LevelSet
from phantom.meshing.relaxation import relax
from phantom.meshing.stuffing import stuff

_MOST_LOST = 0.01
_LEAST_QUALITY = 0.1
_ATTEMPTS = 16
_PIECE_TETS = 150
_MOST_LEFT_OUT = 0.15


def mesh_organ(shape: LevelSet, least_tets: int, name: str) -> tuple[Array, Indices]:
    """Nodes and elements. The lattice is refined until the mesh reaches all of the organ."""
    inside = shape.inside
    probes = inside.points()[::7]
    cell_mm = float(np.cbrt(22 * 1000 * inside.volume_cc / least_tets))
    for _ in range(_ATTEMPTS if len(probes) else 0):
        nodes, tets = stuff(shape, cell_mm)
        if len(tets) < least_tets:
            cell_mm *= np.clip(np.cbrt(len(tets) / least_tets), 0.7, 0.99)
            continue
        lost = KDTree(nodes).query(probes)[0] > 0.75 * cell_mm
        if lost.mean() <= _MOST_LOST:
            nodes = relax(shape, nodes, tets, cell_mm)
            if tetrahedra.quality(nodes, tets).min() >= _LEAST_QUALITY:
                return nodes, tets
        if len(tets) > max(4 * least_tets, 20_000):
            break
        cell_mm *= 0.88
    raise InputError(f"the source's {name} is too thin or too ragged to mesh: check its mask")


def mesh_pieces(shapes: list[LevelSet], least_tets: int, name: str) -> tuple[Array, Indices]:
    """One mesh of an organ that may lie in several pieces, such as loops of bowel.

    Slivers that cannot be meshed are left out, as long as they are a small part of the organ.
    """
    volumes = np.array([shape.inside.volume_cc for shape in shapes])
    nodes, tets, lost = np.empty((0, 3)), np.empty((0, 4), np.int64), 0.0
    for shape, share in zip(shapes, volumes / volumes.sum(), strict=True):
        try:
            more_nodes, more_tets = mesh_organ(
                shape, max(_PIECE_TETS, int(share * least_tets)), name
            )
        except InputError as error:
            if (lost := lost + share) > _MOST_LEFT_OUT:
                raise InputError(f"{error}, or leave it out of the case") from None
            continue
        nodes, tets = np.vstack([nodes, more_nodes]), np.vstack([tets, more_tets + len(nodes)])
    return nodes, tets

"""Meshes one organ, at a size that gives the elements asked for and keeps its thin parts."""

import numpy as np
from scipy.spatial import KDTree

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.errors import InputError
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.meshing.level_set import LevelSet
from phantomfit_phantom.meshing.relaxation import relax
from phantomfit_phantom.meshing.stuffing import stuff

# The share of an organ that its mesh may miss: normally, for an organ that may have several pieces,
# and as a last resort.
_MOST_LOST, _MOST_LOST_OF_PIECES, _MOST_LOST_AT_WORST = 0.01, 0.03, 0.1
_LEAST_QUALITY = 0.1
_ATTEMPTS = 16


def mesh_organ(
    shape: LevelSet, least_tets: int, name: str, *, several: bool = False
) -> tuple[Array, Indices]:
    """Mesh an organ with at least `least_tets` elements, and return its nodes and elements.

    The lattice is refined until the mesh reaches all of the organ. Raises `InputError` if the organ
    is too thin or ragged for that.
    """
    for most_lost in (_MOST_LOST_OF_PIECES if several else _MOST_LOST, _MOST_LOST_AT_WORST):
        if mesh := _refined_lattice(shape, least_tets, most_lost, several):
            return mesh
    advice = "check its mask, or leave it out of the case" if several else "check its mask"
    raise InputError(f"the source's {name} is too thin or too ragged to mesh: {advice}")


def _refined_lattice(
    shape: LevelSet, least_tets: int, most_lost: float, several: bool
) -> tuple[Array, Indices] | None:
    """Shrink the lattice until a well-shaped mesh misses at most the share `most_lost`.

    Returns None if no attempt succeeds.
    """
    inside = shape.inside
    probes = inside.points()[::7]
    cell_mm = float(np.cbrt(22 * 1000 * inside.volume_cc / least_tets))
    for _ in range(_ATTEMPTS if len(probes) else 0):
        nodes, tets = stuff(shape, cell_mm, several=several)
        if len(tets) < least_tets:
            cell_mm *= np.clip(np.cbrt(len(tets) / least_tets), 0.7, 0.99)
            continue
        lost = KDTree(nodes).query(probes)[0] > 0.75 * cell_mm
        if lost.mean() <= most_lost:
            nodes = relax(shape, nodes, tets, cell_mm)
            if tetrahedra.quality(nodes, tets).min() >= _LEAST_QUALITY:
                return nodes, tets
        if len(tets) > max(4 * least_tets, 20_000):
            break
        cell_mm *= 0.88
    return None

"""Everything about a case that does not depend on the parameters: meshes, canal and target."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from threadpoolctl import threadpool_limits

from phantom import canal as canals
from phantom import curve, tetrahedra
from phantom.case import ORGANS, Case
from phantom.errors import InputError
from phantom.grid import Array, Grid, Indices, Mask
from phantom.meshing.level_set import LevelSet, level_set
from phantom.meshing.organ import mesh_organ

_FORMAT = 1
_ARRAYS = ("nodes", "tets", "node_organ", "canal", "applicator", "source_dice")
_CANAL_POINTS = 48
_LEAST_CC = 1.0


@dataclass(frozen=True, eq=False)
class Phantom:
    """Both organs as one mesh in the target's frame: `nodes` (n, 3) and `tets` (m, 4).

    `node_organ` (n,) indexes `ORGANS`, in whose order the nodes and elements stand. `canal` has
    evenly spaced points; it and `applicator` run inward. `source_dice` (2,) is the Dice of the
    source's masks as they are.
    """

    nodes: Array
    tets: Indices
    node_organ: Indices
    canal: Array
    applicator: Array
    target: Mapping[str, Mask]
    source_dice: Array

    @property
    def tet_organ(self) -> Indices:
        return self.node_organ[self.tets[:, 0]]

    @property
    def grid(self) -> Grid:
        return self.target[ORGANS[0]].grid

    def organ_tets(self, organ: str) -> Indices:
        return np.asarray(self.tets[self.tet_organ == ORGANS.index(organ)])

    @cached_property
    def surfaces(self) -> Mapping[str, Indices]:
        """Each organ's outward triangles (k, 3), as indices into `nodes`."""
        return {organ: tetrahedra.surface(self.organ_tets(organ)) for organ in ORGANS}

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        np.savez_compressed(
            buffer,
            allow_pickle=False,
            format=_FORMAT,
            origin=self.grid.origin,
            axes=self.grid.axes,
            **{name: getattr(self, name) for name in _ARRAYS},
            **{organ: self.target[organ].voxels for organ in ORGANS},
        )
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Phantom":
        with np.load(io.BytesIO(data), allow_pickle=False) as stored:
            if stored["format"] > _FORMAT:
                raise InputError(
                    "this phantom was stored by a newer phantomfit: upgrade to open it"
                )
            voxels = {organ: stored[organ] for organ in ORGANS}
            grid = Grid(stored["origin"], stored["axes"], voxels[ORGANS[0]].shape)
            target = {organ: Mask(grid, voxels[organ]) for organ in ORGANS}
            return cls(target=target, **{name: stored[name] for name in _ARRAYS})


def prepare(case: Case) -> Phantom:
    """Mesh a case. Raises `InputError`. One thread, so that every machine size gives one mesh."""
    with threadpool_limits(1):
        return _prepare(case)


def _prepare(case: Case) -> Phantom:
    for organ in ORGANS:
        if (volume := case.source[organ].volume_cc) < _LEAST_CC:
            raise InputError(f"the source's {organ} holds only {volume:.2g} cc: check its label")
    bladder, uterus = (case.source[organ] for organ in ORGANS)
    # Tissue drawn into both organs would start deep in contact, so the bladder gives it up.
    shared = uterus.on(bladder.grid).voxels & bladder.voxels
    if np.count_nonzero(shared) > np.count_nonzero(bladder.voxels) / 2:
        raise InputError(
            "the source's bladder lies mostly inside its vagina_uterus: check the labels"
        )
    shapes = level_set(Mask(bladder.grid, bladder.voxels & ~shared)), level_set(uterus)

    # The vagina-uterus is thinner and bends more, so it has more elements whatever the volumes.
    meshes = [
        mesh_organ(shape, int(np.ceil(share * case.tets)), organ)
        for shape, share, organ in zip(shapes, (0.4, 0.6), ORGANS, strict=True)
    ]
    sizes = [len(nodes) for nodes, _ in meshes]
    canal, applicator = canals.orient(
        _canal(case, shapes[1], *meshes[1]),
        curve.smoothed(case.applicator, 2.0),
        shapes[1].inside.points()[::5],
    )
    return Phantom(
        nodes=np.concatenate([nodes for nodes, _ in meshes]),
        tets=np.concatenate([meshes[0][1], meshes[1][1] + sizes[0]]),
        node_organ=np.repeat([0, 1], sizes),
        canal=curve.resampled(canal, _CANAL_POINTS),
        applicator=applicator,
        target=case.target,
        source_dice=np.array([_dice(case.source[organ], case.target[organ]) for organ in ORGANS]),
    )


def _canal(case: Case, shape: LevelSet, nodes: Array, tets: Indices) -> Array:
    if case.canal is None:
        start, middle, end = curve.resampled(case.applicator, 3)
        along = curve.unit(end - start)
        # The applicator and the bladder span the patient's midplane.
        across = curve.unit(np.cross(along, case.source["bladder"].points().mean(axis=0) - middle))
        return canals.find_canal(shape, nodes, tets, along, across)
    line = curve.smoothed(case.canal, 3.0)
    within = np.flatnonzero(shape(line) < 1.0)
    if len(within) < max(5, len(line) / 2):
        raise InputError("source.canal runs mostly outside the source's vagina_uterus")
    return canals.extended(shape, line[within[0] : within[-1] + 1])


def _dice(source: Mask, target: Mask) -> float:
    both_cc = int(source.contains(target.points()).sum()) * target.grid.voxel_mm3 / 1000
    return min(1.0, 2 * both_cc / (source.volume_cc + target.volume_cc))

"""A meshed case, which is all that a simulation needs, and its stored form."""

import io
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from phantomfit_anatomy.case import ORGANS
from phantomfit_anatomy.grid import Array, Grid, Indices, Mask, Voxels
from phantomfit_anatomy.organs import ORGAN_TABLE, Part, in_order
from phantomfit_common.errors import check_format
from phantomfit_phantom.evidence import Evidence
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.meshing.lattice import Lattice
from phantomfit_phantom.pelvis.tissue import Pelvis, Tissue
from phantomfit_phantom.pelvis.wall import Wall

# The newest format that can be read. A phantom is written in the oldest format that can hold it:
# format 3 has no pelvis, and format 2 has no finer mesh either.
_FORMAT = 4
_ARRAYS = ("nodes", "tets", "node_organ", "canal", "applicator", "source_dice")


@dataclass(frozen=True, eq=False)
class Layout:
    """The placement of the organs, as estimated from both scans' masks before any simulation.

    `canal` (k, 3) runs inward through the source's vagina-uterus, and `path` (k, 3) is the same
    line in the target's. `start` is the first guess of the parameters. `drift` (n, 3) is the motion
    of the optional organs' nodes. `cut` (n,) marks nodes at the edge of the source's field of view.
    """

    part: Part
    canal: Array
    path: Array
    start: Mapping[str, float]
    drift: Array
    cut: Voxels


@dataclass(frozen=True, eq=False)
class Phantom:
    """All of a case's organs as one tetrahedral mesh, in the target's frame.

    `nodes` is (n, 3) and `tets` is (m, 4). `node_organ` (n,) is the label of each node's organ
    minus one; nodes and elements are sorted by it. `canal` has evenly spaced points, and both it
    and `applicator` run inward. `source_dice` holds each organ's Dice before any deformation.

    Without a `layout` this is model 1, which treats whatever was drawn as a whole vagina-uterus.
    With one it is model 2. With a `pelvis` too it is model 3, whose organs lie in tissue.

    `finer` is the same phantom on a mesh with more nodes, which refinements use. It exists only if
    the case asks for it.
    """

    nodes: Array
    tets: Indices
    node_organ: Indices
    canal: Array
    applicator: Array
    target: Mapping[str, Mask]
    source_dice: Array
    layout: Layout | None = None
    finer: "Phantom | None" = None
    pelvis: Pelvis | None = None

    @property
    def organs(self) -> tuple[str, ...]:
        return in_order(self.target)

    @property
    def model(self) -> int:
        """The number of the mechanical model: 1, 2 or 3."""
        return 1 if self.layout is None else 2 if self.pelvis is None else 3

    @property
    def start(self) -> Mapping[str, float]:
        """The first guess of the parameters. It is empty in model 1."""
        guess = self.pelvis or self.layout
        return guess.start if guess else {}

    @property
    def part(self) -> Part:
        """How much of the vagina-uterus was drawn."""
        return "whole" if self.layout is None else self.layout.part

    @property
    def cut(self) -> Voxels:
        """Which nodes (n,) lie at the edge of the source's field of view."""
        return self.layout.cut if self.layout else np.zeros(len(self.nodes), bool)

    def first_model(self) -> "Phantom":
        """Return the same mesh in model 1, for a study that began with that model."""
        return self.in_model(1)

    def in_model(self, model: int) -> "Phantom":
        """Return the same mesh in an earlier model, or unchanged if `model` is not earlier."""
        if model >= self.model:
            return self
        return replace(self.with_pelvis(None), layout=self.layout if model > 1 else None)

    def with_pelvis(self, pelvis: Pelvis | None) -> "Phantom":
        """Return a copy in which both this phantom and its finer one have this pelvis."""
        finer = self.finer and replace(self.finer, pelvis=pelvis)
        return replace(self, pelvis=pelvis, finer=finer)

    def mesh_of(self, nodes: Array) -> "Phantom":
        """Return this phantom or its finer one, whichever has as many nodes as `nodes`."""
        for phantom in (self, self.finer):
            if phantom is not None and nodes.shape == phantom.nodes.shape:
                return phantom
        raise ValueError(f"{len(nodes)} nodes are not those of a phantom with {len(self.nodes)}")

    def with_finer(
        self, nodes: Array, tets: Indices, node_organ: Indices, cut: Voxels
    ) -> "Phantom":
        """Return a copy that has this finer mesh for refinements.

        `cut` is as in `Layout`. The finer phantom's layout has no drift.
        """
        layout = self.layout and replace(self.layout, drift=np.zeros_like(nodes), cut=cut)
        finer = replace(self, nodes=nodes, tets=tets, node_organ=node_organ, layout=layout)
        return replace(self, finer=finer)

    @property
    def tet_organ(self) -> Indices:
        """The organ (m,) of each element, numbered as in `node_organ`."""
        return self.node_organ[self.tets[:, 0]]

    @property
    def grid(self) -> Grid:
        """The grid of the target's masks."""
        return self.target[ORGANS[0]].grid

    def organ_nodes(self, organ: str) -> Indices:
        """Return the indices of an organ's nodes."""
        return np.flatnonzero(self.node_organ == ORGAN_TABLE[organ].label - 1)

    def organ_tets(self, organ: str) -> Indices:
        """Return an organ's elements (k, 4), as indices into `nodes`."""
        return np.asarray(self.tets[self.tet_organ == ORGAN_TABLE[organ].label - 1])

    @cached_property
    def pieces(self) -> Mapping[str, tuple[slice, Indices]]:
        """Each organ's slice of `nodes`, and its elements (k, 4) as indices into that slice."""
        ends = {organ: self.organ_nodes(organ)[[0, -1]].tolist() for organ in self.organs}
        return {it: (slice(a, b + 1), self.organ_tets(it) - a) for it, (a, b) in ends.items()}

    @cached_property
    def surfaces(self) -> Mapping[str, Indices]:
        """Each organ's outward triangles (k, 3), as indices into `nodes`."""
        return {organ: tetrahedra.surface(self.organ_tets(organ)) for organ in self.organs}

    @cached_property
    def triangles(self) -> Indices:
        """All of `surfaces` as one array (k, 3)."""
        return np.concatenate(list(self.surfaces.values()))

    @cached_property
    def node_volumes(self) -> Array:
        """The volume (n,) that each node stands for, in mm³."""
        return tetrahedra.node_volumes(self.nodes, self.tets)

    @cached_property
    def node_areas(self) -> Array:
        """The surface area (n,) that each node stands for, in mm². It is zero at inner nodes."""
        skin = self.triangles
        return tetrahedra.lump(tetrahedra.areas(self.nodes, skin), skin, len(self.nodes))

    def to_bytes(self) -> bytes:
        """Serialize the phantom as a compressed NumPy archive."""
        buffer = io.BytesIO()
        np.savez_compressed(
            buffer,
            allow_pickle=False,
            format=_FORMAT if self.pelvis else 3 if self.finer else 2,
            origin=self.grid.origin,
            axes=self.grid.axes,
            **{name: getattr(self, name) for name in _ARRAYS},
            **{organ: mask.voxels for organ, mask in self.target.items()},
            **(_layout_arrays(self.layout) if self.layout else {}),
            **(_finer_arrays(self.finer) if self.finer else {}),
            **(_pelvis_arrays(self.pelvis) if self.pelvis else {}),
        )
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Phantom":
        """Restore a phantom from `to_bytes`, refusing a format that is too new."""
        with np.load(io.BytesIO(data), allow_pickle=False) as stored:
            check_format("the stored phantom", int(stored["format"]), _FORMAT)
            voxels = {organ: stored[organ] for organ in in_order(stored.files)}
            grid = Grid(stored["origin"], stored["axes"], voxels[ORGANS[0]].shape)
            phantom = cls(
                target={organ: Mask(grid, own) for organ, own in voxels.items()},
                layout=_stored_layout(stored) if "layout.part" in stored else None,
                pelvis=_stored_pelvis(stored) if "pelvis.nodes" in stored else None,
                **{name: stored[name] for name in _ARRAYS},
            )
            if "finer.nodes" not in stored:
                return phantom
            return phantom.with_finer(*(stored[f"finer.{name}"] for name in _FINER_ARRAYS))


_LAYOUT_ARRAYS = ("canal", "path", "drift", "cut")
_FINER_ARRAYS = ("nodes", "tets", "node_organ", "cut")


def _finer_arrays(finer: Phantom) -> dict[str, Any]:
    """Return the finer mesh's arrays, by their names in the archive."""
    arrays = finer.nodes, finer.tets, finer.node_organ, finer.cut
    return {f"finer.{name}": it for name, it in zip(_FINER_ARRAYS, arrays, strict=True)}


def _layout_arrays(layout: Layout) -> dict[str, Any]:
    """Return the layout's arrays, by their names in the archive."""
    arrays = {name: getattr(layout, name) for name in ("part", *_LAYOUT_ARRAYS)}
    arrays |= {"start_names": list(layout.start), "start_values": list(layout.start.values())}
    return {f"layout.{name}": np.array(value) for name, value in arrays.items()}


def _stored_layout(stored: Any) -> Layout:
    """Read the layout from an open archive."""
    names, values = (stored[f"layout.start_{key}"].tolist() for key in ("names", "values"))
    return Layout(
        part=stored["layout.part"].item(),
        start=dict(zip(names, values, strict=True)),
        **{name: stored[f"layout.{name}"] for name in _LAYOUT_ARRAYS},
    )


def _pelvis_arrays(pelvis: Pelvis) -> dict[str, Any]:
    """Return the pelvis's arrays, by their names in the archive."""
    wall, tissue = pelvis.wall, pelvis.tissue
    arrays = {
        "free": wall.free.voxels,
        "origin": wall.free.grid.origin,
        "axes": wall.free.grid.axes,
        "motion": wall.motion,
        "has_bones": wall.has_bones,
        "nodes": tissue.lattice.nodes,
        "tets": tissue.lattice.tets,
        "held": tissue.held,
        "cell_mm": pelvis.cell_mm,
        "start_names": list(pelvis.start),
        "start_values": list(pelvis.start.values()),
        "ring": pelvis.ring,
        **pelvis.evidence.to_arrays(),
    }
    return {f"pelvis.{name}": np.array(value) for name, value in arrays.items()}


def _stored_pelvis(stored: Any) -> Pelvis:
    """Read the pelvis from an open archive."""
    own = {name[7:]: stored[name] for name in stored.files if name.startswith("pelvis.")}
    free = Mask(Grid(own["origin"], own["axes"], own["free"].shape), own["free"])
    return Pelvis(
        wall=Wall(free, own["motion"], bool(own["has_bones"])),
        tissue=Tissue(Lattice(own["nodes"], own["tets"]), own["held"]),
        cell_mm=float(own["cell_mm"]),
        start=dict(zip(own["start_names"].tolist(), own["start_values"].tolist(), strict=True)),
        ring=own["ring"],
        evidence=Evidence.from_arrays(own),
    )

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

# The newest that can be read. A phantom is written in the oldest that holds it: format 3 has no
# pelvis, and format 2 has no finer mesh either.
_FORMAT = 4
_ARRAYS = ("nodes", "tets", "node_organ", "canal", "applicator", "source_dice")


@dataclass(frozen=True, eq=False)
class Layout:
    """What the masks of both scans tell before any simulation.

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
    """All organs as one mesh in the target's frame: `nodes` (n, 3) and `tets` (m, 4).

    `node_organ` (n,) is the organ's label less one; nodes and elements stand in that order. `canal`
    has evenly spaced points; it and `applicator` run inward. `source_dice` has each organ's Dice,
    for the source's masks as they are. Without a `layout` this is the first model, which takes
    whatever was drawn for a whole vagina-uterus. `finer` is the same phantom on the mesh that
    refinements use, where the case asks for one; it has more nodes. With a `pelvis`, this is the
    third model, whose organs lie in tissue.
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
        return 1 if self.layout is None else 2 if self.pelvis is None else 3

    @property
    def start(self) -> Mapping[str, float]:
        """The first guess of the parameters. The first model has none."""
        guess = self.pelvis or self.layout
        return guess.start if guess else {}

    @property
    def part(self) -> Part:
        return "whole" if self.layout is None else self.layout.part

    @property
    def cut(self) -> Voxels:
        """See `Layout`."""
        return self.layout.cut if self.layout else np.zeros(len(self.nodes), bool)

    def first_model(self) -> "Phantom":
        """The same mesh, for a study that began with the first model."""
        return self.in_model(1)

    def in_model(self, model: int) -> "Phantom":
        """The same mesh in an earlier model. Asked for a later one, it stays as it is."""
        if model >= self.model:
            return self
        return replace(self.with_pelvis(None), layout=self.layout if model > 1 else None)

    def with_pelvis(self, pelvis: Pelvis | None) -> "Phantom":
        finer = self.finer and replace(self.finer, pelvis=pelvis)
        return replace(self, pelvis=pelvis, finer=finer)

    def mesh_of(self, nodes: Array) -> "Phantom":
        """This phantom or its finer one: that whose nodes these are, deformed."""
        for phantom in (self, self.finer):
            if phantom is not None and nodes.shape == phantom.nodes.shape:
                return phantom
        raise ValueError(f"{len(nodes)} nodes are not those of a phantom with {len(self.nodes)}")

    def with_finer(
        self, nodes: Array, tets: Indices, node_organ: Indices, cut: Voxels
    ) -> "Phantom":
        """`cut` is as in `Layout`. The finer phantom is for refining, and has no drift."""
        layout = self.layout and replace(self.layout, drift=np.zeros_like(nodes), cut=cut)
        finer = replace(self, nodes=nodes, tets=tets, node_organ=node_organ, layout=layout)
        return replace(self, finer=finer)

    @property
    def tet_organ(self) -> Indices:
        return self.node_organ[self.tets[:, 0]]

    @property
    def grid(self) -> Grid:
        return self.target[ORGANS[0]].grid

    def organ_nodes(self, organ: str) -> Indices:
        return np.flatnonzero(self.node_organ == ORGAN_TABLE[organ].label - 1)

    def organ_tets(self, organ: str) -> Indices:
        return np.asarray(self.tets[self.tet_organ == ORGAN_TABLE[organ].label - 1])

    @cached_property
    def pieces(self) -> Mapping[str, tuple[slice, Indices]]:
        """Each organ's stretch of the nodes, and its elements as indices into that."""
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
        """The tissue (n,) that each node stands for, in mm³."""
        return tetrahedra.node_volumes(self.nodes, self.tets)

    @cached_property
    def node_areas(self) -> Array:
        """The surface (n,) that each node stands for, in mm². It is zero inside."""
        skin = self.triangles
        return tetrahedra.lump(tetrahedra.areas(self.nodes, skin), skin, len(self.nodes))

    def to_bytes(self) -> bytes:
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
    arrays = finer.nodes, finer.tets, finer.node_organ, finer.cut
    return {f"finer.{name}": it for name, it in zip(_FINER_ARRAYS, arrays, strict=True)}


def _layout_arrays(layout: Layout) -> dict[str, Any]:
    arrays = {name: getattr(layout, name) for name in ("part", *_LAYOUT_ARRAYS)}
    arrays |= {"start_names": list(layout.start), "start_values": list(layout.start.values())}
    return {f"layout.{name}": np.array(value) for name, value in arrays.items()}


def _stored_layout(stored: Any) -> Layout:
    names, values = (stored[f"layout.start_{key}"].tolist() for key in ("names", "values"))
    return Layout(
        part=stored["layout.part"].item(),
        start=dict(zip(names, values, strict=True)),
        **{name: stored[f"layout.{name}"] for name in _LAYOUT_ARRAYS},
    )


def _pelvis_arrays(pelvis: Pelvis) -> dict[str, Any]:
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

"""Makes a case's phantom: meshes its organs, finds the canal, and reads the layout."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from phantomfit_anatomy import curve
from phantomfit_anatomy.case import MODELS, ORGANS, Case
from phantomfit_anatomy.grid import Array, Indices, Mask, Voxels
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_common.cores import side_by_side
from phantomfit_common.errors import InputError
from phantomfit_phantom.meshed import Layout, Phantom
from phantomfit_phantom.meshing.level_set import LevelSet, level_set
from phantomfit_phantom.meshing.organ import mesh_organ
from phantomfit_phantom.preparation import canal as canals
from phantomfit_phantom.preparation.first_guess import read_layout, with_drift
from phantomfit_phantom.preparation.parts import drawn_part
from phantomfit_phantom.preparation.pelvis import with_pelvis
from phantomfit_phantom.refinement.matching import Targets, at_edge, target_surfaces
from phantomfit_phantom.scoring import Meshes
from phantomfit_phantom.solver.multigrid.stiffness import compiling_meanwhile

__all__ = ["Phantom", "prepare", "upgraded"]

_CANAL_POINTS = 48
_LEAST_CC = 1.0
# A smoothed line has a point at about every millimetre.
_LEAST_CANAL_MM = 15
# An optional organ that is larger than this gets more elements, by its surface, up to a limit.
_USUAL_CC, _MOST_EXTRA = 120.0, 3.0
# The target's organ is meshed only to find its centreline.
_CENTRELINE_TETS = 1500
_MOST_SCORED_VOXELS = 20_000_000


def prepare(case: Case) -> Phantom:
    """Build a case's phantom. Raises `InputError`.

    The mesh is the same on any number of threads.
    """
    with threadpool_limits(1), compiling_meanwhile():
        masks = _without_overlap(case.source)
        made = side_by_side(lambda it: level_set(masks[it], several=it not in ORGANS), case.organs)
        shapes = dict(zip(case.organs, made, strict=True))
        phantom = upgraded(_meshed(case, masks, shapes), case)
        if case.refine_tets is not None:
            nodes, tets, node_organ = _joined(_meshes(masks, shapes, case.refine_tets))
            # Thin organs may have made the search's mesh as fine already.
            if len(nodes) > len(phantom.nodes):
                return phantom.with_finer(nodes, tets, node_organ, _cut(case, nodes))
        return phantom


def upgraded(phantom: Phantom, case: Case) -> Phantom:
    """Upgrade a phantom to the case's model, or else the newest one, keeping its mesh."""
    if phantom.model >= (model := case.model or MODELS[-1]):
        return phantom
    with threadpool_limits(1):
        targets = target_surfaces(phantom)
        if phantom.layout:  # The layout is kept, since studies of model 2 go on using it.
            return with_pelvis(phantom, case, targets)
        layout = _layout(phantom, case, targets)
        if model == 2:
            return replace(phantom, layout=with_drift(phantom, layout, targets))
        phantom = with_pelvis(replace(phantom, layout=layout), case, targets)
        return replace(phantom, layout=replace(layout, start=phantom.start))


def _layout(phantom: Phantom, case: Case, targets: Targets) -> Layout:
    """Work out which part of the vagina-uterus was drawn, and estimate the phantom's layout."""
    sides = case.source, case.target
    source, target = side_by_side(level_set, (side["vagina_uterus"] for side in sides))
    centreline = _target_centreline(case, phantom, target)
    part = case.part or drawn_part(source, phantom.canal, target, centreline, case.applicator)
    cut, uterus = _cut(case, phantom.nodes), phantom.organ_nodes("vagina_uterus")
    if cut[uterus].any() or at_edge(phantom.grid, centreline).any():
        centreline = _level_with(centreline, phantom.canal)
    return read_layout(phantom, part, centreline, cut, targets, own_canal=case.canal is not None)


def _cut(case: Case, nodes: Array) -> Voxels:
    """Mark the nodes (n,) at or beyond the edge of the source's field of view."""
    if case.source_image is None:
        return np.zeros(len(nodes), bool)
    return at_edge(case.source_image.moved(case.transform), nodes)


def _meshes(masks: Mapping[str, Mask], shapes: Mapping[str, LevelSet], least_tets: int) -> Meshes:
    """Mesh every organ, each with at least its share of `least_tets` elements."""

    def mesh(organ: str) -> tuple[Array, Indices]:
        tets, optional = ORGAN_TABLE[organ].tets_share * least_tets, organ not in ORGANS
        if optional:
            tets *= np.clip((masks[organ].volume_cc / _USUAL_CC) ** (2 / 3), 1, _MOST_EXTRA)
        return mesh_organ(shapes[organ], int(np.ceil(tets)), organ, several=optional)

    return dict(zip(shapes, side_by_side(mesh, shapes), strict=True))


def _joined(meshes: Meshes) -> tuple[Array, Indices, Indices]:
    """Join the organs' meshes into a phantom's `nodes`, `tets` and `node_organ`."""
    sizes = [len(nodes) for nodes, _ in meshes.values()]
    starts = np.cumsum([0, *sizes[:-1]])
    return (
        np.concatenate([nodes for nodes, _ in meshes.values()]),
        np.concatenate([m[1] + at for m, at in zip(meshes.values(), starts, strict=True)]),
        np.repeat([ORGAN_TABLE[organ].label - 1 for organ in meshes], sizes),
    )


def _meshed(case: Case, masks: Mapping[str, Mask], shapes: Mapping[str, LevelSet]) -> Phantom:
    """Mesh the organs and find the canal, giving a phantom of model 1."""
    meshes, shape = _meshes(masks, shapes, case.tets), shapes["vagina_uterus"]
    canal, applicator = canals.orient(
        _canal(case, shape, *meshes["vagina_uterus"]),
        curve.smoothed(case.applicator, 2.0),
        shape.inside.points()[::5],
    )
    return Phantom(
        *_joined(meshes),
        canal=curve.resampled(canal, _CANAL_POINTS),
        applicator=applicator,
        target=_scored_target(case),
        source_dice=np.array([_dice(case.source[organ], case.target[organ]) for organ in meshes]),
    )


def _scored_target(case: Case) -> Mapping[str, Mask]:
    """Return the masks on which Dice is computed. Model 3 subsamples a very large grid."""
    whole = case.target[ORGANS[0]].grid
    if case.model in (1, 2) or (grid := whole.with_at_most(_MOST_SCORED_VOXELS)) is whole:
        return case.target
    return {organ: mask.sampled(grid) for organ, mask in case.target.items()}


def _without_overlap(source: Mapping[str, Mask]) -> dict[str, Mask]:
    """Give each voxel that was drawn in two organs to one of them, so they start out of contact.

    The vagina-uterus has priority, and then the organ with the lower label. Raises `InputError` if
    an organ is tiny or lies mostly inside another.
    """
    masks: dict[str, Mask] = {}
    for organ in sorted(source, key=lambda it: (it != "vagina_uterus", ORGAN_TABLE[it].label)):
        mask = source[organ]
        if mask.volume_cc < _LEAST_CC:
            raise InputError(
                f"the source's {organ} holds only {mask.volume_cc:.2g} cc: check its label"
            )
        voxels = mask.voxels
        for other, earlier in masks.items():
            voxels = voxels & ~earlier.on(mask.grid).voxels
            if np.count_nonzero(voxels) < np.count_nonzero(mask.voxels) / 2:
                raise InputError(
                    f"the source's {organ} lies mostly inside its {other}: check the labels"
                )
        masks[organ] = Mask(mask.grid, voxels)
    return masks


def _canal(case: Case, shape: LevelSet, nodes: Array, tets: Indices) -> Array:
    """Return the user's canal, cut or extended to fit the organ, or else find a centreline."""
    if case.canal is None:
        return _centreline(shape, nodes, tets, case.applicator, case.source["bladder"])
    line = curve.smoothed(case.canal, 3.0)
    within = np.flatnonzero(shape(line) < 1.0)
    # An earlier fraction's tandem runs on far beyond a cervix, at both ends.
    if len(within) < max(5, min(len(line) / 2, _LEAST_CANAL_MM)):
        raise InputError("source.canal runs mostly outside the source's vagina_uterus")
    return canals.extended(shape, line[within[0] : within[-1] + 1])


def _centreline(
    shape: LevelSet, nodes: Array, tets: Indices, applicator: Array, bladder: Mask
) -> Array:
    """Find an organ's centreline, with the patient's axes taken from the applicator and bladder."""
    start, middle, end = curve.resampled(applicator, 3)
    along = curve.unit(end - start)
    # The applicator and the bladder span the patient's midplane.
    across = curve.unit(np.cross(along, bladder.points().mean(axis=0) - middle))
    return canals.find_canal(shape, nodes, tets, along, across)


def _target_centreline(case: Case, phantom: Phantom, shape: LevelSet) -> Array:
    """Find the target's centreline, running inward and with as many points as the canal."""
    try:
        mesh = mesh_organ(shape, _CENTRELINE_TETS, "vagina_uterus")
    except InputError:
        # Only the source has to be meshed. The applicator is the next best centreline.
        return _level_with(phantom.applicator, phantom.canal)
    line = _centreline(shape, *mesh, case.applicator, case.target["bladder"])
    if (line[-1] - line[0]) @ (phantom.applicator[-1] - phantom.applicator[0]) < 0:
        line = line[::-1]
    return curve.resampled(line, len(phantom.canal))


def _level_with(line: Array, canal: Array) -> Array:
    """Return the stretch of a line that begins level with the canal and has the same length.

    This suits an organ that a scan cuts off, whose ends are not the same tissue in both scans.
    """
    longer = curve.points_at(line, np.arange(-100, curve.length(line) + 100))
    return curve.points_at(longer, curve.nearest(longer, canal[:1])[0] + curve.arc_lengths(canal))


def _dice(source: Mask, target: Mask) -> float:
    """Compute the Dice of two masks that may lie on different grids."""
    both_cc = int(source.contains(target.points()).sum()) * target.grid.voxel_mm3 / 1000
    return min(1.0, 2 * both_cc / (source.volume_cc + target.volume_cc))

"""The phantom's deformation as a dense field in ITK's convention: target point → source point."""

import logging
import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from threadpoolctl import threadpool_limits

from phantomfit_anatomy.case import Case
from phantomfit_anatomy.field import Field
from phantomfit_anatomy.grid import Array, Grid, Indices, Mask, Voxels
from phantomfit_common.compiled import compiled_fast
from phantomfit_phantom.exports.surroundings import drift
from phantomfit_phantom.exports.tissue_flow import tissue_flow
from phantomfit_phantom.exports.tissue_pairs import follow_pairs
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.meshing.vectors import Singles, mixed, plus, row, scaled
from phantomfit_phantom.meshing.voxelize import locate
from phantomfit_phantom.pelvis.tissue import Pelvis
from phantomfit_phantom.pelvis.wall import FARTHEST_WALL_MM

MOST_FIELD_VOXELS = 12_000_000

_BLEND_MM, _STRAY_MM = 4.0, 1.5
_REVERSE_MARGIN_MM = 40.0
_LEAST_JACOBIAN = 0.02
_MOST_SWEEPS = 500
_MOST_MASK_VOXELS = 4_000_000

log = logging.getLogger(__name__)


def displacement_field(
    case: Case, phantom: Phantom, nodes: Array, *, refined: bool = False
) -> Field:
    """Compute the field that resamples the source onto the phantom deformed to `nodes` (n, 3).

    The field ends in the source's own frame. Inside the organs it is the finite-element solution.
    Outside them it is the tissue's motion, or an interpolation in models 1 and 2. The tissue of a
    `refined` fit also follows the case's point pairs.
    """
    return _field(case, phantom, nodes, reverse=False, refined=refined)


def _field(case: Case, phantom: Phantom, nodes: Array, *, reverse: bool, refined: bool) -> Field:
    """Compute the motion round the organs, write the organs' own motion into it, and remove folds.

    With `reverse`, the caller has swapped the source and the target.
    """
    grid = field_grid(case, phantom, nodes)
    with threadpool_limits(1):
        if pelvis := phantom.pelvis:
            field = Field(grid, tissue_flow(grid, phantom, pelvis, nodes, reverse=reverse))
            if refined:
                _follow_pairs(field, phantom, pelvis, nodes, reverse=reverse)
        else:
            triangles = phantom.triangles
            areas = tetrahedra.lump(tetrahedra.areas(nodes, triangles), triangles, len(nodes))
            outer = areas > 0
            field = Field(grid, drift(grid, nodes[outer], phantom.nodes[outer], areas[outer]))
        inside = _impose_organs(field, phantom, nodes)
        _keep_surroundings_out(
            field, inside, list(case.source.values()), nodes, _STRAY_MM if pelvis else np.inf
        )
        _unfold(field, inside, inside | _watched(phantom, grid, nodes))
        if not np.array_equal(case.transform, np.eye(4)):
            field.follow_with(np.asarray(np.linalg.inv(case.transform), float))
    # Steps of a quarter of a micrometre lose nothing that matters, and compress better.
    for plane in field.vectors:
        np.multiply(np.rint(plane * 2**12), 2**-12, out=plane)
    return field


def _follow_pairs(
    field: Field, phantom: Phantom, pelvis: Pelvis, nodes: Array, *, reverse: bool
) -> None:
    """Bend the field's tissue to follow the case's point pairs, in the field's own direction."""
    pairs, wall = pelvis.evidence.pairs, pelvis.wall
    if reverse:
        pairs = replace(pairs, target=pairs.source, source=pairs.target)
    else:
        wall = replace(wall, free=wall.free.moved(wall.motion))
    follow_pairs(field, phantom, nodes, wall, pairs)


def reverse_field(case: Case, phantom: Phantom, nodes: Array, *, refined: bool = False) -> Field:
    """Compute the field from source points, in their own frame, to the phantom at `nodes` (n, 3).

    It covers only the region round the organs.
    """
    image = case.source_image.moved(case.transform) if case.source_image else phantom.grid
    swapped = replace(
        case,
        source={organ: mask.cropped(2) for organ, mask in case.target.items()},
        target_image=image.around(phantom.nodes, _REVERSE_MARGIN_MM),
        transform=np.eye(4),
    )
    deformed = replace(phantom, nodes=nodes, target=case.source)
    field = _field(swapped, deformed, phantom.nodes, reverse=True, refined=refined)
    own = Field(field.grid.moved(np.asarray(np.linalg.inv(case.transform), float)), field.vectors)
    for i, vectors in enumerate(own.vectors):
        vectors += field.grid.row(i) - own.grid.row(i)
    return own


def field_grid(case: Case, phantom: Phantom, nodes: Array) -> Grid:
    """Choose the field's grid: the target's image, cropped round the organs if it is too large.

    If the voxels are so fine that even the tightest crop is too large, model 3 uses a crop that
    reaches the pelvic wall, and subsamples its voxels.
    """
    image, points = case.target_image or phantom.grid, np.vstack([nodes, phantom.nodes])
    margins = (80, FARTHEST_WALL_MM, 40, 20, 10) if phantom.pelvis else (80, 40, 20, 10)
    grids = [image, *(image.around(points, it, clip=True) for it in margins)]
    for grid in grids:
        if math.prod(grid.shape) <= MOST_FIELD_VOXELS:
            return grid
    return grids[2].with_at_most(MOST_FIELD_VOXELS) if phantom.pelvis else grids[-1]


def _impose_organs(field: Field, phantom: Phantom, nodes: Array) -> Voxels:
    """Write the exact displacement into the organs' voxels, and return the mask of those voxels."""
    box = field.grid.around(nodes, 3 * _BLEND_MM, clip=True)
    inside = np.zeros(field.grid.shape, bool)
    owner = locate(nodes, phantom.tets, box)
    within = inside[field.grid.slices(box)] = owner >= 0
    if not within.any():
        return inside
    voxels = np.nonzero(within)
    at = np.ravel_multi_index(
        tuple(np.add(voxels, field.grid.start_of(box)[:, None])), inside.shape
    )
    points, tets = box.to_world(np.column_stack(voxels)), owner[voxels]
    now, before = nodes[phantom.tets], phantom.nodes[phantom.tets]
    back = np.linalg.solve(now[:, 1:] - now[:, :1], before[:, 1:] - before[:, :1]) - np.eye(3)
    shifts = before[:, 0] - now[:, 0] - np.einsum("ni,nij->nj", now[:, 0], back)
    exact = shifts.take(tets, 0) + np.einsum("ni,nij->nj", points, back.take(tets, 0))

    # The interpolation's error at the surface is corrected too, fading outward, so that the field
    # has no step there.
    listed, vectors = field.vectors.reshape(-1, 3), field.vectors[field.grid.slices(box)]
    miss = np.ascontiguousarray((exact - listed.take(at, 0)).T, np.float32)
    nearest, fade = _nearest_and_fade(within, box.spacing)
    for axis in range(3):
        spread = ndimage.gaussian_filter(miss[axis].take(nearest), 1 / box.spacing)
        vectors[..., axis] += fade * spread
    listed[at] = exact
    return inside


def _nearest_and_fade(within: Voxels, spacing: Array) -> tuple[Indices, Singles]:
    """Find each voxel's nearest voxel `within` the organs, and a weight that fades with distance.

    The nearest voxel is given by its position in `np.nonzero(within)`.
    """
    nearest = ndimage.distance_transform_edt(
        ~within, spacing, return_distances=False, return_indices=True
    )
    squares = np.zeros(within.shape, np.float32)
    own = np.indices(within.shape, np.int32, sparse=True)
    for axis, size in enumerate(spacing / _BLEND_MM):
        squares += np.multiply(nearest[axis] - own[axis], size, dtype=np.float32) ** 2
    numbers = np.cumsum(within, dtype=np.int32) - 1
    flat = (nearest[0] * within.shape[1] + nearest[1]) * within.shape[2] + nearest[2]
    # Clipping the exponent avoids subnormal numbers, which are slow.
    return numbers.take(flat).astype(np.int64), np.exp(-squares.clip(max=50))


def _keep_surroundings_out(
    field: Field, inside: Voxels, source: list[Mask], nodes: Array, most_mm: float
) -> None:
    """Redirect voxels outside the organs that map into a source mask to just outside that mask.

    Such voxels exist because the mesh is smoother than the mask, and the interpolation is coarser
    than the voxels. A vector that would have to change by more than `most_mm` is left as it is,
    since the change would fold the tissue.
    """
    corners = np.vstack([nodes, *(mask.grid.corners() for mask in source)])
    box = field.grid.around(corners, 25, clip=True)
    start, strays = field.grid.start_of(box), np.empty(box.shape, bool)
    for mask in source:
        mask = mask.cropped(2)
        if (sample := mask.grid.with_at_most(_MOST_MASK_VOXELS)) is not mask.grid:
            mask = mask.sampled(sample).cropped(2)
        taken = np.logical_or.reduce([other.on(mask.grid).voxels for other in source])
        free = ndimage.distance_transform_edt(
            taken, mask.grid.spacing, return_distances=False, return_indices=True
        )
        to_mask = np.linalg.inv(mask.grid.axes)
        corner = mask.grid.to_index(box.origin) + 0.5
        placing = np.array([*to_mask.T, *(to_mask @ box.axes).T, corner])
        _mark_strays(field.vectors, inside, start, placing, mask.voxels, strays)
        voxels = np.column_stack(np.unravel_index(np.flatnonzero(strays), box.shape))
        at = tuple((voxels + start).T)
        indices = mask.grid.to_index(box.to_world(voxels) + field.vectors[at])
        goal = free[:, *np.rint(indices).astype(int).T].T
        moves = (np.clip(indices, goal - 0.4, goal + 0.4) - indices) @ mask.grid.axes.T
        field.vectors[at] += moves * (np.linalg.norm(moves, axis=1, keepdims=True) <= most_mm)


@compiled_fast
def _mark_strays(
    vectors: Singles, inside: Voxels, start: Indices, placing: Array, mask: Voxels, strays: Voxels
) -> None:
    """Mark in `strays` the voxels outside the organs that the field maps into `mask`.

    `strays` is a window of the field that begins at the voxel `start`. For its voxel (i, j, k) with
    the displacement u, the product (u, i, j, k, 1) @ `placing` (7, 3) is the index in the mask.
    """
    size, lines = mask.shape, (row(placing, 0), row(placing, 1), row(placing, 2))
    for i in range(strays.shape[0]):
        for j in range(strays.shape[1]):
            own, found = vectors[i + start[0], j + start[1], start[2] :], strays[i, j]
            first = mixed(
                (1.0 * i, 1.0 * j, 1.0), (row(placing, 3), row(placing, 4), row(placing, 6))
            )
            for k in range(len(found)):
                a, b, c = plus(plus(first, scaled(k, row(placing, 5))), mixed(row(own, k), lines))
                found[k] = False
                if 0 <= a < size[0] and 0 <= b < size[1] and 0 <= c < size[2]:
                    outside = not inside[i + start[0], j + start[1], k + start[2]]
                    found[k] = outside and mask[int(a), int(b), int(c)]


def _watched(phantom: Phantom, grid: Grid, nodes: Array) -> Voxels:
    """Mark the voxels, besides those in the phantom's organs, that are checked for folds.

    Model 2 checks the target's organs. Model 3 also checks a box round the deformed organs, since
    its tissue can fold only where their motion was written into the field. Model 1 checks no
    others.
    """
    drawn = np.zeros(grid.shape, bool)
    if phantom.pelvis:
        drawn[grid.slices(grid.around(nodes, 4 * _BLEND_MM, clip=True))] = True
    for mask in phantom.target.values() if phantom.layout else ():
        box = grid.around(mask.cropped().grid.corners(), clip=True)
        drawn[grid.slices(box)] |= mask.on(box).voxels
    return drawn


def _unfold(field: Field, inside: Voxels, watched: Voxels) -> None:
    """Adjust the field until its finite-difference Jacobian shows no fold at the `watched` voxels.

    Every element keeps a positive volume, but where the organs slide along each other, a difference
    taken across the contact mixes two motions. The determinant is linear in each neighbour's
    vector, so each sweep makes the smallest change that raises it. Voxels `inside` the organs are
    changed least. A warning is logged if folds remain.
    """
    voxels = np.vstack([_nearly_folded(field, watched, i) for i in range(len(watched))])
    steps = np.eye(3, dtype=np.int64)
    last, longest_mm = np.array(field.grid.shape) - 1, field.grid.spacing.min()
    for _ in range(_MOST_SWEEPS):
        jacobian = field.jacobian_at(voxels)
        low = jacobian < _LEAST_JACOBIAN
        if not low.any():
            return
        folded, lack = voxels[low], 2.5 * _LEAST_JACOBIAN - jacobian[low]
        edges = field.edges(folded)
        slope = np.cross(np.roll(edges, -1, axis=1), np.roll(edges, -2, axis=1))
        slope = np.concatenate([slope, -slope], axis=1) / (2 * np.linalg.det(field.grid.axes))
        around = np.clip(folded[:, None] + np.vstack([steps, -steps]), 0, last)
        give = np.where(inside[tuple(around.T)].T, 0.1, 1.0)[..., None]
        effect = np.sum(give * slope**2, axis=(1, 2)) + 1e-12
        nudges = give * slope * (lack / effect)[:, None, None]
        # Where a voxel has collapsed the slope vanishes, and the nudge would have no limit.
        nudges /= np.maximum(np.linalg.norm(nudges, axis=2, keepdims=True) / longest_mm, 1)
        moved = _apply(field.vectors, around.reshape(-1, 3), nudges.reshape(-1, 3))
        voxels = _neighbours(np.vstack([moved, folded]), watched)
    if left := np.count_nonzero(field.jacobian_at(voxels) <= 0):
        log.warning("the field folds at %d voxels: see the Jacobian's export", left)


def _nearly_folded(field: Field, watched: Voxels, i: int) -> Indices:
    """Find the watched voxels (n, 3) whose Jacobian is too low, in plane `i` of the first axis."""
    voxels = np.insert(np.argwhere(watched[i]), 0, i, axis=1)
    return np.asarray(voxels[field.jacobian_at(voxels) < _LEAST_JACOBIAN])


def _apply(vectors: NDArray[np.float32], voxels: Indices, nudges: Array) -> Indices:
    """Add the nudges (n, 3), damped where several share a voxel, and return the distinct voxels."""
    flat = np.ravel_multi_index(tuple(voxels.T), vectors.shape[:3])
    _, first, which, count = np.unique(flat, True, True, True)
    np.add.at(vectors, tuple(voxels.T), nudges / np.sqrt(count[which, None]))
    return voxels[first]


def _neighbours(voxels: Indices, inside: Voxels) -> Indices:
    """Return those of the voxels (n, 3) and their six neighbours that lie in the mask `inside`."""
    offsets = np.argwhere(ndimage.generate_binary_structure(3, 1)) - 1
    around = (voxels[:, None] + offsets).reshape(-1, 3)
    flat = np.unique(np.ravel_multi_index(tuple(around.T), inside.shape, mode="clip"))
    return np.column_stack(np.unravel_index(flat[inside.ravel()[flat]], inside.shape))

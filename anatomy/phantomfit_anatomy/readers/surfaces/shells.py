"""Fills a surface, which may be made of shells that overlap, or that line each other's cavities."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from phantomfit_anatomy.grid import Array, Grid, Indices, Mask
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.raster import NESTED_SHARE, windings
from phantomfit_anatomy.readers.structures import check_size

# No organ or applicator is this small, but one that was saved in metres is.
_SMALLEST_MM = 1.0
# A mask that has no given lattice gets at most this many voxels along its longest side.
_MOST_ACROSS = 400
# The most copies of one triangle that are kept, apart from an odd one. It is even, because a
# surface without a consistent orientation is filled by the even-odd rule.
_MOST_COPIES = 8


class _Mesh(NamedTuple):
    """A triangle mesh. `triangles` (n, 3) index `points`; `loose` counts the edges of holes."""

    points: Array
    triangles: Indices
    loose: int


def is_closed(corners: Array) -> bool:
    """Say whether the triangles with these corners (n, 3, 3) form a surface without holes."""
    return not _welded(corners).loose


def surface_mask(
    file: InputFile, name: str, corners: Array, lattice: Grid | None, least: int = 48
) -> Mask | None:
    """Fill a closed surface, given as `corners` (n, 3, 3), into a cropped mask or None if empty.

    Without a lattice, voxels are 1 mm, or smaller so that `least` of them fit along the longest
    side, or larger so that no more than 400 do. Raises `InputError` if the surface has holes.
    """
    if not len(corners) or not (extent := np.ptp(corners, axis=(0, 1)).max()):
        return None
    if extent < _SMALLEST_MM:
        file.warn(f"{name} is {extent:.2g} mm across: it must be saved in millimetres")
    if (mesh := _welded(corners)).loose:
        raise file.error(
            f"is truncated, or not a closed surface: {mesh.loose} edges border a hole in {name}"
        )
    if not len((mesh := mesh._replace(triangles=_without_repeats(mesh.triangles))).triangles):
        return None
    if lattice is None:
        pitch = max(min(1.0, extent / least), extent / _MOST_ACROSS, 1e-5)
        lattice = Grid(mesh.points.min(axis=0) + pitch / 2, pitch * np.eye(3), (1, 1, 1))
    grid = lattice.around(mesh.points)
    check_size(file, grid.shape)
    alike, *others = _shells(mesh)
    depth = np.zeros(grid.shape, np.int8, order="F")
    if len(alike):
        depth = _depth(grid, alike)
        depth *= 1 if depth.sum() >= 0 else -1
    for shell in others:
        window = grid.around(shell.reshape(-1, 3), clip=True)
        part, inside = depth[grid.slices(window)], _depth(window, shell) % 2 == 1
        lines_cavity = np.count_nonzero(part[inside] > 0) >= NESTED_SHARE * np.count_nonzero(inside)
        part[inside] += -1 if lines_cavity else 1
    return Mask(grid, depth != 0).cropped() if depth.any() else None


def _welded(corners: Array) -> _Mesh:
    """Build a mesh by merging nearly equal corners, rounding no more than closing it needs."""
    for digits in (5, 3, 2):
        points, index = np.unique(corners.reshape(-1, 3).round(digits), axis=0, return_inverse=True)
        triangles = index.reshape(-1, 3)
        edges, senses = _edges(triangles, len(points))
        counts = np.unique(edges[senses != 0], return_counts=True)[1]
        if not (loose := int(np.count_nonzero(counts % 2))):
            break
    return _Mesh(points, triangles, loose)


def _without_repeats(triangles: Indices) -> Indices:
    """Drop triangles that have no area or cancel each other, and surplus pairs of repeated ones.

    None of them changes what is inside, and each would have to be cut in every slice.
    """
    senses = np.sign(triangles - np.roll(triangles, 1, axis=1)).prod(axis=1)
    rising = np.sort(triangles, axis=1)
    rising, senses = rising[order := np.lexsort(rising.T)], senses[order]
    firsts = np.flatnonzero(np.diff(rising, axis=0, prepend=-1).any(axis=1))
    net, distinct = np.add.reduceat(senses, firsts), rising[firsts]
    copies = np.minimum(np.abs(net), _MOST_COPIES + net % 2)
    return np.repeat(np.where(net[:, None] < 0, distinct, distinct[:, ::-1]), copies, axis=0)


def _edges(triangles: Indices, count: int) -> tuple[Indices, Indices]:
    """Return an ID for each edge of each triangle, and the sign of the triangle's way along it."""
    a, b = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    return np.minimum(a, b) * count + np.maximum(a, b), np.sign(a - b)


def _shells(mesh: _Mesh) -> list[Array]:
    """Split a mesh into sets of shells, each given as triangle corners (n, 3, 3).

    The first set has all the shells that are oriented like the largest; they are joined wherever
    they lie. Each other shell is a set of its own. It faces the other way, or has no consistent
    orientation, so it may line a cavity.
    """
    count = len(mesh.points)
    edges, senses = _edges(mesh.triangles, count)
    distinct, edge_of = np.unique(edges, return_inverse=True)
    links = coo_array((np.ones(len(distinct)), np.divmod(distinct, count)), (count, count))
    shells, shell_of_point = connected_components(links, directed=False)
    shell_of = shell_of_point[mesh.triangles[:, 0]]
    corners = mesh.points[mesh.triangles]
    volumes = np.bincount(shell_of, np.linalg.det(corners - mesh.points.mean(axis=0)), shells)
    agrees = np.ones(shells, bool)
    agrees[shell_of_point[distinct[np.bincount(edge_of, senses) != 0] // count]] = False
    low, high = np.full((shells, 3), np.inf), np.full((shells, 3), -np.inf)
    np.minimum.at(low, shell_of_point, mesh.points)
    np.maximum.at(high, shell_of_point, mesh.points)
    largest_first = np.argsort(-(high - low).prod(axis=1), kind="stable")
    largest = largest_first[0]
    alike = agrees & agrees[largest] & (volumes * volumes[largest] > 0)
    ends = np.cumsum(np.bincount(shell_of, minlength=shells))[:-1]
    each = np.split(corners[np.argsort(shell_of, kind="stable")], ends)
    others = [each[shell] for shell in largest_first if not alike[shell] and len(each[shell])]
    return [corners[alike[shell_of]], *others]


def _depth(grid: Grid, corners: Array) -> NDArray[np.int8]:
    """Return the surface's winding number at each voxel. The sign depends on its orientation."""
    corners = grid.to_index(corners)
    order = corners[..., 2].argsort(axis=1)
    corners = np.take_along_axis(corners, order[..., None], axis=1)
    turned = (order[:, 1] - order[:, 0]) % 3 == 2
    depth = np.zeros(grid.shape, np.int8, order="F")
    for k in range(grid.shape[2]):
        cut = (corners[:, 0, 2] <= k) & (corners[:, 2, 2] > k)
        low, middle, high = corners[cut].swapaxes(0, 1)
        upper = middle[:, 2:] <= k
        short = _cut(np.where(upper, middle, low), np.where(upper, high, middle), k)
        long, back = _cut(low, high, k), turned[cut, None]
        starts, ends = np.where(back, short, long), np.where(back, long, short)
        depth[:, :, k] = windings(starts, ends, grid.shape[:2])
    return depth


def _cut(low: Array, high: Array, k: int) -> Array:
    """Return the points (n, 2) at which edges from `low` to `high` (n, 3) cross slice k."""
    share = (k - low[:, 2:]) / (high[:, 2:] - low[:, 2:])
    return np.asarray(low[:, :2] + share * (high[:, :2] - low[:, :2]))

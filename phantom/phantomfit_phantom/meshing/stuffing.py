"""Isosurface stuffing (Labelle and Shewchuk 2007): a body-centred lattice, cut at the surface."""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.meshing.level_set import LevelSet

# A node snaps to the surface if the surface cuts one of its edges within this share of the edge's
# length.
_SNAP = 0.35
_LEAST_PIECE_TETS = 30


def stuff(shape: LevelSet, cell_mm: float, *, several: bool = False) -> tuple[Array, Indices]:
    """Fill a shape with tetrahedra cut from a lattice of `cell_mm`, and return nodes and elements.

    Only the largest piece is kept, unless there may be `several`. Both arrays are empty if the
    lattice misses the shape.
    """
    nodes, tets = _lattice(shape, cell_mm)
    side = np.where(shape(nodes) < 0, -1, 1)
    tets = tets[(side[tets] < 0).any(axis=1)]
    if not len(tets):
        return nodes[:0], tets

    edges = tets[(side[tets] > 0).any(axis=1)][:, tetrahedra.EDGES].reshape(-1, 2)
    edges = np.sort(edges[side[edges[:, 0]] != side[edges[:, 1]]], axis=1)
    edges = np.column_stack(np.divmod(np.unique(edges @ [len(nodes), 1]), len(nodes)))
    edges = np.where(side[edges[:, :1]] < 0, edges, edges[:, ::-1])
    shares = _crossings(shape, nodes[edges[:, 0]], nodes[edges[:, 1]])
    cuts = nodes[edges[:, 0]] + shares[:, None] * (nodes[edges[:, 1]] - nodes[edges[:, 0]])

    # Outer nodes snap first. That removes the cuts on their edges, so fewer inner nodes move.
    for end, nearness in ((1, 1 - shares), (0, shares)):
        for edge in np.argsort(nearness, kind="stable")[: np.count_nonzero(nearness < _SNAP)]:
            if side[edges[edge]].all():
                nodes[edges[edge, end]] = cuts[edge]
                side[edges[edge, end]] = 0

    cut_number = {(a, b): len(nodes) + k for k, (a, b) in enumerate(edges.tolist())}
    crossed = (side[tets] > 0).any(axis=1)
    signs = side.tolist()
    pieces = [piece for tet in tets[crossed].tolist() for piece in _clip(tet, signs, cut_number)]
    nodes = np.concatenate([nodes, cuts])
    clipped = np.array(pieces, np.int64).reshape(-1, 4)
    clipped = np.where(
        tetrahedra.volumes(nodes, clipped)[:, None] < 0, clipped[:, [1, 0, 2, 3]], clipped
    )

    # Elements with every corner on the surface may be flat, or span a hollow.
    whole = tets[~crossed]
    sound = (tetrahedra.quality(nodes, whole) > 0.3) & (shape(nodes[whole].mean(axis=1)) < 0)
    tets = np.concatenate([whole[side[whole].any(axis=1) | sound], clipped])
    if not len(tets):
        return nodes[:0], tets
    used, tets = np.unique(_pieces(tets, several), return_inverse=True)
    return nodes[used], tets.reshape(-1, 4)


def _lattice(shape: LevelSet, cell_mm: float) -> tuple[Array, Indices]:
    """Build a body-centred cubic lattice over the shape's grid, and return nodes and elements.

    Four elements surround each edge that joins the centres of two neighbouring cubes.
    """
    step = cell_mm / shape.grid.spacing[0]
    cubes = np.ceil(np.array(shape.grid.shape) / step).astype(int) + 1
    centres = 2 * np.argwhere(np.ones(cubes, bool)) + 1  # in half cells
    unit = np.eye(3, dtype=int)
    corners = []
    for axis in range(3):
        along, u, v = unit[axis], unit[axis - 2], unit[axis - 1]
        ring = [along + u + v, along - u + v, along - u - v, along + u - v, along + u + v]
        for first, second in itertools.pairwise(ring):
            corners.append([0 * along, 2 * along, first, second])
    used = np.zeros(2 * cubes + 2, bool)
    keys = (centres @ used.strides)[:, None] + (np.array(corners) @ used.strides)[:, None]
    used.ravel()[keys] = True
    tets = (np.cumsum(used) - 1)[keys].reshape(-1, 4)
    return shape.grid.to_world((np.argwhere(used) - 1) * step / 2), tets


def _crossings(shape: LevelSet, inner: Array, outer: Array) -> Array:
    """Find the share (k,) of the way from `inner` to `outer` at which the surface lies."""
    share = np.full(len(inner), 0.5)
    for halving in range(2, 12):
        share -= np.sign(shape(inner + share[:, None] * (outer - inner))) * 0.5**halving
    return share


def _clip(tet: list[int], side: list[int], cut: dict[tuple[int, int], int]) -> list[list[int]]:
    """Split the inner part of an element into tetrahedra that share its lowest-numbered corner.

    Each quadrilateral is split at its own lowest-numbered corner too, so neighbours agree.
    """
    inner = [node for node in tet if side[node] < 0]
    if not inner:
        return []
    apex = min(node for node in tet if side[node] <= 0)
    faces = []
    for face in itertools.combinations(tet, 3):
        polygon = []
        for a, b in zip(face, face[1:] + face[:1], strict=True):
            if side[a] <= 0:
                polygon.append(a)
            if side[a] * side[b] < 0:
                polygon.append(cut[(a, b) if side[a] < 0 else (b, a)])
        faces.append(polygon)
    outer = [node for node in tet if side[node] > 0]
    lid = [cut[a, b] for a in inner for b in outer] + [node for node in tet if side[node] == 0]
    faces.append(lid[:2] + lid[:1:-1])

    pieces = []
    for polygon in faces:
        if len(polygon) >= 3 and apex not in polygon:
            first = polygon.index(min(polygon))
            root, *rest = polygon[first:] + polygon[:first]
            pieces += [[apex, root, a, b] for a, b in itertools.pairwise(rest)]
    return pieces


def _pieces(tets: Indices, several: bool) -> Indices:
    """Keep the largest piece of the mesh, and with `several` all others that are not tiny.

    Pieces are connected by faces, since elements joined only by an edge or a node would swing
    freely.
    """
    faces = tetrahedra.face_numbers(tets).ravel()
    owns = sparse.csr_array((np.ones(len(faces)), (np.arange(len(faces)) // 4, faces)))
    _, piece = csgraph.connected_components(owns @ owns.T, directed=False)
    sizes = np.bincount(piece)
    return np.asarray(
        tets[(piece == sizes.argmax()) | (several & (sizes[piece] >= _LEAST_PIECE_TETS))]
    )

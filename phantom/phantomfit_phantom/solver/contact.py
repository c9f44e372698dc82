"""Penalty contact: each surface node against the nearest point of every other organ's surface."""

import itertools

import numpy as np

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.compiled import compiled_fast
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.model.arrays import Contact

Vector = tuple[float, float, float]


class Penalty:
    """The energy ½ k d² of every node that lies d deep in another organ."""

    def __init__(self, contact: Contact, nodes: Array) -> None:
        self._surfaces = contact.surfaces
        self._stiffness = contact.stiffness
        self._skins = [np.unique(triangles) for triangles in contact.surfaces]
        # A node is not searched again until the organs have moved by its distance from the other.
        self._clearance = np.zeros((len(self._skins), len(nodes)))
        self._last = nodes.copy()
        room = (len(self._skins) - 1) * sum(map(len, self._skins))
        self._corners, self._weights = np.empty((room, 4), np.int64), np.empty((room, 4))
        self._normals, self._depths = np.empty((room, 3)), np.empty(room)
        self._count = 0

    def energy(self, nodes: Array, gradient: Array) -> float:
        """The energy at `nodes`. Its gradient is added to `gradient`; both are (n, 3)."""
        moved = np.sqrt(np.einsum("ij,ij->i", nodes - self._last, nodes - self._last))
        self._last = nodes.copy()
        self._count = 0
        found = self._corners, self._weights, self._normals, self._depths
        for own, other in itertools.permutations(range(len(self._skins)), 2):
            skin, clearance = self._skins[own], self._clearance[other]
            clearance[skin] -= moved[skin] + moved[self._skins[other]].max()
            if clearance[skin].min() <= 0:
                self._count = _search(
                    nodes, skin, self._surfaces[other], clearance, *found, self._count
                )
        corners, weights = self._corners[: self._count], self._weights[: self._count]
        normals, depths = self._normals[: self._count], self._depths[: self._count]
        push = self._stiffness[corners[:, 0]] * depths
        np.subtract.at(gradient, corners, weights[..., None] * (push[:, None] * normals)[:, None])
        return float(push @ depths / 2)

    def stiffness(self, diagonal: Array) -> tuple[Indices, Array]:
        """Node pairs (e, 2) and their blocks (e, 3, 3) at the last `energy`; adds the diagonal."""
        corners, weights = self._corners[: self._count], self._weights[: self._count]
        normals = self._normals[: self._count]
        along = np.einsum("c,ci,cj->cij", self._stiffness[corners[:, 0]], normals, normals)[:, None]
        np.add.at(diagonal, corners, weights[..., None, None] ** 2 * along)
        shares = weights[:, tetrahedra.EDGES].prod(axis=2)
        blocks = shares[..., None, None] * along
        return corners[:, tetrahedra.EDGES][shares != 0], blocks[shares != 0]


@compiled_fast
def _from(nodes: Array, start: int, end: int) -> Vector:
    return (
        nodes[end, 0] - nodes[start, 0],
        nodes[end, 1] - nodes[start, 1],
        nodes[end, 2] - nodes[start, 2],
    )


@compiled_fast
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled_fast
def _nearest_on_triangle(
    uu: float, uv: float, vv: float, up: float, vp: float
) -> tuple[float, float]:
    """The (s, t) for which s u + t v is nearest p within the triangle, from the dot products."""
    det = uu * vv - uv * uv
    s, t = (vv * up - uv * vp) / det, (uu * vp - uv * up) / det
    if s >= 0 and t >= 0 and s + t <= 1:
        return s, t
    a = min(1.0, max(0.0, up / uu))
    b = min(1.0, max(0.0, vp / vv))
    c = min(1.0, max(0.0, (vp - up + uu - uv) / (uu - 2 * uv + vv)))
    on_u, on_v = a * (a * uu - 2 * up), b * (b * vv - 2 * vp)
    across = (1 - c) * ((1 - c) * uu + 2 * c * uv - 2 * up) + c * (c * vv - 2 * vp)
    if on_u <= on_v and on_u <= across:
        return a, 0.0
    return (0.0, b) if on_v <= across else (1 - c, c)


@compiled_fast
def _search(
    nodes: Array,
    skin: Indices,
    triangles: Indices,
    clearance: Array,
    corners: Indices,
    weights: Array,
    normals: Array,
    depths: Array,
    count: int,
) -> int:
    """Append the `skin` nodes that lie inside `triangles`, and return the new count.

    A contact is four nodes with weights, whose weighted sum is minus the depth along the normal.
    """
    size = len(triangles)
    spheres = np.empty((4, size))
    for face in range(size):
        a, b, c = triangles[face, 0], triangles[face, 1], triangles[face, 2]
        for axis in range(3):
            spheres[axis, face] = (nodes[a, axis] + nodes[b, axis] + nodes[c, axis]) / 3
        u, v, w = _from(nodes, a, b), _from(nodes, b, c), _from(nodes, c, a)
        uu, vv, ww = _dot(u, u), _dot(v, v), _dot(w, w)
        spheres[3, face] = np.sqrt(2 * (uu + vv + ww) - 3 * min(uu, vv, ww)) / 3
    xs, ys, zs, radii = spheres[0], spheres[1], spheres[2], spheres[3]
    box = np.empty((2, 3))
    for axis in range(3):
        box[0, axis], box[1, axis] = (spheres[axis] - radii).min(), (spheres[axis] + radii).max()

    squares = np.empty(size)
    for node in skin:
        for axis in range(3):
            beyond = max(box[0, axis] - nodes[node, axis], nodes[node, axis] - box[1, axis])
            clearance[node] = max(clearance[node], beyond)
        if clearance[node] > 0:
            continue
        x, y, z = nodes[node, 0], nodes[node, 1], nodes[node, 2]
        for face in range(size):
            squares[face] = (xs[face] - x) ** 2 + (ys[face] - y) ** 2 + (zs[face] - z) ** 2
        best = np.inf
        for face in range(0, size, 8):
            best = min(best, squares[face])
        best = np.sqrt(best) + 1e-6
        side = 0.0
        for face in range(size):
            if squares[face] > (best + radii[face]) ** 2:
                continue
            a = triangles[face, 0]
            u, v = _from(nodes, a, triangles[face, 1]), _from(nodes, a, triangles[face, 2])
            p = _from(nodes, a, node)
            uu, uv, vv = _dot(u, u), _dot(u, v), _dot(v, v)
            s, t = _nearest_on_triangle(uu, uv, vv, _dot(u, p), _dot(v, p))
            gap = (
                p[0] - s * u[0] - t * v[0],
                p[1] - s * u[1] - t * v[1],
                p[2] - s * u[2] - t * v[2],
            )
            distance = np.sqrt(_dot(gap, gap))
            if not distance < best + 1e-9:
                continue
            if distance < best - 1e-9:
                best, side = distance, 0.0
                corners[count, 0], weights[count, 0] = node, 1.0
                weights[count, 1], weights[count, 2], weights[count, 3] = s + t - 1, -s, -t
                for k in range(3):
                    corners[count, k + 1] = triangles[face, k]
                    normals[count, k] = -gap[k] / distance
            # Faces that meet at the nearest point vote on the side by their angle there
            # (Bærentzen and Aanæs 2005); at an edge, both angles are a half turn.
            area = np.sqrt(uu * vv - uv * uv)
            angle = np.pi
            if s + t == 0 or s == 1 or t == 1:
                angle = np.arctan2(area, uv if s + t == 0 else (uu if s == 1 else vv) - uv)
            out = (u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0])
            side += angle * _dot(gap, out) / area
        if side < 0 and best > 1e-12:
            depths[count] = best
            count += 1
        else:
            clearance[node] = best
    return count

"""Corotational linear elasticity: ψ = μ |F − R|² + λ/2 (tr S − 3)², where F = R S.

The elements are worked on in tiles. A tile holds each quantity of its elements side by side, so
that one SIMD instruction serves several of them. An element's position in its tile is its lane.
Nothing about an element is cached between calls, since recomputing costs less than reading memory.

    g_a   the gradient of corner a's shape function, at rest      V   the volume at rest
    q_a   R g_a                                                   t   tr S
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from phantomfit_anatomy.grid import Array, Indices, Voxels
from phantomfit_common.compiled import compiled_fast, inlined
from phantomfit_common.cores import Task
from phantomfit_phantom.meshing.tetrahedra import EDGES
from phantomfit_phantom.meshing.vectors import (
    Matrix,
    Numbers,
    Singles,
    Vector,
    cofactors,
    cross,
    dot,
    edges_from_first,
    minus,
    mixed,
    plus,
    put,
    row,
    scaled,
    times,
)
from phantomfit_phantom.solver.sharing import Owners, by_owner

_TILE = 64
# The first row of each quantity in a tile. A matrix takes nine rows.
_G, _F, _R, _W, _OUT = 0, 9, 18, 27, 36
_MU, _T, _DET, _SQUARES, _COF_SQUARES, _ENERGY, _Q, _ROWS = 45, 46, 47, 48, 49, 50, 51, 63


class Couplings(NamedTuple):
    """The pairs of nodes that the elements connect.

    Each row of `tets` (m, 4) is sorted. `edges` (e, 2) are sorted too, and have the higher-numbered
    node first. `slots` (m, 6) holds the index in `edges` of each element's six edges.
    """

    tets: Numbers
    edges: Indices
    slots: Numbers

    @classmethod
    def of(cls, tets: Indices) -> "Couplings":
        tets, base = np.sort(tets, axis=1).astype(np.int64), int(tets.max()) + 1
        earlier, later = EDGES.T
        keys, slots = np.unique(tets[:, later] * base + tets[:, earlier], return_inverse=True)
        corners, numbers = (np.array(it, np.uint32, order="C") for it in (tets, slots))
        return cls(corners, np.stack(np.divmod(keys, base), axis=1), numbers.reshape(-1, 6))


class Elements:
    """The elastic body of a model. Its stiffness couples the node pairs in `edges` (e, 2).

    With `owners` of the nodes, threads share the work. The elements must then be sorted by their
    last corners.
    """

    def __init__(
        self, tets: Indices | Couplings, young: Array, poisson: float, owners: Owners | None = None
    ) -> None:
        self._tets, self.edges, self._slots = (
            tets if isinstance(tets, Couplings) else Couplings.of(tets)
        )
        self._mu = np.ascontiguousarray(young / (2 + 2 * poisson), float)
        self._lambda_per_mu = float(2 * poisson / (1 - 2 * poisson))
        owners = owners or Owners.alone(self.edges[-1, 0] + 1)
        self._owners, self._edge_owners = owners.at(self._tets[:, 3]), owners.at(self.edges[:, 0])
        self._energies, self._inverted = np.zeros(len(self._mu)), np.zeros(len(self._mu), bool)

    def set_rest(self, rest: Array) -> None:
        """Set the nodes (n, 3) of the stress-free shape."""
        self._rest = np.ascontiguousarray(rest, float)

    def energy(self, nodes: Array, gradient: Array, beside: Iterable[Task] = ()) -> float:
        """Return the elastic energy at `nodes`, and add its gradient to `gradient` (n, 3).

        Idle threads run the tasks `beside`: see `by_owner`.
        """
        nodes = np.ascontiguousarray(nodes, float)
        self._body = self._rest, nodes, self._tets, self._mu, self._lambda_per_mu
        results = self._energies, self._inverted, gradient
        by_owner(self._owners, _energy, *self._body, *results, beside=beside)
        return float(self._energies.sum())

    def inverted(self, among: Voxels | bool = True) -> int:
        """Count the elements that were inverted at the last `energy`, `among` those marked."""
        return int(np.count_nonzero(self._inverted & among))

    def stiffness(self, diagonal: Array) -> Singles:
        """Return the Hessian's blocks (e, 3, 3) at the last `energy`, and add to `diagonal`.

        `diagonal` is (n, 3, 3). Compression gives an element a negative stiffness against rotation.
        That part is left out, which keeps the matrix positive and costs no extra steps. The blocks
        have single precision, since they only steer the descent.
        """
        blocks = np.zeros((len(self.edges), 9), np.float32)
        by_owner(self._owners, _stiffness, *self._body, self._slots, blocks)
        by_owner(self._edge_owners, _balance, self.edges, blocks, diagonal)
        return blocks.reshape(-1, 3, 3)


@inlined
def _at(first_row: int, lane: int) -> Any:
    """Return the flat index in a tile of this row and lane."""
    return np.uintp(first_row * _TILE + lane)


@inlined
def _vector(tile: Array, first: int, lane: int) -> Vector:
    """Read a lane's vector from the three rows that begin at `first`."""
    return tile[_at(first, lane)], tile[_at(first + 1, lane)], tile[_at(first + 2, lane)]


@inlined
def _matrix(tile: Array, first: int, lane: int) -> Matrix:
    """Read a lane's matrix from the nine rows that begin at `first`."""
    return (
        _vector(tile, first, lane),
        _vector(tile, first + 3, lane),
        _vector(tile, first + 6, lane),
    )


@inlined
def _set_vector(tile: Array, first: int, lane: int, v: Vector) -> None:
    """Write a lane's vector into the three rows that begin at `first`."""
    tile[_at(first, lane)], tile[_at(first + 1, lane)], tile[_at(first + 2, lane)] = v


@inlined
def _set_matrix(tile: Array, first: int, lane: int, m: Matrix) -> None:
    """Write a lane's matrix into the nine rows that begin at `first`."""
    _set_vector(tile, first, lane, m[0])
    _set_vector(tile, first + 3, lane, m[1])
    _set_vector(tile, first + 6, lane, m[2])


@inlined
def _squares(m: Matrix) -> float:
    """Return the squared Frobenius norm."""
    return dot(m[0], m[0]) + dot(m[1], m[1]) + dot(m[2], m[2])


@inlined
def _owns_any(owner: Indices, who: int, first: int) -> bool:
    """Say whether thread `who` owns any element of the tile that begins at element `first`."""
    found = False
    for tet in range(first, min(first + _TILE, len(owner))):
        found |= owner[tet] == who
    return found


@compiled_fast
def _decompose(
    rest: Array, nodes: Array, tets: Indices, mu: Array, first: int, tile: Array
) -> None:
    """Fill a tile with g₁ to g₃, F, R, t, det F, |F|² and μ V of the elements from `first` on.

    t is the largest root of (t² − |F|²)² − 8 t det F − 4 |cof F|², and R is its derivative by F.
    That needs no decomposition, and holds for inverted elements too.
    """
    for lane in range(_TILE):
        tet = np.uintp(min(first + lane, len(tets) - 1))
        _set_matrix(tile, _G, lane, edges_from_first(rest, tets, tet))
        _set_matrix(tile, _F, lane, edges_from_first(nodes, tets, tet))
        tile[_at(_MU, lane)] = mu[tet]

    for lane in range(_TILE):
        before, (a, b, c) = _matrix(tile, _G, lane), _matrix(tile, _F, lane)
        g = cofactors(before)
        six_volumes = dot(before[0], g[0])
        per = 1 / six_volumes
        g = scaled(per, g[0]), scaled(per, g[1]), scaled(per, g[2])
        f = mixed((a[0], b[0], c[0]), g), mixed((a[1], b[1], c[1]), g), mixed((a[2], b[2], c[2]), g)
        cof = cofactors(f)
        _set_matrix(tile, _G, lane, g)
        _set_matrix(tile, _F, lane, f)
        tile[_at(_MU, lane)] *= abs(six_volumes) / 6
        squares, cof_squares = _squares(f), _squares(cof)
        _set_vector(tile, _DET, lane, (dot(f[0], cof[0]), squares, cof_squares))
        tile[_at(_T, lane)] = np.sqrt(squares + 2 * np.sqrt(3 * cof_squares))  # an upper bound

    for _ in range(50):
        moving = 0
        for lane in range(_TILE):
            t, (det, squares, cof_squares) = tile[_at(_T, lane)], _vector(tile, _DET, lane)
            gap = t * t - squares
            step = (gap * gap - 8 * det * t - 4 * cof_squares) / (4 * t * gap - 8 * det)
            tile[_at(_T, lane)] = t - (step if step > 0 else 0.0)
            moving += step > 1e-7
        if not moving:
            break

    for lane in range(_TILE):
        f, (t, det, squares) = _matrix(tile, _F, lane), _vector(tile, _T, lane)
        cof, scale = cofactors(f), 1 / max(t * (t * t - squares) - 2 * det, 1e-12)
        shares = scale * (t * t + squares), 2 * scale * t, -2 * scale
        _set_vector(tile, _R, lane, mixed(shares, (f[0], cof[0], mixed(times(f, f[0]), f))))
        _set_vector(tile, _R + 3, lane, mixed(shares, (f[1], cof[1], mixed(times(f, f[1]), f))))
        _set_vector(tile, _R + 6, lane, mixed(shares, (f[2], cof[2], mixed(times(f, f[2]), f))))


@compiled_fast
def _energy(
    owner: Indices,
    who: int,
    rest: Array,
    nodes: Array,
    tets: Indices,
    mu: Array,
    lambda_per_mu: float,
    energies: Array,
    inverted: Array,
    gradient: Array,
) -> None:
    """Compute the energy of thread `who`'s elements, flag inverted ones, and add to `gradient`.

    The gradient at corner a is V P g_a, where the stress P is 2μ F + (λ (t − 3) − 2μ) R.
    """
    tile = np.empty(_ROWS * _TILE)
    for first in range(0, len(tets), _TILE):
        if not _owns_any(owner, who, first):
            continue
        _decompose(rest, nodes, tets, mu, first, tile)
        for lane in range(_TILE):
            g, f, r = _matrix(tile, _G, lane), _matrix(tile, _F, lane), _matrix(tile, _R, lane)
            shear, t, squares = tile[_at(_MU, lane)], tile[_at(_T, lane)], tile[_at(_SQUARES, lane)]
            tile[_at(_ENERGY, lane)] = shear * (
                squares - 2 * t + 3 + lambda_per_mu / 2 * (t - 3) * (t - 3)
            )
            pressure = shear * (lambda_per_mu * (t - 3) - 2)
            stress = (
                plus(scaled(2 * shear, f[0]), scaled(pressure, r[0])),
                plus(scaled(2 * shear, f[1]), scaled(pressure, r[1])),
                plus(scaled(2 * shear, f[2]), scaled(pressure, r[2])),
            )
            pulls = times(stress, g[0]), times(stress, g[1]), times(stress, g[2])
            _set_matrix(tile, _OUT, lane, pulls)

        for lane in range(min(_TILE, len(tets) - first)):
            tet = np.uintp(first + lane)
            if owner[tet] == who:
                energies[tet], inverted[tet] = tile[_at(_ENERGY, lane)], tile[_at(_DET, lane)] <= 0
                total = row(gradient, tets[tet, 0])
                for corner in range(3):
                    node, pull = tets[tet, corner + 1], _vector(tile, _OUT + 3 * corner, lane)
                    put(gradient, node, plus(row(gradient, node), pull))
                    total = minus(total, pull)
                put(gradient, tets[tet, 0], total)


@inlined
def _largest_eigenvalue(m: Matrix) -> float:
    """Return a close upper bound on a symmetric matrix's largest eigenvalue.

    It uses the trigonometric solution of the characteristic cubic.
    """
    mean = (m[0][0] + m[1][1] + m[2][2]) / 3
    m = minus(m[0], (mean, 0.0, 0.0)), minus(m[1], (0.0, mean, 0.0)), minus(m[2], (0.0, 0.0, mean))
    radius = np.sqrt(_squares(m) / 6) + 1e-30
    cosine = dot(m[0], cross(m[1], m[2])) / (2 * radius * radius * radius)
    half = np.sqrt(min(1.0, max(0.0, (1 + cosine) / 2)))
    # The cosine of half the angle gives a bound on the cosine of a third of it, without an arccos.
    return float(mean + 2 * radius * (0.5 + half * (0.578 - 0.078 * half)))


@inlined
def _against_turning(f: Matrix, r: Matrix, t: float, pressure_per_mu: float) -> Matrix:
    """Compute an element's stiffness W against rotation, divided by μ.

    W / μ = (λ (t − 3) − 2μ) (t − F Rᵀ)⁻¹ / μ, with t raised where W would be below −μ.
    """
    left = times(r, f[0]), times(r, f[1]), times(r, f[2])
    t = max(t, _largest_eigenvalue(left) + max(-pressure_per_mu, 1e-3))
    m = minus((t, 0.0, 0.0), left[0]), minus((0.0, t, 0.0), left[1]), minus((0.0, 0.0, t), left[2])
    cof = cofactors(m)
    scale = pressure_per_mu / dot(m[0], cof[0])
    return scaled(scale, cof[0]), scaled(scale, cof[1]), scaled(scale, cof[2])


@inlined
def _coupling(a: Vector, b: Vector, w: Matrix, lambda_per_mu: float) -> Matrix:
    """Compute the stiffness block K_ab between two corners of an element, divided by μ V.

    K_ab / μ V = 2 (q_a · q_b) I + λ/μ q_a q_bᵀ + [q_a]ᵀ W/μ [q_b], where [q] v is q × v.
    """
    x, y, z = cross(w[0], b), cross(w[1], b), cross(w[2], b)
    shear, swell = 2 * dot(a, b), scaled(lambda_per_mu, b)
    return (
        plus(mixed((a[0], a[2], -a[1]), (swell, y, z)), (shear, 0.0, 0.0)),
        plus(mixed((a[1], a[0], -a[2]), (swell, z, x)), (0.0, shear, 0.0)),
        plus(mixed((a[2], a[1], -a[0]), (swell, x, y)), (0.0, 0.0, shear)),
    )


@compiled_fast
def _stiffness(
    owner: Indices,
    who: int,
    rest: Array,
    nodes: Array,
    tets: Indices,
    mu: Array,
    lambda_per_mu: float,
    slots: Indices,
    blocks: Singles,
) -> None:
    """Add each element's K_ab to the `blocks` (e, 9) of its edges."""
    tile, out = np.empty(_ROWS * _TILE), np.empty(6 * 9 * _TILE)
    for first in range(0, len(tets), _TILE):
        if not _owns_any(owner, who, first):
            continue
        _decompose(rest, nodes, tets, mu, first, tile)
        for lane in range(_TILE):
            g, f, r = _matrix(tile, _G, lane), _matrix(tile, _F, lane), _matrix(tile, _R, lane)
            t, root = tile[_at(_T, lane)], np.sqrt(tile[_at(_MU, lane)])
            _set_matrix(tile, _W, lane, _against_turning(f, r, t, lambda_per_mu * (t - 3) - 2))
            r = scaled(root, r[0]), scaled(root, r[1]), scaled(root, r[2])  # so that K has its μ V
            q = times(r, g[0]), times(r, g[1]), times(r, g[2])
            _set_vector(tile, _Q, lane, mixed((-1.0, -1.0, -1.0), q))
            _set_matrix(tile, _Q + 3, lane, q)

        for edge in range(6):
            earlier, later = _Q + 3 * EDGES[edge, 0], _Q + 3 * EDGES[edge, 1]
            for lane in range(_TILE):
                a, b = _vector(tile, later, lane), _vector(tile, earlier, lane)
                coupling = _coupling(a, b, _matrix(tile, _W, lane), lambda_per_mu)
                _set_matrix(out, 9 * edge, lane, coupling)
        # Element by element, so that a block's sum has one order however the tile is shared.
        for lane in range(min(_TILE, len(tets) - first)):
            tet = np.uintp(first + lane)
            if owner[tet] == who:
                for edge in range(6):
                    slot = slots[tet, edge]
                    for k in range(9):
                        blocks[slot, k] += np.float32(out[_at(9 * edge + k, lane)])


@compiled_fast
def _balance(owner: Indices, who: int, edges: Indices, blocks: Singles, diagonal: Array) -> None:
    """Subtract the edges' blocks from `diagonal`, so that each row of blocks sums to zero.

    That must hold because a translation of the whole body takes no force.
    """
    for edge in range(len(edges)):
        if owner[edge] != who:
            continue
        later, earlier = np.uintp(edges[edge, 0]), np.uintp(edges[edge, 1])
        for i in range(3):
            for j in range(3):
                diagonal[later, i, j] -= blocks[edge, 3 * i + j]
                diagonal[earlier, j, i] -= blocks[edge, 3 * i + j]

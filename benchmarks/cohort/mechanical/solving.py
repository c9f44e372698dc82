"""Finds a recipe's equilibrium with scikit-fem, on a lattice of cubes.

The uterus and the rest of the pelvis each have their own copy of the lattice's nodes, with
moduli that follow their shares of each cube. Springs at the uterus's wall join the two. Where it
slides, they are weak along the wall.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
import skfem
from scipy import ndimage, sparse
from scipy.sparse.linalg import cg
from scipy.spatial.transform import Rotation

from benchmarks.cohort.anatomies import Anatomy
from benchmarks.cohort.images import UTERUS, Sampled, centres, lattice
from benchmarks.cohort.mechanical import materials
from benchmarks.cohort.mechanical.bones import Bones
from benchmarks.cohort.mechanical.recipes import Recipe
from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array, Grid, Indices

_CUBE_MM, _MARGIN_MM = 8.0, 46.0
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
_LOAD_STEPS, _MOST_ITERATIONS, _REST_MM = 4, 12, 0.1
# Shear moduli, as multiples of that of fat. The bulk modulus is the same everywhere.
_UTERUS, _WALL, _FLUID, _LIGAMENT, _BULK = (5.0, 15.0), (1.5, 3.0), 0.15, (2.0, 5.0), 15.0
# The stiffness of the springs at the uterus's wall, per mm² of wall.
_BONDED, _SLIDING = 4.0, 0.02


class Loads(NamedTuple):
    """The tandem's rigid motion, and the factors on the hollow organs' volumes.

    The tandem turns by the rotation vector `turn` about `pivot`, and then shifts.
    """

    pivot: Array
    turn: Array
    shift: Array
    volumes: dict[str, float]

    def carry(self, points: Array, share: float = 1.0) -> Array:
        turned = Rotation.from_rotvec(share * self.turn).apply(points - self.pivot)
        return np.asarray(turned + self.pivot + share * self.shift)


class Motion(NamedTuple):
    """The displacements of the uterus, and of everything else."""

    uterus: Sampled
    pelvis: Sampled

    def carry(self, organ: str | None, points: Array) -> Array:
        return points + (self.uterus if organ == UTERUS else self.pelvis)(points)


@skfem.LinearForm
def _forces(v: Any, w: Any) -> Any:
    """Integrate one row of the stress into that component of the nodal forces."""
    return np.einsum("j...,j...->...", w.stress, v.grad)


@skfem.BilinearForm
def _stiffness(u: Any, v: Any, w: Any) -> Any:
    """Integrate the tangent into the block of the stiffness matrix that couples two components."""
    return np.einsum("jcq,jcq->cq", v.grad, np.einsum("jlcq,lcq->jcq", w.tangent, u.grad))


class _Body:
    """An elastic body made of some of the lattice's cubes.

    Its unknowns are the x displacements of all nodes, then their y, then their z.
    """

    def __init__(self, mesh: Any, cubes: Indices, **moduli: Array) -> None:
        element, middle = skfem.ElementHex1(), (np.full((3, 1), 0.5), np.ones(1))
        self._full = skfem.Basis(mesh, element, intorder=2, elements=cubes)
        # Volume is measured at one point of each cube, which avoids locking.
        self._reduced = skfem.Basis(mesh, element, quadrature=middle, elements=cubes)
        self._moduli = {name: values[cubes, None] for name, values in moduli.items()}

    def is_sound(self, displacement: Array) -> bool:
        return bool(materials.volume_ratio(self._gradient(self._full, displacement)).min() > 0.05)

    def system(self, law: materials.Law, displacement: Array, share: float) -> tuple[Array, Any]:
        """Assemble the forces and stiffness at this displacement (3, n) and share of the load."""
        shear, solid, bulk, volume = map(self._moduli.get, ("shear", "solid", "bulk", "volume"))
        full, reduced = (self._gradient(it, displacement) for it in (self._full, self._reduced))
        forces, blocks = np.zeros_like(displacement), dict[tuple[int, int], Any]()
        for basis, (stress, tangent) in (
            (self._full, materials.distortion_stress(law, full, shear, solid)),
            (self._reduced, materials.volume_stress(reduced, bulk, volume**share)),
        ):
            forces += [_forces.assemble(basis, stress=row) for row in stress]
            for i, k in itertools.combinations_with_replacement(range(3), 2):
                block = _stiffness.assemble(basis, tangent=np.ascontiguousarray(tangent[i, :, k]))
                blocks[i, k] = blocks.get((i, k), 0) + block
        rows = [[blocks[i, k] if i <= k else blocks[k, i].T for k in range(3)] for i in range(3)]
        return forces.ravel(), sparse.block_array(rows)

    @staticmethod
    def _gradient(basis: Any, displacement: Array) -> Array:
        slopes = np.array([basis.interpolate(it).grad for it in displacement])
        return np.asarray(slopes + np.eye(3)[..., None, None])


def solve(
    anatomy: Anatomy, bones: Bones, recipe: Recipe, loads: Loads, rng: np.random.Generator
) -> Motion:
    """Find the equilibrium by raising the loads in steps, with Newton's method at each step.

    Raise `ArithmeticError` if a step does not converge.
    """
    walls = np.vstack([anatomy.wall(organ)[::20] for organ in anatomy.depths])
    grid = lattice(_CUBE_MM * np.eye(3), walls, _MARGIN_MM)
    nodes = centres(grid).reshape(-1, 3)
    mesh = _mesh(grid)
    middles = nodes[mesh.t].mean(axis=0)
    held = np.pad(np.zeros(np.array(grid.shape) - 2, bool), 1, constant_values=True).ravel()
    samples = middles[:, None] + _CUBE_MM * (_CORNERS - 0.5) * 0.8
    held[mesh.t[:, bones.depth(samples).max(axis=1) > 0]] = True
    uterine = anatomy.depths[UTERUS](samples).max(axis=1) > -2.5
    pelvis, uterus = _moduli(anatomy, middles, loads, rng)
    bodies = (
        _Body(mesh, np.flatnonzero(~held[mesh.t].all(axis=0)), **pelvis),
        _Body(mesh, np.flatnonzero(uterine), **uterus),
    )
    used = np.isin(np.arange(len(nodes)), mesh.t[:, uterine])
    driven = used & (curve.nearest(anatomy.applicator, nodes)[1] < _CUBE_MM)
    free = np.flatnonzero(np.array([[~held] * 3, [used & ~driven] * 3]))
    wall = anatomy.wall(UTERUS)[::5]
    normals = curve.unit(anatomy.depths[UTERUS].gradient()(wall))
    area = np.linalg.norm(anatomy.axes, axis=0).prod() ** (2 / 3) * 5 / 1.5

    now, before = np.zeros((2, 2, 3, len(nodes)))
    for share in np.arange(1, _LOAD_STEPS + 1) / _LOAD_STEPS:
        ahead = 2 * now - before
        now, before = ahead if all(map(_Body.is_sound, bodies, ahead)) else now.copy(), now
        turned = Rotation.from_rotvec(share * loads.turn).apply(normals)
        ties = area * _ties(grid, wall, turned, _SLIDING if recipe.sliding else _BONDED)
        goal = (loads.carry(nodes[driven], share) - nodes[driven]).T
        for _ in range(_MOST_ITERATIONS):
            law = materials.LAWS[recipe.law]
            systems = [body.system(law, u, share) for body, u in zip(bodies, now, strict=True)]
            matrix = (sparse.block_diag([it[1] for it in systems]) + ties).tocsr()
            step = np.zeros_like(now)
            step[1][:, driven] = goal - now[1][:, driven]
            forces = np.concatenate([it[0] for it in systems]) + ties @ now.ravel()
            right, matrix = -(forces + matrix @ step.ravel())[free], matrix[free][:, free]
            jacobi = sparse.diags_array(1 / matrix.diagonal())
            step.ravel()[free] = cg(matrix, right, rtol=1e-2, maxiter=1000, M=jacobi)[0]
            reach = np.abs(step).max()
            while not all(map(_Body.is_sound, bodies, now + step)):
                step /= 2
            now += step
            if reach < (_REST_MM if share == 1 else 1.5):
                break
        else:
            raise ArithmeticError(f"no equilibrium at {share:.0%} of the load")
    rest, own = (Sampled(grid, it.T.reshape(*grid.shape, 3)) for it in now)
    return Motion(own, rest)


def _mesh(grid: Grid) -> Any:
    """Build the lattice's scikit-fem mesh, with its nodes in the order of the grid's voxels."""
    mesh = skfem.MeshHex.init_tensor(*(np.arange(float(size)) for size in grid.shape))
    number = np.ravel_multi_index(tuple(mesh.p.astype(int)), grid.shape)
    return skfem.MeshHex(np.ascontiguousarray(centres(grid).reshape(-1, 3).T), number[mesh.t])


def _moduli(
    anatomy: Anatomy, middles: Array, loads: Loads, rng: np.random.Generator
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Draw each cube's material properties, and return those of the pelvis and of the uterus."""
    depths = {organ: depth(middles) for organ, depth in anatomy.depths.items()}
    shares = {organ: np.clip(0.5 + depth / _CUBE_MM, 0, 1) for organ, depth in depths.items()}
    coarse = lattice(_CUBE_MM * np.eye(3), middles, 0)
    noise = ndimage.gaussian_filter(rng.normal(size=coarse.shape), 2.5, mode="wrap")
    shear = np.exp(0.5 * Sampled(coarse, noise / noise.std())(middles))
    # The cardinal ligaments run from the cervix to both side walls.
    band = np.linalg.norm((middles - anatomy.os - [0, 0, 15])[:, 1:], axis=1) < 14
    shear[band] *= rng.uniform(*_LIGAMENT)
    solid, volume = np.ones((2, len(middles)))
    for organ in [it for it in depths if it != UTERUS]:
        shear[np.abs(depths[organ]) < _CUBE_MM / 2] = rng.uniform(*_WALL)
        shear[depths[organ] >= _CUBE_MM / 2] = _FLUID
        volume += shares[organ] * (loads.volumes.get(organ, 1.0) - 1)
        solid -= shares[organ]
    outside, inside = np.maximum(1 - shares[UTERUS], 0.1), np.maximum(shares[UTERUS], 0.1)
    own, ones = inside * rng.uniform(*_UTERUS), np.ones(len(middles))
    return (
        {
            "shear": outside * shear,
            "solid": solid.clip(0),
            "bulk": outside * _BULK,
            "volume": volume,
        },
        {"shear": own, "solid": ones, "bulk": _BULK * own, "volume": ones},
    )


def _ties(grid: Grid, points: Array, normals: Array, along: float) -> Any:
    """Build the stiffness matrix of springs that join the two bodies at wall points (k, 3)."""
    indices = grid.to_index(points)
    corners = np.floor(indices).astype(int)[:, None] + _CORNERS
    weights = np.prod(1 - np.abs(indices[:, None] - corners), axis=2)
    columns = np.ravel_multi_index(tuple(corners.reshape(-1, 3).T), grid.shape)
    shape = len(points), np.prod(grid.shape)
    shares = sparse.csr_array((weights.ravel(), columns, 8 * np.arange(len(points) + 1)), shape)
    springs = along * np.eye(3)[..., None] + (_BONDED - along) * normals.T * normals.T[:, None]
    own = sparse.block_array(
        [[shares.T @ sparse.diags_array(it) @ shares for it in row] for row in springs]
    )
    return sparse.block_array([[own, -own], [-own, own]], format="csr")

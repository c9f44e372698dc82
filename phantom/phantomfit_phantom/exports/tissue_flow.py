"""Carries the tissue between the organs along with their walls, as an elastic body.

The walls travel in small steps. At each, the tissue's equilibrium gives every point a velocity,
which is zero in the bones and at the skin. Small smooth steps compose into a map without folds,
however far the organs go. So this needs only the organs' nodes, whichever engine gave those.
"""

import numpy as np
from numpy.typing import NDArray

from phantomfit_anatomy.grid import Array, Grid, move_points
from phantomfit_common.compiled import compiled_fast, inlined
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.meshing.knots import between_knots, even_knots
from phantomfit_phantom.meshing.vectors import Vector, plus, put, row, scaled
from phantomfit_phantom.meshing.voxelize import locate
from phantomfit_phantom.model.arrays import Load, Model, Ties
from phantomfit_phantom.model.organs import POISSON
from phantomfit_phantom.pelvis.tissue import Pelvis, Tissue, mesh_tissue, node_normals, wall_springs
from phantomfit_phantom.solver.newton import solve

_KNOT_MM = 3.0
_STEP_MM, _MOST_STEPS = 7.0, 6
# The lattice is finer than a trial's by this factor.
_FINER = 0.75
# The stiffness of the springs across and along the organs' walls, per mm² of wall, for tissue with
# a modulus of 1 N/mm².
_ACROSS, _ALONG = 1.5, 0.3
# The velocity fades to zero between these distances from the pelvic wall.
_FADE_MM = 1.0, 6.0
# Each step is solved at this share of its size, where the tissue responds linearly, and scaled up.
_SMALL = 0.02
_MOST_MARKERS = 4000


def tissue_flow(
    grid: Grid, phantom: Phantom, pelvis: Pelvis, nodes: Array, *, reverse: bool = False
) -> NDArray[np.float32]:
    """Compute the displacements (i, j, k, 3) from the phantom at `nodes` (n, 3) to the source.

    With `reverse` the roles are swapped: `nodes` are the source's, and the phantom's own nodes are
    the deformed ones.
    """
    motion = pelvis.wall.motion
    back = np.asarray(np.linalg.inv(motion), float)
    ends = (
        (nodes, move_points(phantom.nodes, back))
        if reverse
        else (move_points(nodes, back), phantom.nodes)
    )
    knots, origins = even_knots(grid, _KNOT_MM)
    points = origins.reshape(-1, 3).copy() if reverse else move_points(origins.reshape(-1, 3), back)
    free = pelvis.wall.room_mm(points) > _FADE_MM[0]
    points[free] = _carried(points[free], phantom, pelvis, *ends)
    points = move_points(points, motion) if reverse else points
    return between_knots(grid, knots, points.reshape(origins.shape) - origins)


def _carried(points: Array, phantom: Phantom, pelvis: Pelvis, start: Array, end: Array) -> Array:
    """Move the points (k, 3) with the tissue as the organs' nodes go from `start` to `end`."""
    wall, skin = pelvis.wall, np.flatnonzero(phantom.node_areas)
    every = 1 + len(skin) // _MOST_MARKERS
    skin = skin[::every]
    tissue = mesh_tissue(wall, np.vstack([start[skin], end[skin]]), _FINER * pelvis.cell_mm)
    grid, lattice = wall.free.grid, tissue.lattice
    owner = locate(lattice.nodes, lattice.tets, grid).astype(np.int64)
    moving = wall.free.voxels & (owner >= 0)
    fade = np.clip((wall.room[moving] - _FADE_MM[0]) / np.ptp(_FADE_MM), 0, 1)
    to_voxels = lattice.interpolation(grid.to_world(np.argwhere(moving)), owner[moving])

    count = int(
        np.clip(np.ceil(np.linalg.norm(end - start, axis=1).max() / _STEP_MM), 1, _MOST_STEPS)
    )
    points, velocity = np.vstack([start[skin], points]), np.zeros((*grid.shape, 3))

    for step in range(count):
        halfway, goal = (start + (step + it) / count * (end - start) for it in (0.5, 1))
        # Each step also makes up for what the tissue at the walls has lagged so far.
        moves = goal[skin] - points[: len(skin)]
        normals = every * node_normals(halfway, phantom.triangles)[skin]
        shares = tissue.shares_outside(halfway, tetrahedra.node_volumes(halfway, phantom.tets))
        answer = _equilibrium(tissue, shares, goal[skin] - moves / 2, moves, normals)
        velocity[moving] = fade[:, None] * (to_voxels @ answer) @ np.linalg.inv(grid.axes).T
        _follow(velocity, indices := np.ascontiguousarray(grid.to_index(points)))
        points = grid.to_world(indices)
    return points[len(skin) :]


def _equilibrium(
    tissue: Tissue, shares: Array, walls: Array, moves: Array, normals: Array
) -> Array:
    """Solve for the lattice's displacement (n, 3) when the points `walls` are pulled by `moves`.

    `walls`, `moves` and the area-weighted `normals` are (k, 3). `shares` (m,) is the share of each
    element that is tissue.
    """
    lattice, areas = tissue.lattice, np.linalg.norm(normals, axis=1)
    weights, directions = wall_springs(
        lattice.interpolation(walls), normals, _ACROSS * areas, _ALONG * areas
    )
    nodes, none = lattice.nodes, np.empty(0, np.int64)
    goals = weights @ nodes + _SMALL * np.tile(moves, (3, 1))
    model = Model(
        nodes=nodes,
        tets=lattice.tets,
        young=shares,
        poisson=POISSON,
        held=tissue.held,
        spring_nodes=none,
        spring_stiffness=np.empty(0),
        ramp=(Load(nodes, nodes, np.zeros_like(nodes), np.empty((0, 3))),),
        ties=Ties(weights, directions, np.sum(directions * goals, axis=1)),
        tissue_from=0,
    )
    return np.asarray((solve(model, 0.1 * _SMALL).nodes - nodes) / _SMALL)


@compiled_fast
def _follow(velocity: Array, points: Array) -> None:
    """Move the points (k, 3) in place with the `velocity` (i, j, k, 3) for one unit of time.

    It takes two steps of the midpoint rule. Both arrays are measured in voxels.
    """
    for number in range(len(points)):
        point = row(points, number)
        for _ in range(2):
            midpoint = plus(point, scaled(0.25, _at(velocity, point)))
            point = plus(point, scaled(0.5, _at(velocity, midpoint)))
        put(points, number, point)


@inlined
def _at(velocity: Array, point: Vector) -> Vector:
    """Interpolate the velocity trilinearly at a point. It is zero outside the grid."""
    (x, y, z), size, total = point, velocity.shape, (0.0, 0.0, 0.0)
    if 0 <= x < size[0] - 1 and 0 <= y < size[1] - 1 and 0 <= z < size[2] - 1:
        for corner in range(8):
            i, j, k = int(x) + (corner >> 2), int(y) + (corner >> 1 & 1), int(z) + (corner & 1)
            weight = (1 - abs(x - i)) * (1 - abs(y - j)) * (1 - abs(z - k))
            own = velocity[i, j, k, 0], velocity[i, j, k, 1], velocity[i, j, k, 2]
            total = plus(total, scaled(weight, own))
    return total

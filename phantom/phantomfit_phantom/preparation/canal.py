"""The canal: the vagina-uterus's centreline, from the introitus to the fundus."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array, Indices
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.meshing.level_set import LevelSet

# The least ratio of the second eigenvalue to the first for a body to count as long. Eigenvalues
# scale as 1 / length², so this is a body about 1.2 times as long as it is wide.
_LEAST_LEAD = 1.5


def find_canal(shape: LevelSet, nodes: Array, tets: Indices, along: Array, across: Array) -> Array:
    """Find the organ's centreline (k, 3) from surface to surface. It may run in either direction.

    The slowest mode of heat flow in a long body rises from end to end and is level across it,
    however the body bends, so the centroids of its level sets trace the middle. A squat body, such
    as a cervix alone, has no long axis, or has one that runs from side to side (`across`). Its
    canal is taken to run straight `along` the applicator. Both are unit vectors.
    """
    volumes = tetrahedra.volumes(nodes, tets)
    centres = nodes[tets].mean(axis=1)
    mode, lead = _slowest_mode(nodes, tets)
    mode = mode[tets].mean(axis=1)
    heading = curve.unit((volumes * mode) @ centres)
    if lead < _LEAST_LEAD or abs(heading @ across) > 0.7:
        return extended(shape, volumes @ centres / volumes.sum() + np.outer([-1, 1], along))
    order = np.argsort(mode, kind="stable")
    centres, volumes = centres[order], volumes[order]
    rank = (np.cumsum(volumes) - volumes / 2) / volumes.sum()
    # In the last few percent the mode runs into a corner, such as one horn of the uterus.
    levels = np.linspace(0.08, 0.92, 24)
    weights = volumes * np.exp(-0.5 * ((rank - levels[:, None]) / 0.03) ** 2)
    middle = curve.smoothed(weights @ centres / weights.sum(axis=1, keepdims=True), 4.0)
    points = shape.inside.points()[::3]
    for _ in range(2):
        middle = _recentred(extended(shape, middle), points)
    return extended(shape, middle)


def _recentred(line: Array, points: Array) -> Array:
    """Move the line to the centroids of the plane sections across it, and leave off its tips.

    Sections by nearest point would not do: they let a line snake through a flat vagina.
    """
    arcs = np.linspace(0.12, 0.88, 40) * curve.length(line)
    centres = curve.points_at(line, arcs)
    tangents = curve.unit(curve.points_at(line, arcs + 10) - curve.points_at(line, arcs - 10))
    heights = tangents @ points.T - np.sum(tangents * centres, axis=1, keepdims=True)
    own_limb = np.abs(curve.nearest(line, points)[0] - arcs[:, None]) < 20
    weights = own_limb * np.exp(-0.5 * (heights / 2.0) ** 2)
    shifts = (weights @ points + centres) / (weights.sum(axis=1, keepdims=True) + 1) - centres
    shifts -= tangents * np.sum(shifts * tangents, axis=1, keepdims=True)
    return curve.smoothed(centres + shifts, 6.0)


def extended(shape: LevelSet, line: Array) -> Array:
    """Extend a line straight on at both ends, as far as the organ's surface."""
    steps = np.arange(0.5, 60, 0.5)
    for _ in range(2):
        ahead = curve.points_at(line, curve.length(line) + steps)
        inside = np.logical_and.accumulate(shape(ahead) < 0)
        line = np.concatenate([line, ahead[inside]])[::-1]
    return line


def orient(canal: Array, applicator: Array, organ: Array) -> tuple[Array, Array]:
    """Return the canal and the applicator, each reversed if needed so that it runs inward.

    `organ` holds points (n, 3) spread evenly through the organ. No single clue is reliable in every
    patient, so three vote on which end is the introitus: it is the lower end, the one nearer the
    applicator, and the slimmer one.
    """
    reach = np.linspace(-100, curve.length(applicator) + 100, 200)
    gaps = curve.nearest(curve.points_at(applicator, reach), canal[[0, -1]])[1]
    along = curve.nearest(canal, organ)[0] / curve.length(canal)
    bulk = np.array([np.mean(along < 0.35), np.mean(along > 0.65)])
    rise = curve.unit(canal[-1] - canal[0])[2]
    if rise + (gaps[1] - gaps[0]) / (gaps.sum() + 5) + (bulk[1] - bulk[0]) / bulk.sum() < 0:
        canal = canal[::-1]

    start, middle, end = curve.resampled(canal, 3)
    chord = curve.unit(applicator[-1] - applicator[0])
    if chord @ (curve.unit(middle - start) + curve.unit(end - start)) + 0.5 * chord[2] < 0:
        applicator = applicator[::-1]
    return canal, applicator


def _slowest_mode(nodes: Array, tets: Indices) -> tuple[Array, float]:
    """Compute the Laplacian's first non-constant eigenfunction (n,).

    Also returns the ratio of the next eigenvalue to its own.
    """
    volumes = tetrahedra.volumes(nodes, tets)
    gradients = tetrahedra.volume_gradients(nodes, tets)
    local = gradients @ gradients.transpose(0, 2, 1) / volumes[:, None, None]
    rows, columns = np.repeat(tets, 4, axis=1).ravel(), np.tile(tets, 4).ravel()
    stiffness = sparse.csc_array((local.ravel(), (rows, columns)))
    mass = sparse.diags_array(tetrahedra.lump(volumes, tets, len(nodes))).tocsc()
    start = np.random.default_rng(0).normal(size=len(nodes))
    values, modes = eigsh(stiffness, 3, mass, sigma=-1e-5, v0=start)
    _, first, second = np.argsort(values)
    return modes[:, first], float(values[second] / values[first])

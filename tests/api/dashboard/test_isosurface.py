from collections import Counter

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from phantomfit_anatomy.grid import Grid, Mask
from phantomfit_anatomy.isosurface import MOST_TRIANGLES, isosurface

TILT = Rotation.from_euler("xy", [20, 35], degrees=True).as_matrix()
CENTRE = np.array([11.0, -23.0, 305.0])


def ball(axes, radius):
    grid = Grid(np.zeros(3), axes, (1, 1, 1)).around(CENTRE[None], radius + 3)
    points = grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1))
    return Mask(grid, np.linalg.norm(points - CENTRE, axis=-1) < radius)


def signed_volume(vertices, triangles):
    return np.linalg.det((vertices - vertices.mean(axis=0))[triangles]).sum() / 6


@pytest.mark.parametrize(
    "axes",
    [np.eye(3), np.diag([0.4, 0.4, 3.0]), np.diag([-0.7, 0.7, 2.0]), TILT @ np.diag([2, 0.6, 1])],
    ids=["plain", "thick slices", "mirrored", "tilted"],
)
def test_the_surface_is_closed_outward_and_in_place(axes):
    vertices, triangles = isosurface(ball(axes, 20))
    edges = Counter(map(tuple, triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2).tolist()))
    assert all(count == edges[b, a] == 1 for (a, b), count in edges.items())
    assert signed_volume(vertices, triangles) == pytest.approx(4 / 3 * np.pi * 20**3, rel=0.02)
    assert np.abs(np.linalg.norm(vertices - CENTRE, axis=1) - 20).mean() < 0.3


def test_a_large_organ_gets_no_more_triangles_than_can_be_drawn():
    assert len(isosurface(ball(np.eye(3), 65))[1]) < 1.5 * MOST_TRIANGLES


def test_a_speck_still_shows():
    speck = Mask(Grid(CENTRE, 0.3 * np.eye(3), (1, 1, 1)), np.ones((1, 1, 1), bool))
    vertices, triangles = isosurface(speck)
    assert signed_volume(vertices, triangles) > 0
    assert np.abs(vertices - CENTRE).max() < 2

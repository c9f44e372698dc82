"""Surfaces of several shells, groups or solids, and 3D Slicer's scale."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from phantomfit_anatomy.grid import Grid
from phantomfit_anatomy.readers.surfaces import shells
from phantomfit_common.errors import InputError
from tests.anatomy.writers import read, write_obj, write_stl, write_text_stl

CENTIMETRES = Grid(np.full(3, 5.0), 10 * np.eye(3), (1, 1, 1))


def box(low, high, facing="out"):
    """Points and faces, from corners in centimetres."""
    points = 10.0 * np.where(np.indices((2, 2, 2)).reshape(3, -1).T, high, low)
    faces = ConvexHull(points).simplices
    inward = np.linalg.det(points[faces] - points.mean(axis=0)) < 0
    turned = {"out": inward, "in": ~inward, "mixed": inward ^ (np.arange(12) % 3 == 0)}[facing]
    return points, np.where(turned[:, None], faces[:, ::-1], faces)


def merged(*boxes):
    return np.vstack([p for p, _ in boxes]), np.vstack(
        [f + 8 * n for n, (_, f) in enumerate(boxes)]
    )


def volumes(path):
    return {s.name: s.region(CENTIMETRES).volume_cc for s in read(path).structures}


BODY, STEM, CORE = (0, 4), ((1, 1, -3), (3, 3, 1)), ((1, 1, 1), (3, 3, 3))


@pytest.mark.parametrize(
    ("shells", "volume"),
    [
        ([box(*BODY), box(*STEM)], 76),
        ([box(*BODY, "in"), box(*STEM, "in")], 76),
        ([box(*BODY), box(*STEM, "in")], 76),
        ([box(*BODY, "mixed"), box(*STEM, "mixed")], 76),
        ([box(*BODY), box(*BODY)], 64),
        ([box(*BODY), box(0, (2, 2, 6))], 72),
        ([box(*BODY), box(*CORE)], 64),
        ([box(*BODY), box(*CORE, "in")], 56),
        ([box(*BODY, "mixed"), box(*CORE, "mixed")], 56),
        ([box(*BODY), box(*CORE, "in"), box((1, 1, -1), 2)], 58),
    ],
)
def test_shells_are_joined_unless_one_lines_a_cavity(tmp_path, shells, volume):
    assert volumes(write_stl(tmp_path / "a.stl", *merged(*shells))) == {"a": pytest.approx(volume)}


@pytest.mark.parametrize("extra", [[(0, 3, 5), (0, 5, 3)], [(0, 3, 5)] * 2, [(0, 7, 7)]])
def test_a_flood_of_repeated_triangles_changes_nothing_and_is_not_cut(tmp_path, monkeypatch, extra):
    points, faces = box(*BODY)
    path = write_stl(tmp_path / "a.stl", points, np.vstack([faces, extra * 3000]))
    counts, depth = [], shells._depth
    monkeypatch.setattr(shells, "_depth", lambda *it: counts.append(len(it[1])) or depth(*it))
    assert volumes(path) == {"a": pytest.approx(64)}
    assert 12 <= sum(counts) <= 20


def test_closed_groups_and_solids_are_structures(tmp_path):
    parts = {"Bladder": box(*BODY), "Uterus": box(5, (7, 8, 9))}
    obj = write_obj(tmp_path / "a.obj", parts, key="g")
    stl = tmp_path / "a.stl"
    texts = [
        write_text_stl(stl, *own).read_text(encoding="utf-8").replace("organ", n)
        for n, own in parts.items()
    ]
    stl.write_text("".join(texts))
    for path in (obj, stl):
        assert volumes(path) == pytest.approx({"Bladder": 64, "Uterus": 24})
        contents = read(path)
        assert contents.find("a") is contents.whole
        assert contents.whole.region(CENTIMETRES).volume_cc == pytest.approx(88)


def test_open_groups_are_patches_of_one_surface(tmp_path):
    points, faces = box(*BODY)
    patches = {"red": (points, faces[:5]), "blue": (points, faces[5:])}
    assert volumes(write_obj(tmp_path / "a.obj", patches, key="g")) == {"a": pytest.approx(64)}


def test_slicers_scale_is_undone_and_metres_are_noticed(tmp_path):
    points, faces = box(*BODY)
    note = "3D Slicer output. SPACE=RAS;SCALE=0.001"
    small = points * [-1, -1, 1] / 1000
    stl = write_stl(tmp_path / "a.stl", small, faces, note.encode())
    obj = write_obj(tmp_path / "a.obj", {"a": (small, faces)})
    obj.write_text(f"# {note}\n{obj.read_text(encoding='utf-8')}")
    for path in (stl, obj):
        assert read(path).structures[0].region(CENTIMETRES).points().min(axis=0).tolist() == [5] * 3
        assert volumes(path) == {"a": pytest.approx(64)}
    contents = read(write_stl(stl, small, faces))
    contents.structures[0].region(None)
    assert "0.04 mm across" in contents.file.warnings[0]
    with pytest.raises(InputError, match="SCALE=0"):
        read(write_stl(stl, small, faces, b"SPACE=LPS;SCALE=0"))

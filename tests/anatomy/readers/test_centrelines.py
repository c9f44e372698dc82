"""Applicators from tables as people save them, from markups and from masks."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Grid
from phantomfit_anatomy.readers.centrelines import centreline, likely_centreline
from phantomfit_common.errors import InputError
from tests.anatomy.writers import itk_image, read, sitk, write_plan

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
POINTS = np.array([[-1.5, 20, 3.25], [2, 21.5, 40]])


def points_in(folder, content, name="a.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read(folder / name).structures[0].line


@pytest.mark.parametrize(
    "text",
    [
        "-1.5,20,3.25\n2,21.5,40",
        "-1.5 20 3.25\n\x1f\u2028\n2 21.5 40",
        "Tandem, fraction 2\n\nX;Y;Z;\n-1,5;20;3,25;\n;;;\n2;21,5;40;\n\n",
        'sep=,\r\n"x","y","z"\r\n"-1,5","20","3,25"\r\n"2","21,5","40"\r\n',
        "z\tx\tdwell time\ty\r3.25\t\u22121.5\t7\t20\r4e1\t+2\t9\t21.5\r",
        "X (cm)  Y (cm)  Z (cm)\n -0,15  2  0,325\n 0,2  2,15  4\n",
        "x,y,z\ncm,cm,cm\n-.15,2,.325\n.2,2.15,4\n",
        "x in LPS,y in LPS,z in LPS\n-1.5,20,3.25\n2,21.5,40",
        "x (in LPS),y [in LPS],zInLps\n-1.5,20,3.25\n2,21.5,40",
        "x in cm,y in cm,z in cm\n-.15,2,.325\n.2,2.15,4",
        "x (centimetres),y (centimetres),z (centimetres)\n-.15,2,.325\n.2,2.15,4",
        "x (in) LPS,y_in,z in inches\n-.0590551,.7874016,.1279528\n.0787402,.8464567,1.5748031",
        "1,-1.5,20,3.25\n2,2,21.5,40",
        "entry, -1.5, 20, 3.25\ntip, 2, 21.5, 40",
        ",Pos_X [mm],PosY,z-coordinate\n0,-1.5,20,3.25\n1,2,21.5,40",
        "label,r,a,s,defined\nP-1,1.5,-20,3.25,1\nP-2,-2,-21.5,40,1",
        "# x y z t\n-1.5 20 3.25 0\n# 7 7 7 7\n2 21.5 40 0",
        "#,x,y,z\n#1,-1.5,20,3.25\n#2,2,21.5,40",
        "label,l,p,s\nP-1,-1.5,20,3.25\nP-2,2,21.5,40",
        "# exported in RAS\nx,y,z\n1.5,-20,3.25\n# tip\n-2,-21.5,40",
        "Applicatör\nx;y;z\n-1,5;20;3,25\n2;21,5;40".encode("cp1252"),
        "# Markups fiducial file version = 4.6\n# CoordinateSystem = 0\n# columns = id,x,y,z,ow\n"
        "a,1.5,-20,3.25,0\nb,-2,-21.5,40,0",
        "# Markups fiducial file version = 5.2\n# CoordinateSystem = LPS\n"
        "1,-1.5,20,3.25,0\n2,2,21.5,40,0",
    ],
)
def test_tables_as_people_save_them(tmp_path, text):
    assert np.allclose(points_in(tmp_path, text), POINTS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y,z\n", "no points"),
        ("x,y\n1,2\n3,4", "rows of 2 numbers"),
        ("x,y,z\n1,2,3\n4,,6", "line 3, column 2: the value is missing"),
        ("1,2,n/a\n4,5,6\n7,8,9", "line 1, column 3: 'n/a'"),
        ("x,y,z\n#VALUE!,2,3\n4,5,6", "line 2, column 1: '#VALUE!'"),
        ("1,2,3\n#N/A,#N/A,#N/A\n4,5,6", "line 2, column 1: '#N/A'"),
        ("x,y,z\n1,2,nan", "'nan' is not a number"),
        ("x,y,z\n1,2,1e999", "far too large"),
        ("x,y,z\n-1,5,20,0,3,25", "decimal commas"),
        ("1,5,20,0,3,25\n2,0,21,5,40,0", "decimal commas"),
        ("x;y;z\n1.234;2,5;3", "thousands separator"),
        ("from RAS to LPS\n1,2,3", "both RAS and LPS"),
        (b"PK\3\4...", "save the sheet as CSV"),
        (b"", "empty file"),
    ],
)
def test_an_ambiguous_table_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        points_in(tmp_path, text)


@seeded
@given(
    hundredths=st.lists(st.tuples(*[st.integers(-99999, 99999)] * 3), min_size=2, max_size=8),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    header=st.sampled_from([None, "xyz", "XYZ", "zxy"]),
    title=st.sampled_from(["", "Applicator", "Fraction 2, tandem"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
)
def test_any_dialect_gives_the_same_points(
    tmp_path_factory, hundredths, marks, header, title, newline, encoding
):
    points = np.array(hundredths) / 100
    order = ["xyz".index(letter) for letter in (header or "xyz").lower()]
    rows = [[f"{value:g}".replace(".", marks[1]) for value in row] for row in points[:, order]]
    lines = [title, *(marks[0].join(row) for row in ([header] if header else []) + rows)]
    found = points_in(tmp_path_factory.getbasetemp(), newline.join(lines).encode(encoding))
    assert np.array_equal(found, points)


@seeded
@given(st.binary(max_size=60) | st.text('0123456789,;.-e \n\t"xyz#', max_size=60).map(str.encode))
def test_any_bytes_give_points_or_one_line(tmp_path_factory, content):
    try:
        points = points_in(tmp_path_factory.getbasetemp(), content)
    except InputError as error:
        message = str(error)
    else:
        message = "a.csv" if points.shape[1] == 3 and np.isfinite(points).all() else ""
    assert "a.csv" in message
    assert "\n" not in message


@pytest.mark.parametrize(("system", "signs"), [("LPS", 1), ("RAS", [-1, -1, 1])])
def test_markups_in_either_system(tmp_path, system, signs):
    points = [{"position": p} for p in (POINTS * signs).tolist()]
    points.append({"position": [0, 0, 0], "positionStatus": "undefined"})
    text = json.dumps({"markups": [{"coordinateSystem": system, "controlPoints": points}]})
    assert np.array_equal(points_in(tmp_path, text, "a.mrk.json"), POINTS)
    with pytest.raises(InputError, match="truncated"):
        points_in(tmp_path, text[:-5], "a.mrk.json")


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("0,0,0\n0,0,0", "single point"),
        ("0,0,0\n0,1,11", "millimetres"),
        ("0,0,0\n0,0,60\n0,0,30\n0,0,90", "doubles back"),
    ],
)
def test_an_impossible_line_is_refused(tmp_path, rows, cause):
    (tmp_path / "a.csv").write_text(rows)
    contents = read(tmp_path / "a.csv")
    with pytest.raises(InputError, match=cause):
        centreline(contents.file, contents.structures[0])


def test_only_a_named_tandem_is_picked_from_several_channels(tmp_path):
    plan = read(write_plan(tmp_path / "rp", {"Ring": POINTS, "IU tube": POINTS}))
    assert likely_centreline(plan).number == 2
    assert likely_centreline(read(write_plan(tmp_path / "rp", {"A": POINTS, "B": POINTS}))) is None


@pytest.mark.parametrize(("radius", "slice_mm"), [(1.6, 3.0), (3, 1.0), (8, 2.0)])
def test_a_mask_gives_its_centreline(tmp_path, radius, slice_mm):
    angles = np.linspace(0, 1.2, 60)
    truth = 80 * np.column_stack([0.1 * angles, 1 - np.cos(angles), np.sin(angles)])
    grid = Grid(
        np.array([-12.0, -12, -12]), np.diag([1, 1, slice_mm]), (34, 76, int(100 / slice_mm))
    )
    centres = grid.to_world(np.indices(grid.shape).reshape(3, -1).T)
    tube = curve.nearest(truth, centres)[1].reshape(grid.shape) < radius
    sitk.WriteImage(itk_image(grid, tube.astype(np.uint8)), tmp_path / "tube.nrrd")
    contents = read(tmp_path / "tube.nrrd")
    line = centreline(contents.file, likely_centreline(contents))
    assert curve.nearest(line, truth)[1].max() < 1.5
    assert curve.length(line) == pytest.approx(curve.length(truth) + 2 * radius, abs=4)
    assert contents.file.warnings == []

"""One map, stored as a vector image or a matrix under every convention."""

import struct

import numpy as np
import pytest
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from phantomfit_anatomy.grid import Grid, move_points
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.registrations import Hints, read_registration
from phantomfit_anatomy.readers.transforms import read_transform
from phantomfit_common.errors import InputError
from tests.anatomy.writers import decimals, itk_image

TURN = Rotation.from_rotvec([0.3, -0.2, 0.1]).as_matrix()
GRID = Grid(np.array([-45.0, -40, -70]), TURN * [9, 10, 11], (11, 12, 13))
LATTICE = GRID.to_world(np.moveaxis(np.indices(GRID.shape), 0, -1))
TO_SOURCE = np.eye(4)
TO_SOURCE[:3] = np.c_[Rotation.from_rotvec([0.1, 0.2, -0.1]).as_matrix(), [4, -6, 5]]
ENDS = move_points(LATTICE, TO_SOURCE)
SHIFTS = ENDS - LATTICE
POINTS = GRID.to_world(np.random.default_rng(0).uniform(4, 7, (20, 3)))
RAS = np.array([-1, -1, 1])


def read(path, **hints):
    return read_registration(InputFile.at(path), Hints(**hints))


def is_right(found):
    return np.allclose(found.to_source(POINTS), move_points(POINTS, TO_SOURCE), atol=0.005)


def nifti(folder, values, intent=1007, name=b"", parameter=0):
    """ITK's file with another intent. Without one, the vectors move to the fourth dimension."""
    sitk.WriteImage(itk_image(GRID, values), path := folder / "a.nii")
    data = bytearray(path.read_bytes())
    struct.pack_into("<3fh", data, 56, parameter, 0, 0, intent)
    struct.pack_into("16s", data, 328, name)
    if not intent:
        struct.pack_into("<6h", data, 40, 4, *GRID.shape, 3, 1)
    path.write_bytes(data)
    return path


def nrrd(folder, values, *lines, space="LPS", signs=1, kind="vector"):
    *axes, origin = (f"({','.join(decimals(signs * v))})" for v in (*GRID.axes.T, GRID.origin))
    header = [
        "NRRD0005\ntype: double\ndimension: 4\nencoding: raw\nendian: little",
        f"space: {space}\nsizes: 3 11 12 13\nkinds: {kind} domain domain domain",
        f"space directions: none {' '.join(axes)}\nspace origin: {origin}",
    ]
    path = folder / "a.nrrd"
    path.write_bytes(
        "\n".join([*header, *lines, "", ""]).encode() + values.swapaxes(0, 2).tobytes()
    )
    return path


FRAME = "measurement frame: " + " ".join(f"({','.join(decimals(axis))})" for axis in TURN.T)
BACK = move_points(LATTICE, np.linalg.inv(TO_SOURCE)) - LATTICE
MODELING = "displacement field type:=modeling"
DECLARED = {
    "itk": lambda f: nifti(f, SHIFTS),
    "nifti-displacement": lambda f: nifti(f, RAS * SHIFTS, 1006),
    "niftyreg-positions": lambda f: nifti(f, RAS * ENDS, 1007, b"NREG_TRANS", 0),
    "niftyreg-displacements": lambda f: nifti(f, RAS * SHIFTS, 1007, b"NREG_TRANS", 1),
    "niftyreg-cubic": lambda f: nifti(f, RAS * ENDS, 1007, b"NREG_TRANS", 2),
    "niftyreg-linear": lambda f: nifti(f, RAS * ENDS, 1007, b"NREG_TRANS", 6),
    "nrrd-ras": lambda f: nrrd(f, RAS * SHIFTS, space="right-anterior-superior", signs=RAS),
    "nrrd-las": lambda f: nrrd(f, SHIFTS * [1, -1, 1], space="LAS", signs=np.array([1, -1, 1])),
    "nrrd-frame": lambda f: nrrd(f, RAS * SHIFTS @ TURN, FRAME, space="RAS", signs=RAS),
    "nrrd-cm": lambda f: nrrd(f, SHIFTS / 10, 'space units: "cm" "cm" "cm"', signs=0.1),
    "nrrd-points": lambda f: nrrd(f, ENDS, kind="point"),
    "nrrd-modeling": lambda f: nrrd(f, BACK, MODELING),
}


@pytest.mark.parametrize("kind", DECLARED)
def test_the_header_decides_direction_axes_and_units(tmp_path, kind):
    found = read(DECLARED[kind](tmp_path))
    assert is_right(found)
    assert found.file.warnings == []


def test_a_flag_that_repeats_the_header_changes_nothing(tmp_path):
    assert is_right(read(DECLARED["nrrd-modeling"](tmp_path), forward=True))
    for kind in ("nrrd-ras", "nifti-displacement", "niftyreg-positions"):
        found = read(DECLARED[kind](tmp_path), ras=True)
        assert is_right(found)
        assert "RAS millimetres" in found.convention
    assert is_right(read(nrrd(tmp_path, SHIFTS, MODELING), forward=False))


def test_units_are_asked_for_where_the_header_has_none(tmp_path):
    path = nifti(tmp_path, SHIFTS @ np.linalg.inv(GRID.axes).T, intent=0)
    assert "`units='voxels'`" in read(path).file.warnings[0]
    found = read(path, units="voxels")
    assert is_right(found)
    assert (found.file.warnings, "voxels" in found.convention) == ([], True)
    assert is_right(read(nifti(tmp_path, GRID.to_index(ENDS), 0), units="voxels", positions=True))


@pytest.mark.parametrize("ras", [False, True])
def test_positions_are_not_taken_for_displacements(tmp_path, ras):
    path = nifti(tmp_path, ENDS * (RAS if ras else 1))
    with pytest.raises(InputError, match="give `positions=True`"):
        read(path)
    assert is_right(read(path, positions=True, ras=ras))


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        *(((1007, b"NREG_TRANS", kind), "velocities") for kind in (3, 4, 5)),
        ((1007, b"NREG_TRANS", 9), "unknown kind"),
        ((2006,), "FSL"),
    ],
)
def test_what_is_no_displacement_is_refused(tmp_path, header, cause):
    with pytest.raises(InputError, match=cause):
        read(nifti(tmp_path, SHIFTS, *header))


@pytest.mark.parametrize(
    ("heading", "forward", "ras"),
    [
        ("", True, False),
        ("Source to target, in RAS", True, True),
        ("fixed -> moving (LPS)", False, False),
        ("target_from_source", True, False),
        ("Reference image to floating image; right-anterior-superior", False, True),
    ],
)
def test_a_matrixs_heading_gives_its_axes_and_direction(tmp_path, heading, forward, ras):
    matrix = np.linalg.inv(TO_SOURCE) if forward else TO_SOURCE
    flip = np.diag([-1, -1, 1, 1]) if ras else np.eye(4)
    np.savetxt(path := tmp_path / "a.txt", flip @ matrix @ flip, header=heading)
    assert np.allclose(read_transform(InputFile.at(path), None, None) @ TO_SOURCE, np.eye(4))
    if heading:
        assert is_right(read(path))
    np.savetxt(path, flip @ matrix @ flip)
    assert is_right(read(path, forward=forward, ras=ras))

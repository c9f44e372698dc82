"""A plan's channels as its planning system shows them, and which structure is the tandem."""

import json

import numpy as np
import pydicom
import pytest
from pydicom.filebase import DicomBytesIO
from pydicom.filewriter import write_sequence_item
from pydicom.uid import ExplicitVRLittleEndian

from phantomfit_anatomy import curve
from phantomfit_anatomy.readers.centrelines import likely_centreline
from phantomfit_anatomy.readers.structures import describe
from phantomfit_common.errors import InputError
from tests.anatomy.writers import circle, item, read, roi_sequences, write_plan, write_rtstruct


def rod(x, length, start=0):
    return np.array([[x, 0, -z] for z in range(start, start + length + 1, 5)], float)


def lengths(contents):
    return [(s.number, s.name, describe(s).length_mm) for s in contents.structures]


@pytest.mark.parametrize("key", ["SourceApplicatorID", "AfterloaderChannelID"])
def test_channels_go_by_their_sockets(tmp_path, key):
    channels = {"1": rod(20, 20), "3": rod(0, 60), "5": rod(9, 35)}
    plan = read(write_plan(tmp_path / "rp", channels, key=key))
    assert lengths(plan) == [(1, "1", 20), (3, "3", 60), (5, "5", 35)]
    # ChannelNumber still finds a channel, where no socket has that number.
    assert [plan.find(it).number for it in (1, "3", 5, 2, "channel 2")] == [1, 3, 5, 3, 3]
    assert plan.file.warnings == []
    assert (plan.find(3).number, plan.find("channel 3").number) == (3, 5)
    assert "3 is ambiguous, and is taken as '3' (60 mm), not as '5'" in plan.file.warnings[0]
    assert len(plan.file.warnings) == 2


def oncentra_plan(path, form, channels=None):
    """The paths come in another order and direction than the channels, after a set of points."""
    paths = {"Anchors": [rod(0, 0), rod(1, 0)], "IU": [rod(0, 140)[::-1]], "R": [rod(20, 90)]}
    kinds = dict.fromkeys(paths, "OPEN_NONPLANAR") | {"Anchors": "POINT"}
    hidden = item(**roi_sequences(paths, kinds=kinds))
    channels = channels or {"1": rod(20, 20, 5), "3": rod(0, 45, 15)}
    explicit = {} if form == "implicit" else {"syntax": ExplicitVRLittleEndian}
    dataset = pydicom.dcmread(write_plan(path, channels, **explicit))
    if form == "second block":
        dataset.private_block(0x300F, "OTHER", create=True).add_new(0, "LO", "other")
    block = dataset.private_block(0x300F, "NUCLETRON", create=True)
    if form in ("bytes", "damaged"):
        stream = DicomBytesIO()
        stream.is_implicit_VR = stream.is_little_endian = True
        write_sequence_item(stream, hidden, ["ascii"])
        block.add_new(0, "UN", stream.getvalue()[: 30 if form == "damaged" else None])
    else:
        block.add_new(0, "SQ", [hidden])
    if form == "anonymised":
        del dataset[0x300F, 0x10]
    dataset.save_as(path)
    return path


@pytest.mark.parametrize("form", ["implicit", "explicit", "bytes", "second block", "anonymised"])
def test_oncentras_paths_replace_the_dwell_positions(tmp_path, form):
    plan = read(oncentra_plan(tmp_path / "rp", form))
    assert lengths(plan) == [(1, "R", 90), (3, "IU", 140)]
    assert likely_centreline(plan) is plan.find("3") is plan.find("iu")
    assert np.array_equal(plan.find(3).line, rod(0, 140))


def test_paths_that_are_unused_or_unreadable(tmp_path):
    plan = read(oncentra_plan(tmp_path / "rp", "bytes", {"1": rod(20, 20), "7": rod(5, 30)}))
    assert lengths(plan) == [(1, "R", 90), (7, "7", 30), (None, "IU", 140)]
    plan = read(oncentra_plan(tmp_path / "rp", "damaged"))
    assert lengths(plan) == [(1, "1", 20), (3, "3", 45)]
    assert "catheter paths cannot be read" in plan.file.warnings[0]


LINE, POINT = ("OPEN_NONPLANAR", [rod(30, 50)]), ("POINT", [rod(0, 0)])
POINTS = ("POINT", list(rod(30, 50)[:, None]))
TUBE = ("CLOSED_PLANAR", [circle(3, -z, count=12) for z in range(0, 60, 3)])


@pytest.mark.parametrize(
    ("drawn", "expected"),
    [
        ({"Foley": LINE, "Tandem": TUBE}, "Tandem"),
        ({"Point A": POINT, "Tandem": TUBE}, "Tandem"),
        ({"Tandem tip": POINT, "Tandem": TUBE}, "Tandem"),
        ({"Line 1": LINE, "Sonde intra-utérine": TUBE}, "Sonde intra-utérine"),
        ({"Axis": ("OPEN_PLANAR", [rod(0, 50)]), "Tandem": TUBE}, "Axis"),
        ({"Tandem": LINE, "Tandem ring": LINE, "Tandem tube": TUBE}, "Tandem"),
        ({"Blasenkatheter": LINE, "Applicator1": LINE, "ICRU": POINT}, "Applicator1"),
        ({"Tandem": POINTS, "Bladder": TUBE}, "Tandem"),
        ({"Foley": LINE}, None),
        ({"Sonde vésicale": LINE, "Uterus": TUBE}, None),
        ({"Dose points": POINTS, "Uterus": TUBE}, None),
        ({"Needle 1": LINE, "Uterus": TUBE}, None),
        ({"Tandem 1": LINE, "Tandem 2": LINE}, None),
    ],
)
def test_a_catheter_or_a_point_is_never_the_tandem(tmp_path, drawn, expected):
    kinds, contours = ({name: own[n] for name, own in drawn.items()} for n in (0, 1))
    found = likely_centreline(read(write_rtstruct(tmp_path / "rs", contours, kinds=kinds)))
    assert (found and found.name) == expected


def fcsv(system, ending=""):
    head = f"# Markups fiducial file version = 5.6\n# CoordinateSystem = {system}\n"
    rows = [("0,0,0", 0), ("1,2,3", 2), (",,", 3), ("9,9,9", 1), ("1,2,63", 2)]
    return head + "".join(f'p,{at},0,0,0,1,1,1,0,"a, b",,{ending},{n},0\n' for at, n in rows)


def markups(*statuses, **more):
    positions = ([1, 2, 3], [9, 9, 9], [1, 2, 63])
    points = [
        {"position": p, "positionStatus": s} for p, s in zip(positions, statuses, strict=True)
    ]
    return json.dumps({"markups": [{"controlPoints": points, **more}]})


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.fcsv", fcsv("LPS")),
        ("a.fcsv", "Tandem\n" + fcsv("lps", ending="\r")),
        ("a.fcsv", "# Fiducial List file\n# columns = label,x,y,z\na,-1,-2,3\nb,-1,-2,63"),
        ("a.csv", "label,l,p,s,defined\na,1,2,3,1\nb,0,0,0,0\nc,1,2,63,1"),
        ("a.csv", "label;l;p;s;Defined\na;1;2;3;1\nb;0;0;0;0,0\nc;1;2;63;1\nTotal;2;4;66;2"),
        ("a.mrk.json", markups("Defined", "MISSING", " defined", coordinateUnits="MM")),
    ],
)
def test_only_placed_points_count(tmp_path, name, text):
    (tmp_path / name).write_bytes(text.encode())
    line = read(tmp_path / name).structures[0].line
    assert (line[0].tolist(), curve.length(line)) == ([1, 2, 3], 60)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.fcsv", fcsv("2"), "coordinate system '2'"),
        ("a.mrk.json", markups("defined", "placed", "defined"), "status 'placed'"),
        ("a.mrk.json", markups(*["defined"] * 3, coordinateSystem="IJK"), "system 'ijk'"),
    ],
)
def test_an_unknown_word_in_markups_is_named(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / name)

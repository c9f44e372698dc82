"""`phantomfit dose`, on shapes with known figures and on planning systems' own files."""

import csv
import json

import numpy as np
import pytest

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_dose.distribution import read_dose
from tests.anatomy.writers import circle, write_rtstruct
from tests.dose.files import channel, read_tables, write_grid, write_plan

TABLES = "dose/sources/gammamed-plus-hdr"


@pytest.fixture
def dose(command):
    def run(*arguments):
        done = command("dose", *arguments, "--json")
        assert done.returncode == 0, done.stderr
        found = json.loads(done.stdout)
        return found | {it["name"]: it for it in found["structures"] + found["points"]}

    return run


def cylinder(radius, centre=(0, 0)):
    """Slabs of 4 mm, from z = 0 to 40."""
    return [circle(radius, z, centre) for z in range(2, 40, 4)]


@pytest.fixture
def drawn(tmp_path):
    """The dose rises by 1 Gy a millimetre along two cylinders."""
    write_grid(tmp_path / "RD.dcm", lambda p: 10 + p[:, 2], (-14, -14, -2), (15, 15, 23))
    write_rtstruct(tmp_path / "RS.dcm", {"CTV <b>": cylinder(10), "_Urethra $": cylinder(3)})
    return "RD.dcm", "--structures", "RS.dcm"


def test_figures_count_the_dose_within_each_slab(dose, drawn, tmp_path):
    found = dose(
        *drawn,
        "--fractions",
        1,
        "--prescription",
        20,
        "--without",
        "ctv <b>=_Urethra $",
        "--out",
        "out",
    )
    target, area_cc = found["CTV <b>"], np.pi / 10
    expected = {
        "volume_cc": 40 * area_cc,
        "D98": 10.8,
        "D90": 14,
        "D50": 30,
        "V100": 75,
        "V200": 25,
    }
    expected |= {f"D{cc}cc": 50 - cc / area_cc for cc in (2, 1, 0.1)}
    assert {key: target[key] for key in expected} == pytest.approx(expected, rel=0.015)
    assert target["eqd2"]["D50"] == pytest.approx(30 * 40 / 12, rel=0.01)
    thin = found["_Urethra $"]
    assert (thin["D2cc"], thin["eqd2"]["D50"]) == (None, pytest.approx(30 * 33 / 5, rel=0.01))
    rest = found["CTV <b> minus _Urethra $"]["volume_cc"]
    assert rest == pytest.approx(0.91 * 40 * area_cc, rel=0.01)

    page = (tmp_path / "out/dose.html").read_text(encoding="utf-8")
    assert "Research software" in page
    assert "CTV &lt;b&gt;" in page
    assert "RD.dcm" not in page
    assert (tmp_path / "out/isodose.png").read_bytes().startswith(b"\x89PNG")
    with (tmp_path / "out/dvh.csv").open() as stream:
        half = next(row for row in csv.DictReader(stream) if row["Gy"] == "30.0")
    assert float(half["CTV <b> (%)"]) == pytest.approx(50, abs=1)


def test_a_grid_that_misses_part_of_an_organ_gives_no_share_of_it(dose, drawn, tmp_path):
    write_grid(tmp_path / "RD.dcm", lambda p: 10 + p[:, 2], (-14, -14, 11), (15, 15, 17))
    found = dose(*drawn)
    assert found["CTV <b>"]["D90"] is None
    assert found["CTV <b>"]["D2cc"] == pytest.approx(50 - 20 / np.pi, rel=0.01)
    assert found["CTV <b>"]["covered_share"] == pytest.approx(0.75, abs=0.01)
    assert any("misses 25.0% of CTV <b>" in warning for warning in found["warnings"])


def test_a_plan_alone_gives_its_points_and_isodoses(command, tmp_path):
    own = channel([(0, 0, 5), (0, 0, 0)], 10, shares=[5])
    write_plan(tmp_path / "RP.dcm", [own], points=[("Point A", (20, 0, 0))])
    done = command("dose", "RP.dcm", "--fractions", 2, "--out", "out")
    assert "2 fractions, from TG-43, with a generic Ir-192" in done.stdout
    assert done.stdout.split("Point A")[1].split()[1:3] == ["100.000", "DISAGREES"]
    assert "Research software" in done.stdout
    assert (tmp_path / "out/isodose.png").exists()


def test_structures_of_another_scan_are_refused(command, drawn, tmp_path):
    write_rtstruct(tmp_path / "RS.dcm", {"CTV": cylinder(10)}, frame="1.2.4")
    write_rtstruct(tmp_path / "far.dcm", {"CTV": cylinder(10, (200, 0))}, frame="UNKNOWN")
    for arguments, cause in (
        (drawn, "another frame of reference than the dose"),
        (("RD.dcm", "--structures", "far.dcm"), "over 50 mm from the implant"),
        (("RS.dcm",), "is RTSTRUCT: give an RTPLAN or an RTDOSE"),
        (("RD.dcm", "--source", "."), "has no constants.csv"),
    ):
        done = command("dose", *arguments)
        assert (done.returncode, done.stderr.count("\n")) == (2, 1)
        assert cause in done.stderr


@pytest.fixture
def real(dose, shared):
    def run(folder, name, structures):
        tables, folder = shared / TABLES, shared / folder
        return dose(folder / name, "--structures", folder / structures, "--source", tables)

    return run


def assert_figures(found, expected, rel=0.02):
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=rel)


def test_a_pdr_cervix_plan(real):
    found = real("clinical-files/cervix-oblique", "RP.dcm", "RS.dcm")
    assert_figures(found["Point A right"], {"gy": 30.149, "stored_gy": 30.149}, 0.01)
    assert_figures(found["Point A left"], {"gy": 211.28}, 0.03)
    for name, figure, gy, eqd2 in (
        ("HR-CTV", "D90", 30.99, 33.3),
        ("HR-CTV", "D98", 24.80, 25.5),
        ("Bladder", "D2cc", 21.61, 21.7),
        ("Rectum", "D2cc", 18.73, 17.8),
        ("Sigmoid", "D2cc", 18.05, 16.9),
    ):
        assert_figures(found[name], {figure: gy})
        assert_figures(found[name]["eqd2"], {figure: eqd2}, 0.03)


def test_a_tandem_and_ovoids(real):
    found = real("clinical-files/tandem-ovoid-phantom", "RP.HDR.dcm", "RS.HDR.dcm")
    assert [it["gy"] for it in found["points"]] == pytest.approx([6.0016, 6.1362], rel=0.005)
    assert_figures(found["HRCTV"], {"D90": 2.99, "D50": 6.36})
    assert found["warnings"] == []


def test_a_prostate_plan_and_its_grid(real, dose, shared):
    points = dose(shared / "dose/prostate-small/PL001.dcm", "--source", shared / TABLES)["points"]
    stored = [18.868, 26.414, 29.068, 17.871, 20.160, 23.837, 19.540, 12.059, 12.253]
    assert [it["stored_gy"] for it in points] == pytest.approx(stored, abs=0.001)
    assert [it["gy"] for it in points] == pytest.approx(stored, rel=0.005)
    found = real("dose/prostate-small", "DO001.dcm", "SS001.dcm")
    gland = found["Prostate minus Urethra"]
    assert_figures(gland, {"volume_cc": 5.96, "D90": 16.08, "D50": 19.27})
    assert gland["V100"] == pytest.approx(90.8, abs=1.5)
    for name, volume_cc, gy in (("Urethra", 0.280, 16.69), ("Rectum", 0.868, 11.45)):
        assert_figures(found[name], {"volume_cc": volume_cc}, 0.05)
        assert_figures(found[name], {"D0.1cc": gy})


def test_the_computed_dose_matches_the_planning_systems_grid(shared):
    tables, folder = read_tables(shared / TABLES), shared / "dose/prostate-small"
    plan, grid = (read_dose(InputFile.at(folder / it), tables) for it in ("PL001.dcm", "DO001.dcm"))
    centres = np.indices((80, 80, 56)).reshape(3, -1).T * [1, 1, -1] + [-70.7424, -85.1824, 10]
    assert np.percentile(np.abs(plan.at(centres) / grid.at(centres) - 1), 99) < 0.01


def test_a_plan_whose_stored_doses_are_wrong(real):
    found = real("dose/prostate-50cc", "PL001.dcm", "SS001.dcm")
    assert_figures(found["Prostate"], {"volume_cc": 49.7, "D90": 15.95})
    coverages = [found["Prostate"][key] for key in ("V100", "V150", "V200")]
    assert coverages == pytest.approx([89.6, 19.3, 6.5], abs=1.5)
    assert_figures(found["Urethra"], {"D0.1cc": 17.02})
    assert_figures(found["Rectum"], {"D1cc": 10.11, "D2cc": 9.09})
    assert "disagree at 9 of 9 points" in found["warnings"][0]


def test_a_second_run_leaves_none_of_the_first_ones_files(dose, drawn, tmp_path):
    dose(*drawn, "--out", "out")
    dose("RD.dcm", "--out", "out")
    assert sorted(it.name for it in (tmp_path / "out").iterdir()) == ["dose.html", "isodose.png"]

"""`pair`, `compare` and `accumulate`, on a stored fit whose deformation is known."""

import json
import re
import shutil

import numpy as np
import pytest

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.writers.images import write_image
from phantomfit_dose.distribution import read_dose
from phantomfit_operations.carrying import check_doses
from tests.anatomy.writers import contours_of, write_rtstruct
from tests.dose.files import channel, write_grid, write_plan
from tests.phantom.known import known, store_known, tandem_plan


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return store_known(tmp_path_factory.mktemp("fit"), [(0, 0, 0), (0, 2, 0)])


@pytest.fixture
def run(command, stored, tmp_path):
    shutil.copytree(stored, tmp_path / "fit")
    tandem_plan(tmp_path / "first.dcm", "source")
    tandem_plan(tmp_path / "second.dcm")

    def as_json(*arguments):
        done = command(*arguments, "--json")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    return as_json


def test_a_pairs_own_field_passes_beside_a_shifted_one(run, tmp_path):
    files = run("pair", "fit", "--format", "NRRD")["files"]
    field = known().field
    write_image(tmp_path / "&off.mha", field.grid, field.vectors + np.float32([0, 0, 3]))
    run("alternatives", "fit", "--simulations", 0)
    found = run("compare", files["truth"], "&off.mha", "fit", "--dose", "second.dcm")
    true, shifted = found["registrations"]
    assert (found["passed"], true["passed"], shifted["passed"]) == (False, True, False)
    assert found["organs"] == true["organs"]
    assert true["organs"]["bladder"]["max_mm"] < 0.01
    assert (
        true["organs"]["bladder"]["dose_mean_gy"]
        < 0.001
        < shifted["organs"]["bladder"]["dose_mean_gy"]
    )
    assert shifted["organs"]["bladder"]["mean_mm"] == pytest.approx(3, abs=0.001)
    assert found["uncertainty"]["bladder"]["mean_mm"] == pytest.approx(2, abs=0.15)
    page = (tmp_path / found["page"]).read_text(encoding="utf-8")
    assert page.count("data:image/png") == 5
    for words in (
        "Research software",
        "&amp;off.mha",
        "Fails: 95th percentile",
        "differ most: 1",
    ):
        assert words in page
    assert "second.dcm" not in page


def test_compare_prints_the_result_first_and_each_tolerance_beside_its_figure(
    run, command, tmp_path
):
    field = known().field
    write_image(tmp_path / "off.mha", field.grid, field.vectors + np.float32([0, 0, 3]))
    brief, full = (command("compare", "off.mha", "fit", *it).stdout for it in ([], ["--verbose"]))
    assert brief.startswith("off.mha. Fails: 95th percentile (bladder, HR-CTV")
    assert re.search(r"Tolerance +Bladder +HR-CTV", brief)
    assert re.search(r"95th percentile +at most 2.00 mm +3.00 mm \*", brief)
    assert re.search(r"Largest error +at most 5.00 mm +3.00 mm  ", brief)
    assert ("Least Jacobian" in brief, "Least Jacobian" in full) == (False, True)


def test_a_dicom_pairs_own_registration_passes(run):
    found = run("compare", run("pair", "fit", "--format", "DICOM")["files"]["truth"], "fit")
    assert found["passed"]
    # The field of this tilted scan is interpolated again, which moves it by hundredths of a mm.
    assert max(organ["mean_mm"] for organ in found["organs"].values()) < 0.03


DOSES = ("--source-dose", "first.dcm", "--target-dose", "second.dcm")


@pytest.mark.parametrize("onto", ["target", "source"])
def test_an_implant_that_moved_with_the_organs_sums_to_its_added_figures(run, tmp_path, onto):
    store_known(tmp_path / "sure", sd_mm=1.0)
    found = run("accumulate", "sure", *DOSES, "--onto", onto, "--external", "0", "--refined")
    assert [it["name"] for it in found["structures"]] == ["Bladder", "HR-CTV", "Rectum", "Sigmoid"]
    for structure in found["structures"]:
        figure = structure.get("D2cc") or structure["D90"]
        assert figure["accumulated_gy"] == pytest.approx(figure["added_gy"], rel=0.08)
        assert figure["low_gy"] < figure["accumulated_gy"] < figure["high_gy"]
        assert figure["chance_of_aim"] is None, "two fractions are no whole course"
    bladder = found["structures"][0]["D2cc"]
    assert bladder["high_gy"] - bladder["low_gy"] > 0.03 * bladder["accumulated_gy"]
    assert (bladder["aim_gy"], bladder["standing"]) == (80, None)
    assert "no external beam is counted" in found["notes"][-1]
    assert float(re.search(r"tandem to (\S+) mm", " ".join(found["notes"]))[1]) < 0.2
    assert not any("planned on" in warning for warning in found["warnings"])
    assert "Research software" in (tmp_path / found["page"]).read_text(encoding="utf-8")


def test_a_fit_without_uncertainty_gives_no_interval_and_says_so(run):
    found = run("accumulate", "fit", *DOSES)
    assert {it["D2cc"]["low_gy"] for it in found["structures"] if "D2cc" in it} == {None}
    assert "It is not refined, so it has no uncertainty" in " ".join(found["notes"])


def test_a_difference_counts_as_within_the_truths_uncertainty_up_to_its_radius(run, tmp_path):
    store_known(tmp_path / "sure", sd_mm=1.0)
    field = known().field
    for mm in (2, 4):
        write_image(tmp_path / f"{mm}.mha", field.grid, field.vectors + np.float32([0, 0, mm]))
    found = run("compare", "2.mha", "4.mha", "sure", "--refined")
    # 95% of a standard normal vector's lengths are below 2.8.
    assert found["uncertainty"]["bladder"]["mean_mm"] == pytest.approx(2.8, abs=0.1)
    near, far = (it["organs"]["bladder"] for it in found["registrations"])
    assert (near["within_uncertainty_share"], far["within_uncertainty_share"]) == (1, 0)
    assert "contradict each other" in (tmp_path / found["page"]).read_text(encoding="utf-8")


def test_a_tandem_that_is_not_the_scans_gets_a_warning(tmp_path):
    line = known().case.applicator[4:10][::-1] + np.array([6, 0, 0])
    write_plan(tmp_path / "second.dcm", [channel(line, 15)])
    dose = read_dose(InputFile.at(tmp_path / "second.dcm"))
    check_doses(known(), "target", [dose])
    assert "nearest channel is 6 mm from the target's applicator" in dose.file.warnings[-1]


def test_doses_of_one_scan_need_no_fit(run, tmp_path):
    write_rtstruct(tmp_path / "RS.dcm", {"Blaas": contours_of(known().case.target["bladder"])})
    alone = run("dose", "second.dcm", "--structures", "RS.dcm")["structures"][0]["eqd2"]["D2cc"]
    twice = ("--target-dose", "second.dcm") * 2
    (bladder,) = run("accumulate", *twice, "--structures", "RS.dcm")["structures"]
    assert bladder["D2cc"]["accumulated_gy"] == pytest.approx(43.2 + 2 * alone)


def test_doses_and_fits_that_do_not_belong_together_are_refused(run, command, tmp_path):
    tandem_plan(tmp_path / "other.dcm", FrameOfReferenceUID="1.2.8")
    swapped = ("--source-dose", "second.dcm", "--target-dose", "first.dcm")
    for arguments, cause in (
        (("accumulate", "fit", *swapped), "first.dcm: its dwells are"),
        (("accumulate", "fit", *DOSES, "--target-dose", "other.dcm"), "another frame of reference"),
        (("accumulate", "fit", "fit", *DOSES), "one --source-dose for each fit"),
        (("accumulate", "fit", *DOSES, "--external", "45"), "Gy/fractions"),
        (("compare", "first.dcm", "fit", "--dose", "first.dcm"), "another frame of reference"),
        (("compare", "first.dcm", "fit", "--tolerance", "dose_mean_gy=1"), "needs a dose"),
        (("pair", "fit", "--scan", "first.dcm"), "holds no CT or MR series"),
    ):
        done = command(*arguments)
        assert (done.returncode, done.stderr.count("\n")) == (2, 1), arguments
        assert cause in done.stderr


def test_an_external_beam_is_carried_and_takes_the_place_of_the_uniform_one(run, command, tmp_path):
    centre = known().source_masks["bladder"].points().mean(axis=0)

    def gy(points):
        return 45 + (points[:, 0] - centre[0]) / 10

    write_grid(tmp_path / "RD.dcm", gy, centre - 150, (31,) * 3, 10.0, FrameOfReferenceUID="1.2.4")
    doses = ("accumulate", "fit", "--source-dose", "RD.dcm")
    assert "--delivery RD.dcm=external/25" in command(*doses).stderr
    found = run(*doses, "--delivery", "external/25")
    own = gy(known().source_masks["bladder"].points())
    hottest = np.quantile(own, 1 - 2 / known().case.target["bladder"].volume_cc)
    expected = hottest * (hottest / 25 + 3) / 5
    assert found["structures"][0]["D2cc"]["accumulated_gy"] == pytest.approx(expected, abs=0.15)
    assert found["external"]["gy"] == 0
    twice = command(*doses, "--delivery", "external/25", "--external", "45/25")
    assert (twice.returncode, "leave out --external" in twice.stderr) == (2, True)
    run("pair", "fit")
    told = ("--source-dose", "RD.dcm", "--delivery", "external/25")
    page = run("compare", "fit/pair/truth.nii.gz", "fit", *told)["page"]
    assert "external beam in 25 fractions" in (tmp_path / page).read_text(encoding="utf-8")

"""`phantomfit plan` from files to RTPLANs, and its page in real Chromium."""

import io
import json
import shutil
import subprocess

import numpy as np
import pydicom
import pytest
from playwright.sync_api import expect

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.writers.images import write_image
from phantomfit_dose.distribution import read_dose
from tests.anatomy.writers import item
from tests.api.dashboard.browsing import Tab, chromium, find_chromium
from tests.dose.planning.implants import CERVIX, cylinder, write_implant
from tests.fixtures import require
from tests.phantom.known import known, store_known, tandem_plan
from tests.printing import Printout

TABLES = "dose/sources/gammamed-plus-hdr"
APPROVED = {"PatientName": "Doe^Jane", "ApprovalStatus": "APPROVED", "ReviewerName": "Doe^John"}


@pytest.fixture
def run(command):
    def parsed(*arguments):
        done = command(*arguments, "--json")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    return parsed


def faults(path):
    require(shutil.which("dciodvfy"), "dicom3tools")
    done = subprocess.run(["dciodvfy", path], capture_output=True, text=True)
    assert "RTPlan" in done.stderr
    return [line for line in done.stderr.splitlines() if line.startswith("Error")]


def beating(found):
    own = found["clinical"]
    return [it for it in found["front"] if it["lci"] > own["lci"] and it["lsi"] > own["lsi"]]


def test_the_demo_gives_plans_that_dose_confirms_and_a_page_to_choose_on(run, tmp_path):
    (plans := tmp_path / "out/plans").mkdir(parents=True)
    (plans / "front-99.dcm").touch()
    found = run("plan", "--demo", "--iterations", 200, "--out", "out")
    assert "synthetic" in found["warnings"][-1]
    assert beating(found)
    assert len(list(plans.iterdir())) == len(found["front"]) + len(found["smooth"])
    indices = np.array([(it["lci"], it["lsi"]) for it in found["front"]])
    assert (np.diff(indices, axis=0) * [1, -1] > 0).all()

    chosen = found["front"][2]
    dose = run("dose", chosen["file"], "--structures", "out/synthetic/RS.dcm")
    figures = {it["name"]: it for it in dose["structures"]}
    for aim in (it for it in chosen["aims"] if not it["aim"].startswith("V80")):
        again = figures[aim["structure"]][aim["aim"].split()[0]]
        assert again == pytest.approx(aim["value"], rel=1e-3)
    assert [it for it in dose["warnings"] if "generic" not in it] == []
    assert faults(tmp_path / chosen["file"]) == []

    require(find_chromium(), "chromium-headless-shell")
    with chromium() as browser:
        tab = Tab(browser, 60_000)
        page = tab.open((tmp_path / found["page"]).as_uri())
        expect(page.get_by_text("This implant is synthetic")).to_be_visible()
        expect(page.get_by_text("not a medical device")).to_be_visible()

        def shows(title, plan):
            expect(page.locator("#figures h2:visible")).to_have_text(title)
            expect(page.locator(".indices:visible")).to_contain_text(f"LCI {plan['lci']:+.2f}")
            expect(page.locator("tbody tr:visible").first).to_contain_text(
                f"{plan['aims'][0]['value']:.2f} %"
            )
            # The front, three planes, the histograms and the dwell times.
            expect(page.locator("svg[role=img]:visible")).to_have_count(6)
            return page.locator(".at-100:visible").first.get_attribute("d")

        page.locator("[data-plan=front-01]").click()
        first = shows("Plan 1", found["front"][0])
        shown = (tmp_path / found["front"][0]["file"]).read_bytes()
        shutil.rmtree(plans)
        page.goto("about:blank")
        page.go_back()
        expect(page.get_by_label("Show")).to_have_value("front-01")
        shows("Plan 1", found["front"][0])
        printout = Printout(page, tmp_path / "plan.pdf")
        printout.assert_tables_are_whole()
        printout.assert_legends_have_their_colours()
        with page.expect_download() as started:
            page.get_by_role("link", name="Its RTPLAN").click()
        assert started.value.path().read_bytes() == shown
        page.get_by_role("slider").press("End")
        assert shows("Smooth plan 21", found["smooth"][-1]) != first
        page.get_by_label("Show").select_option("clinical")
        shows("The file's own plan", found["clinical"])
        assert (tab.errors, tab.foreign_requests) == ([], [])


def test_a_written_plan_is_new_and_unapproved_and_does_not_name_the_patient(run, tmp_path):
    paths = write_implant(tmp_path, seconds=0, pulses=3, points=[("P", (20, 0, 0))], **APPROVED)
    flags = ("plan", *paths, "--protocol", "prostate", "--prescription", 15, "--iterations", 10)
    found = run(*flags)
    assert found["clinical"] is None
    written = [tmp_path / it["file"] for it in found["front"] + found["smooth"]]
    plans = [pydicom.dcmread(path) for path in written]
    assert len({plan.SOPInstanceUID for plan in plans}) == len(plans)
    assert {(it.ApprovalStatus, it.PlanIntent) for it in plans} == {("UNAPPROVED", "RESEARCH")}
    assert not any(b"Doe" in path.read_bytes() for path in (*written, tmp_path / found["page"]))

    dose = run("dose", written[0])
    assert (dose["pulses"], dose["prescription_gy"]) == (3, 15)
    assert dose["points"][0]["stored_gy"] == pytest.approx(dose["points"][0]["gy"], rel=1e-4)
    seconds = read_dose(InputFile.at(written[0])).plan.seconds / 3
    assert seconds == pytest.approx(seconds.round(1))
    assert seconds.sum() == pytest.approx(found["front"][0]["seconds"])

    # The control points are encoded without pydicom, which must give the same bytes for them.
    list(plans[0].iterall())
    plans[0].save_as(again := io.BytesIO())
    assert again.getvalue() == written[0].read_bytes()


def test_earlier_fractions_count_where_the_fit_carries_them(run, tmp_path):
    store_known(tmp_path / "fit", sd_mm=1.0)
    names = {"vagina_uterus": "HR-CTV", "bladder": "Bladder", "rectum": "Rectum"}
    (tmp_path / "organs").mkdir()
    for organ, name in names.items():
        mask = known().case.target[organ]
        write_image(tmp_path / f"organs/{name}.nrrd", mask.grid, mask.voxels.astype(np.uint8))
    first, second = (
        tandem_plan(tmp_path / "first.dcm", "source", 40),
        tandem_plan(tmp_path / "second.dcm"),
    )
    flags = ("--protocol", "embrace-ii", "--fit", "fit", "--earlier", first, "--fractions", 1)
    flags += ("--refined", "--iterations", 100, "--chance", 0.9)
    front = run("plan", second, "organs", *flags)["front"]
    plan, doses = front[0], ("--source-dose", first, "--target-dose", front[0]["file"])
    summed = run("accumulate", "fit", "--refined", *doses)
    totals = {it["name"]: it for it in summed["structures"]}
    for aim in plan["aims"]:
        total = totals[aim["structure"]][aim["aim"].split()[0]]
        assert aim["value"] == pytest.approx(total["accumulated_gy"], rel=0.005)
        assert aim["added_gy"] == pytest.approx(total["added_gy"], rel=0.02)
        figures, (_, sign, level, _) = (aim["value"], aim["added_gy"]), aim["aim"].split()
        holds = min(figures) > int(level) if sign == ">" else max(figures) < int(level)
        assert aim["met"] == (holds and aim["chance"] > 0.9)
        width = total["high_gy"] - total["low_gy"]
        assert aim["low"] <= aim["value"] <= aim["high"]
        assert aim["high"] - aim["low"] == pytest.approx(width, rel=0.3)
    low, high = plan["lsi_range"]
    assert low <= plan["lsi"] <= high
    assert high - low > 0.1
    sparing = [it for it in plan["aims"] if it["counted"] and "<" in it["aim"]]
    assert plan["lsi"] < min(int(it["aim"].split()[2]) - it["value"] for it in sparing) - 0.05


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("RP.dcm",), "its RTSTRUCT, or else --demo"),
        (("RP.dcm", "RS.dcm"), "give --protocol"),
        (("RP.dcm", "RS.dcm", "--protocol", "breast"), "choose embrace-ii or prostate"),
        (("RS.dcm", "RP.dcm", "--protocol", "prostate"), "give the plan first"),
        (("bare.dcm", "RS.dcm", "--protocol", "prostate"), "has no dwell positions"),
        (("--demo", "--seconds", "nan"), "--seconds"),
        (("--demo", "--iterations", 0), "--iterations must be a whole number from 1"),
        (("--demo", "--iterations", 9, "--seconds", 9), "--seconds or --iterations, not both"),
        (("--demo", "--chance", 90), "--chance must be from 0.5 to 0.99"),
        (("--demo", "--chance", 0.9), "uncertainty of earlier doses"),
        (("--demo", "--prescription", 1300), "in Gy of one fraction"),
        (("--demo", "--earlier", "RP.dcm"), "one --earlier for each fit"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(command, tmp_path, arguments, cause):
    bare = pydicom.dcmread(write_implant(tmp_path)[0])
    for channel in bare.ApplicationSetupSequence[0].ChannelSequence:
        del channel.BrachyControlPointSequence
    bare.save_as(tmp_path / "bare.dcm")
    done = command("plan", *arguments)
    assert (done.returncode, done.stderr.count("\n"), cause in done.stderr) == (2, 1, True)
    assert not (tmp_path / "phantomfit-plans").exists()


@pytest.mark.parametrize(
    ("files", "protocol", "own"),
    [
        (
            ("dose/prostate-50cc/PL001.dcm", "dose/prostate-50cc/SS001.dcm"),
            "prostate",
            (-5.4, 0.58),
        ),
        (
            ("clinical-files/cervix-oblique/RP.dcm", "clinical-files/cervix-oblique/RS.dcm"),
            "embrace-ii",
            (-12.4, 4.0),
        ),
    ],
)
def test_a_planning_systems_own_plan_is_beaten(run, shared, tmp_path, files, protocol, own):
    paths = [shared / name for name in files]
    flags = ("--protocol", protocol, "--source", shared / TABLES, "--iterations", 400)
    found = run("plan", *paths, *flags)
    assert (found["clinical"]["lci"], found["clinical"]["lsi"]) == pytest.approx(own, abs=0.15)
    assert faults(tmp_path / beating(found)[0]["file"]) == []


def test_a_plan_that_breaks_a_hard_limit_says_so_and_a_run_can_be_repeated(run, command, tmp_path):
    organs = CERVIX | {"Rectum": cylinder(9, (0, 17), 20)}
    flags = ("plan", *write_implant(tmp_path, organs), "--protocol", "embrace-ii", "--fractions", 4)
    found = run(*flags, "--iterations", 200)
    for plan in (found["clinical"], *found["front"]):
        d90, bladder, rectum = (limit["value"] for limit in plan["limits"])
        assert plan["within_limits"] == (d90 > 85 and bladder < 90 and rectum < 75)
    assert {plan["within_limits"] for plan in found["front"]} == {True, False}
    assert {"gtv", "sigmoid", "point-a"} < set(found["not_judged"])
    settings = found["provenance"]["settings"]
    assert (settings["iterations"], "seconds" in settings) == (200, False)

    again = command(*flags, "--iterations", 200, "--out", "again")
    assert "breaks a hard limit" in again.stdout
    assert "200/200 iterations of search" in again.stderr
    for plan in (found["front"][0], found["front"][-1], found["smooth"][10]):
        files = tmp_path / plan["file"], tmp_path / f"again/plans/{plan['name']}.dcm"
        first, second = (read_dose(InputFile.at(it)).plan.seconds.tolist() for it in files)
        assert first == second


def test_a_plan_keeps_point_types_shields_empty_attributes_and_if_asked_the_patient(run, tmp_path):
    paths = write_implant(tmp_path, points=[("Rectum point", (20, 0, 0))], **APPROVED)
    old = pydicom.dcmread(paths[0])
    old.DoseReferenceSequence[0].DoseReferenceType = "ORGAN_AT_RISK"
    first = old.ApplicationSetupSequence[0].ChannelSequence[0]
    first.update({"ChannelEffectiveLength": 1300, "ChannelInnerLength": None})
    first.ChannelShieldSequence = [item(ChannelShieldNumber=1, ChannelShieldID="W")]
    old.save_as(paths[0])
    found = run("plan", *paths, "--protocol", "prostate", "--iterations", 1, "--keep-patient")
    new = pydicom.dcmread(tmp_path / found["front"][0]["file"])
    assert (new.PatientName, "ReviewerName" in new) == ("Doe^Jane", False)
    assert [it.DoseReferenceType for it in new.DoseReferenceSequence] == ["ORGAN_AT_RISK", "TARGET"]
    first = new.ApplicationSetupSequence[0].ChannelSequence[0]
    assert first["ChannelInnerLength"].is_empty
    assert first["SourceApplicatorTipLength"].is_empty
    assert first.ChannelShieldSequence[0].ChannelShieldID == "W"

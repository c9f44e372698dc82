"""From a raw export to its answers in the browser, on PostgreSQL, Redis and two Celery workers.

One course is summed in the browser, and once more by the command. Every test starts from those two.
"""

import json
import re
import shutil
import zipfile
from contextlib import ExitStack, closing, contextmanager
from types import SimpleNamespace

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from playwright.sync_api import expect

from phantomfit_operations.courses import synthetic
from phantomfit_studies.access.tokens import create_token
from phantomfit_studies.states import Role
from tests.api.dashboard.conftest import watched_tab
from tests.fixtures import require
from tests.operations.courses.making import EXTERNAL, LAST, edited, linked, scan
from tests.services import Background, Redis
from tests.worker.cluster import Cluster

PATIENT = "Smith_4455667"
BUDGET, TETS = "2", "800"


@pytest.fixture(scope="module")
def service(postgres, tmp_path_factory):
    require(shutil.which("redis-server"), "redis-server")
    home, started = tmp_path_factory.mktemp("cluster"), []
    with ExitStack() as stack:

        def background(*arguments, env):
            started.append(it := Background(arguments, env, home / f"{len(started)}.log"))
            stack.callback(lambda: print(it.end(), it.log[-3000:]))
            return it

        cluster = Cluster(postgres.new_schema(), stack.enter_context(Redis()).url, background, home)
        stack.enter_context(closing(cluster.database))
        cluster.drop_privileges()
        server, _, _ = cluster.server(), cluster.worker(), cluster.worker()
        api = stack.enter_context(closing(cluster.api(server)))
        token = create_token(cluster.database, "physicist")
        yield SimpleNamespace(
            url=str(api.base_url), token=token, api=api, database=cluster.database
        )


@pytest.fixture(scope="module")
def export(tmp_path_factory):
    """An external beam and one implant, whose sigmoid has a name that says nothing."""
    folder = tmp_path_factory.mktemp("export") / PATIENT
    beam, last = scan(folder, EXTERNAL), scan(folder, LAST, {"Sigmoid": "Loop"})
    synthetic.write_external_beam(beam)
    synthetic.write_implant(last)
    synthetic.write_rigid_registration(beam, last)
    return folder


@pytest.fixture(scope="module")
def by_command(cli, export, tmp_path_factory):
    out = tmp_path_factory.mktemp("command") / "course"
    flags = "--budget", BUDGET, "--tets", TETS, "--workers", 1, "--planned-fractions", 1
    result = figures_of(
        cli("course", export, "--role", "Loop=sigmoid", *flags, "--out", out, "--json")
    )
    return SimpleNamespace(out=out, result=result)


@pytest.fixture(scope="module")
def course(browser, service, export, tmp_path_factory):
    """The completed job. Its export has a second plan too, so that the user has to decide."""
    dropped = linked(export, tmp_path_factory.mktemp("dropped") / PATIENT)
    edited(dropped / LAST.label / "RP.dcm", lambda _: None, dropped / LAST.label / "RP2.dcm")
    with contextmanager(watched_tab)(browser) as tab:
        page = tab.sign_in(service.url, service.token, "jobs")
        page.get_by_role("link", name="Sum a course").click()
        page.get_by_label("Name").fill("Cervix 7")
        tab.drop(dropped)
        expect(page.locator(".drop")).to_contain_text(f"{len([*dropped.glob('*/*')])} files")
        tab.press("Upload")
        completed(tab, service, "Check of an export")
        confirm_the_draft(tab)
        expect(tab.card("Studies").get_by_role("link")).to_have_text("Cervix 7: external")
        return completed(tab, service, "Course")


def confirm_the_draft(tab):
    page, implant = tab.page, tab.card("fraction-1")
    expect(page.get_by_role("img", name="with the contours that were found")).to_have_count(2)
    page.wait_for_function("[...document.images].every(it => it.naturalWidth > 600)")
    expect(tab.card("external").get_by_label("Fractions given")).to_have_value("25")
    expect(implant).to_contain_text("Not found: Sigmoid")
    expect(implant).to_contain_text("were they all delivered?")
    tab.check_on_a_phone()
    assert not re.search("Smith|4455667", page.content())

    implant.get_by_role("combobox", name="Sigmoid").select_option(label="Loop (45 cc)")
    page.get_by_label("Fractions in the whole course").fill("1")
    page.get_by_label("Budget").fill(BUDGET)
    page.get_by_label("Mesh elements").fill(TETS)
    tab.press("Start the course")
    expect(implant.get_by_label("Treatment").first).to_be_focused()  # The question is still open.
    implant.get_by_label("Treatment").first.select_option(label="Delivered")
    implant.get_by_label("Treatment").last.select_option(label="Not delivered")
    tab.press("Start the course")


def completed(tab, service, kind):
    """Waits until the page shows a job of this kind that has ended, and gives that job."""
    head = tab.page.locator(".page-head")
    expect(head).to_contain_text(re.compile(rf"(Completed|Failed)Job \d+ · {kind}"))
    job = service.api.get(f"/v1/jobs/{re.search(r'jobs/([0-9]+)', tab.page.url)[1]}").json()
    assert job["state"] == "completed", job["reason"]
    return job


def figures_of(run):
    assert run.stdout.startswith("{"), run.stderr
    return json.loads(run.stdout)


def test_an_export_gives_the_commands_figures_and_its_rtdose(tab, service, course, by_command):
    workers = service.api.get("/v1/workers").json()["items"]
    assert [it["kind"] for it in workers] == ["celery", "celery"]
    expected = by_command.result
    for key in ("structures", "points", "answer", "totals"):
        assert course["result"][key] == expected[key]

    page = tab.sign_in(service.url, service.token, f"jobs/{course['id']}")
    expect(tab.card("Answer")).to_contain_text(expected["answer"]["text"])
    assert {it["name"] for it in expected["structures"]} == {
        "HR-CTV",
        "Bladder",
        "Rectum",
        "Sigmoid",
    }
    for structure in expected["structures"]:
        figure = "D90" if structure["kind"] == "target" else "D2cc"
        row = tab.card("Total EQD2").get_by_role("row", name=f"{structure['name']} {figure}")
        cells = ("{accumulated_gy:.1f}", "{low_gy:.1f} to {high_gy:.1f}", "{added_gy:.1f}", "%")
        expect(row.get_by_role("cell")).to_contain_text(
            [it.format(**structure[figure]) for it in cells]
        )
    expect(row.locator(".pill.good")).to_have_text("Meets the aim")
    expect(tab.card("Scans")).to_contain_text("Good fit")
    expect(page.locator(".notice.warning")).to_contain_text("generic Ir-192")
    tab.check_on_a_phone()

    path = tab.saved("RTDOSE")
    own, other = pydicom.dcmread(path), pydicom.dcmread(by_command.out / "eqd2.dcm")
    assert (own.Modality, own.DoseGridScaling) == ("RTDOSE", other.DoseGridScaling)
    assert own.ImagePositionPatient == other.ImagePositionPatient
    assert np.array_equal(own.pixel_array, other.pixel_array)
    assert b"PF-DEMO" not in path.read_bytes()
    assert sorted(zipfile.ZipFile(tab.saved("All files")).namelist()) == sorted(course["artifacts"])


def test_a_viewer_goes_from_a_fit_to_its_scan_in_a_page_without_rights(tab, service, course):
    viewer = create_token(service.database, "visitor", projects={"default": Role.VIEWER})
    page = tab.sign_in(service.url, viewer, f"studies/{course['studies'][0]}")
    page.get_by_role("link", name="Show the scan under the contours").click()
    report = page.frame_locator("iframe")
    # The page's own script has drawn the scan.
    colours = "it => new Set(it.getContext('2d').getImageData(0, 0, it.width, it.height).data).size"
    report.locator("canvas").first.scroll_into_view_if_needed()
    assert report.locator("canvas").first.evaluate(colours) > 50
    assert report.locator("body").evaluate("() => origin") == "null"
    assert page.locator("iframe").bounding_box()["height"] > 2000
    expect(page.get_by_role("button", name="RTDOSE")).to_be_visible()
    expect(page.get_by_role("button", name=re.compile("Delete|Correct|Plan an"))).to_have_count(0)


def test_a_fit_gives_a_pair_and_the_commands_validation(
    tab, service, course, by_command, export, cli, tmp_path
):
    page = tab.sign_in(service.url, service.token, f"studies/{course['studies'][0]}")
    tab.press("Show refined fit")
    tab.press("Make a test pair")
    page.get_by_label("Folder of the scan").set_input_files(export / EXTERNAL.label)
    tab.press("Make the pair")
    assert completed(tab, service, "Test pair")["result"]["synthetic"] is False
    expect(tab.card("CT pair").get_by_role("img")).to_be_visible()
    zipfile.ZipFile(tab.saved("Download the pair")).extractall(tmp_path)

    # The registration is the true field 3 mm off, in RAS, with its voxels in a file of their own.
    truth = sitk.ReadImage(tmp_path / "truth.nii.gz")
    vectors = (sitk.GetArrayFromImage(truth) + np.array([0, 0, 3])) * [-1, -1, 1]
    (field := sitk.GetImageFromArray(vectors.astype(np.float32))).CopyInformation(truth)
    sitk.WriteImage(field, tmp_path / "field.mhd")
    plan = export / LAST.label / "RP.dcm"
    tab.press("Validate a registration")
    page.get_by_label("Registrations").set_input_files(tmp_path / "field.mhd")
    tab.check_on_a_phone()
    page.get_by_label("Files that they need").set_input_files(tmp_path / "field.raw")
    page.get_by_label("Direction").select_option(label="Target to source")
    page.get_by_label("Their vectors are RAS").check()
    page.get_by_label("Plan or dose grid").set_input_files(plan)
    page.get_by_label("95th percentile, mm").fill("3.5")
    tab.press("Validate")
    result = completed(tab, service, "Validation")["result"]

    flags = "--backward", "--ras", "--dose", plan, "--tolerance", "p95_mm=3.5", "--json"
    fit = by_command.out / "fits/external"
    expected = figures_of(
        cli("compare", tmp_path / "field.mhd", fit, "--refined", *flags, cwd=tmp_path)
    )
    for key in ("organs", "surroundings", "tolerances", "passed", "convention", "refined"):
        assert result[key] == expected[key]
    assert expected["organs"]["bladder"]["dose_mean_gy"] > 0.01
    dice = min(it["dice"] for it in expected["organs"].values())
    expect(tab.card("Validation").get_by_role("cell")).to_have_text(
        ["Pass" if expected["passed"] else "Fail", "3.00", "3.00", "3.00", f"{dice:.3f}"]
    )
    expect(page.frame_locator("iframe").locator("main")).to_contain_text("≤ 3.50 mm")
    assert "Registration validation" in tab.saved("Save the page").read_text(encoding="utf-8")


def test_a_course_is_corrected_and_a_plan_is_chosen_for_its_implant(tab, service, course):
    page = tab.sign_in(service.url, service.token, f"jobs/{course['id']}")
    tab.press("Correct and run again")
    completed(tab, service, "Check of an export")
    sigmoid = tab.card("fraction-1").get_by_role("combobox", name="Sigmoid")
    expect(sigmoid.locator("option:checked")).to_contain_text("Loop")
    expect(page.get_by_label("Budget")).to_have_value(BUDGET)

    # Without the beam's own dose, the plan needs no fit.
    tab.card("external").get_by_label("Treatment").select_option(label="Not delivered")
    page.get_by_label("Uniform external beam").fill("50/25")
    tab.press("Plan an implant")
    dialog = page.get_by_role("dialog")
    expect(dialog.locator("option:checked")).to_have_text("fraction-1: RP2.dcm, not delivered")
    dialog.get_by_label("Search time").fill("0.5")
    tab.press("Find plans")
    result = completed(tab, service, "Plans")["result"]
    assert "Loop" in {it["structure"] for it in result["front"][0]["aims"]}

    plans = page.frame_locator("iframe")
    expect(plans.locator("main")).to_contain_text("external beam of 50 Gy in 25 fractions")
    expect(plans.locator("main")).to_contain_text("fraction-1 (plan fraction-3")
    plans.locator("#plan").select_option("front-01")
    with page.expect_download() as download:
        plans.get_by_role("link", name="Its RTPLAN").click()
    stored = service.api.get(f"/v1/jobs/{page.url.rpartition('/')[2]}/artifacts/plans/front-01.dcm")
    assert download.value.path().read_bytes() == stored.content


def test_a_failed_dose_says_why_and_a_sound_one_shows_its_page(tab, service, export):
    page = tab.sign_in(service.url, service.token)

    def calculate(dose):
        tab.go("jobs/new?kind=dose").get_by_label("Plan or dose grid").set_input_files(dose)
        page.get_by_label("Structures").set_input_files(export / LAST.label / "RS.dcm")
        tab.press("Calculate")

    calculate(export / EXTERNAL.label / "RD.dcm")
    expect(page.locator(".notice.error")).to_contain_text(re.compile("The job failed.*frame"))
    calculate(export / LAST.label / "RP.dcm")
    structures = completed(tab, service, "Dose")["result"]["structures"]
    d90 = next(it["D90"] for it in structures if it["name"] == "HR-CTV")
    row = page.frame_locator("iframe").get_by_role("row", name="HR-CTV").first
    expect(row).to_contain_text(f"{d90:.2f}")

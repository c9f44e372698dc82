"""Submitting, cancelling and deleting jobs, on a server that has no worker to run them."""

import re

import pytest
from playwright.sync_api import expect
from sqlalchemy import update

from phantomfit_studies.access.projects import create_project
from phantomfit_studies.access.tokens import create_token
from phantomfit_studies.life_cycle.jobs import control, queries
from phantomfit_studies.life_cycle.jobs.retention import expire_job
from phantomfit_studies.states import Role
from phantomfit_studies.storage.job_files import UPLOAD, stored_sizes
from phantomfit_studies.storage.tables import JobRow, ProjectRow
from tests.api.serving import zipped
from tests.dose.files import write_source
from tests.phantom.known import tandem_plan


@pytest.fixture(scope="module")
def token(site):
    """It owns two projects, of which one keeps a job's files for a week."""
    projects = dict.fromkeys(("monthly", "weekly"), Role.OWNER)
    for name in projects:
        create_project(site.database, name, {})
    with site.database.write() as session:
        session.execute(update(ProjectRow).filter_by(name="weekly").values(keep_days=7))
    yield create_token(site.database, "uploader", projects=projects)
    for job in queries.list_jobs(site.database, projects):
        control.delete_job(site.database, job.id)


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    return tandem_plan(tmp_path_factory.mktemp("plan") / "RP.dcm", "source")


def submitted(tab, site):
    expect(tab.card("Progress")).to_be_visible()
    return queries.get_job(site.database, int(tab.page.url.rpartition("/")[2]))


def test_a_zip_gets_the_sources_tables_and_is_kept_by_the_stated_rule(
    tab, site, token, plan, tmp_path
):
    page = tab.sign_in(site.url, token, "jobs/new?kind=course")
    rule = page.locator(".notice").filter(has_text="are removed before anything is stored")
    expect(rule).to_contain_text("“monthly” deletes the scans, doses and results 30 days after")
    page.get_by_label("Project").select_option("weekly")
    expect(rule).to_contain_text("“weekly” deletes the scans, doses and results 7 days after")
    tab.press("Upload")
    expect(page.locator(".notice.error")).to_have_text("Choose a zip or a folder first.")

    (tmp_path / "export.zip").write_bytes(zipped({"RP.dcm": plan.read_bytes(), "a.pdf": b"%PDF"}))
    tables = sorted(write_source(tmp_path / "source").iterdir())
    tab.drop(tmp_path / "export.zip")
    expect(page.locator(".drop")).to_contain_text("export.zip")
    page.get_by_label("The source's tables").set_input_files(tables)
    tab.press("Upload")
    job = submitted(tab, site)
    assert (job.operation, job.project) == ("draft", "weekly")
    names = {"RP.dcm", *(f"source_tables/{it.name}" for it in tables)}
    assert set(stored_sizes(site.database, job.id, UPLOAD)) == names
    expect(page.get_by_text("Not stored: 1 file of a kind")).to_be_visible()

    with site.database.write() as session:
        earlier = job.created_at - 8 * 86400
        session.execute(update(JobRow).filter_by(id=job.id).values(uploaded_at=earlier))
    expire_job(site.database, job.id)
    page.reload()
    expect(page.get_by_text("The files are gone.")).to_be_visible()


def test_a_cohort_gives_its_key_and_is_cancelled_and_deleted_by_name(
    tab, site, token, plan, tmp_path
):
    for patient in ("Jones", "Müller, A"):
        (tmp_path / "all" / patient).mkdir(parents=True)
        (tmp_path / "all" / patient / "RP.dcm").write_bytes(plan.read_bytes())
    page = tab.sign_in(site.url, token, "jobs/new?kind=cohort")
    page.get_by_label("Folder of the cohort").set_input_files(tmp_path / "all")
    page.get_by_label("Uniform external beam").fill("45")
    page.get_by_label("Name").fill("Spring")
    tab.allow("status of 422")
    tab.press("Start the cohort")
    expect(page.locator(".notice.error")).to_contain_text(re.compile("“Uniform external beam”"))
    page.get_by_label("Uniform external beam").fill("50/25")
    tab.press("Start the cohort")
    job = submitted(tab, site)
    assert job.options["external"] == "50/25"
    expect(tab.card("Patients").get_by_role("link")).to_have_text(["P001", "P002"])
    key = tab.saved("Save the key").read_text(encoding="utf-8").splitlines()
    assert key == ["code,export", 'P001,"./all/Jones"', 'P002,"./all/Müller, A"']

    tab.go("jobs")
    expect(page.get_by_role("row", name="Spring")).to_contain_text("courses (0 of 2)")
    tab.check_on_a_phone()
    page.get_by_role("link", name="Spring").click()
    expect(tab.card("Patients")).to_be_visible()
    tab.press("Cancel")
    expect(page.get_by_role("dialog")).to_contain_text(f"Cancel job {job.id}, “Spring”?")
    tab.press("Cancel the job")
    expect(page.get_by_text("The job was cancelled")).to_be_visible()
    expect(tab.card("Patients").locator(".pill")).to_have_text(["Cancelled", "Cancelled"])
    tab.press("Delete")
    expect(page.get_by_role("dialog")).to_contain_text(f"Delete job {job.id}, “Spring”?")
    tab.press("Delete the job")
    expect(tab.card("Jobs")).not_to_contain_text("Spring")
    assert stored_sizes(site.database, job.parts[0], UPLOAD) == {}


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ("max_upload_files", "0 files"),
        ("max_unpacked_mb", "0 MB before packing"),
        ("max_upload_mb", "0 MB"),
    ],
)
def test_an_upload_over_a_limit_is_refused_before_it_is_sent(tab, site, limit, words):
    refusal = """async limits => {
        const { uploadOf } = await import("./static/uploading.js");
        return uploadOf([["a.dcm", new Blob(["x"])]], [], limits).catch(it => it.message);
    }"""
    found = tab.open(f"{site.url}/").evaluate(refusal, {limit: 0})
    assert found == f"the upload is over the server's limit of {words}"

"""A worker that dies in mid-study stays on the study's page after the study has recovered."""

from playwright.sync_api import expect
from sqlalchemy import delete

from phantomfit_studies.life_cycle import leases
from phantomfit_studies.life_cycle.workers import register_worker
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.storage.tables import WorkerRow
from tests.api.dashboard.test_pages import open_study
from tests.services import wait_for


def test_a_lost_worker_and_its_trial_are_shown_for_good(tab, site):
    points = [{"x1": x, "x2": 0} for x in (0, 1)]
    study = site.start(problem="zdt1", dimensions=2, points=points, budget=2)
    page = open_study(tab, site, study)
    # All that the database sees of a kill: a worker takes a trial, and is never heard of again.
    register_worker(
        site.database, "node-7", kind="celery", engines=["builtin"], slots=1, lease_seconds=0.1
    )
    try:
        leases.claim(site.database, "node-7", ["builtin"], 0.1, study_id=study.id)
        wait_for(lambda: leases.expire_leases(site.database) or not site.current(study).running)
        expect(page.locator(".notice.warning").filter(has_text="node-7 was last")).to_be_visible()
        site.finish(study, lambda it: Outcome("completed", (it.number, -it.number)))
        page.reload()
        expect(page.locator(".page-head .pill")).to_have_text("Completed")
        notice = page.locator(".notice").filter(has_text="1 worker stopped answering")
        expect(notice).to_contain_text("node-7")
        expect(notice).to_contain_text("1 trial had to be started again")
        tab.press("Repeated 1")
        expect(tab.card("Trials").get_by_role("rowheader")).to_have_text(["Trial 0"])
        expect(tab.card("Trials")).to_contain_text("Started 2 times")

        open_study(tab, site, site.study).wait_for_selector(".importance table")
        expect(page.get_by_text("stopped answering")).to_have_count(0)
    finally:
        with site.database.write() as session:
            session.execute(delete(WorkerRow))

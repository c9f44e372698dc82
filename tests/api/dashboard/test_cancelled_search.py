"""A cancelled search's page offers what its verdict advises, and names no command."""

import pytest
from playwright.sync_api import expect

from phantomfit_studies.life_cycle import control
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.storage import queries
from tests.api.dashboard.site import trade_offs
from tests.api.dashboard.test_pages import open_study


def test_a_cancelled_search_can_be_refined_and_continued(tab, site):
    study = site.start(points=trade_offs(3), budget=3, seed=7, bounds={"padding_1": (5, 29)})
    unmoved = Outcome("completed", (0.4, 0.4), nodes=site.phantom.nodes)
    site.run(site.claim(study), lambda _: unmoved)
    page = open_study(tab, site, study)
    tab.press("Cancel")
    expect(page.get_by_role("dialog")).to_contain_text(f"Cancel study {study.id}")
    tab.press("Cancel the study")
    verdict = tab.card("Verdict")
    expect(verdict).to_contain_text("Refine the fit, or continue the search in a new study.")
    expect(verdict).not_to_contain_text("budget")

    tab.press("Refine")
    expect(page.get_by_role("button", name="Cancel refinements")).to_be_visible()
    assert site.claim(study).trial.refines == 0
    tab.press("Cancel refinements")

    tab.press("Continue")
    page.get_by_label("Further trials").fill("5")
    tab.press("Continue")
    expect(tab.card("Progress")).to_contain_text("1 inherited trial")
    new = queries.list_studies(site.database)[0]
    assert (new.start_from, new.budget, new.seed, new.variables) == (
        study.id,
        5,
        7,
        study.variables,
    )
    assert page.url.endswith(f"/studies/{new.id}")
    control.cancel_study(site.database, new.id)


def test_no_page_gives_terminal_advice(tab, site):
    page = tab.open(f"{site.url}/")
    expect(page.get_by_text("Ask the operator of this server for a token")).to_be_visible()
    study = site.finish(site.start(points=trade_offs(1), budget=1), lambda _: Outcome("infeasible"))
    assert "`phantomfit case check`" in study.verdict.reasons[0]
    tab.sign_in(site.url, site.token)
    for route, advice in (
        ("studies", "Ask the operator of this server to start a worker."),
        ("workers", "Ask the operator of this server to start a worker."),
        (f"studies/{study.id}", "Look at the contours under Anatomy"),
    ):
        expect(tab.go(route).locator("main")).to_contain_text(advice)
        expect(page.locator("main")).not_to_contain_text("phantomfit ")


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("dropped: choose it, or run `phantomfit study resimulate 1 2`", "dropped: choose it"),
        ("it cannot be read: run `phantomfit compare` on it to learn why", "it cannot be read"),
    ],
)
def test_a_servers_error_loses_its_command(tab, site, message, shown):
    reword = "async it => (await import('./static/wording.js')).withoutCommands(it)"
    assert tab.open(f"{site.url}/").evaluate(reword, message) == shown

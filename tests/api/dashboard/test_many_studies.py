"""Finding one's way among forty studies."""

import pytest
from playwright.sync_api import expect

from phantomfit_studies.access.projects import create_project
from phantomfit_studies.access.tokens import create_token
from phantomfit_studies.life_cycle import control
from phantomfit_studies.states import Role
from phantomfit_studies.storage import queries


@pytest.fixture(scope="module")
def token(site):
    """It sees only the project that has the forty studies. Every tenth is paused."""
    create_project(site.database, "forty", {})
    variables = [{"name": "x", "low": 0, "high": 1}]
    for n in range(40):
        name = f"patient {n:02} {'left' if n % 4 else 'right'}"
        spec = {"variables": variables, "points": [{"x": 0}], "budget": 1}
        study = site.start(name=name, project="forty", **spec)
        (control.cancel_study if n % 10 else control.pause_study)(site.database, study.id)
    yield create_token(site.database, "keeper", projects={"forty": Role.OWNER})
    for study in queries.list_studies(site.database, projects=["forty"]):
        control.delete_study(site.database, study.id)


def test_search_and_filter_survive_back_and_a_reload(tab, site, token):
    page = tab.sign_in(site.url, token)
    names = page.locator("a.name")
    expect(names).to_have_count(40)
    page.get_by_label("Search the studies").fill("RIGHT pat")
    expect(names).to_have_count(10)
    page.get_by_label("State").select_option("paused")
    found = ["patient 20 right", "patient 00 right"]
    expect(names).to_have_text(found)
    names.first.click()
    expect(tab.card("Front")).to_be_visible()
    for come_back in (page.go_back, page.reload):
        come_back()
        expect(names).to_have_text(found)
        expect(page.get_by_label("Search the studies")).to_have_value("RIGHT pat")
    page.get_by_label("Verdict").select_option("good")
    page.get_by_role("link", name="Show all studies").click()
    expect(names).to_have_count(40)


def test_back_keeps_the_place_and_delete_names_the_study(tab, site, token):
    page = tab.sign_in(site.url, token, "studies?state=cancelled")
    expect(page.locator("a.name")).to_have_count(36)
    link = page.get_by_role("link", name="patient 07 left")
    link.scroll_into_view_if_needed()
    place = page.evaluate("scrollY")
    assert place > 500
    link.click()
    expect(tab.card("Front")).to_be_visible()
    assert page.evaluate("scrollY") == 0
    page.go_back()
    expect(link).to_be_in_viewport()
    assert page.evaluate("scrollY") == place

    link.click()
    tab.allow("status of 404")  # a poll may cross the deletion
    tab.press("Delete")
    number = page.url.rpartition("/")[2]
    expect(page.get_by_role("dialog")).to_contain_text(f"Delete study {number}, “patient 07 left”?")
    tab.press("Delete the study")
    expect(page.locator("a.name")).to_have_count(35)

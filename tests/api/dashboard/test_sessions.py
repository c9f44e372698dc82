"""Signing out, revoked tokens and changed roles, with several tabs of one browser."""

from playwright.sync_api import expect

from phantomfit_studies.access.tokens import create_token, revoke_tokens, set_role
from phantomfit_studies.states import Role

STORED = "[...Object.values(localStorage), ...Object.values(sessionStorage)]"


def type_token(page, token, *, kept=False):
    page.get_by_label("Token").fill(token)
    page.get_by_label("Keep me signed in").set_checked(kept)
    page.get_by_role("button", name="Sign in").click()
    expect(page.get_by_role("button", name="Sign out")).to_be_visible()


def test_signing_out_ends_every_tab_and_forgets_their_addresses(tab, site):
    route = f"studies/{site.study.id}"
    typed = tab.open(f"{site.url}/#/{route}")
    type_token(typed, site.token)
    away = tab.second_page("projects")
    type_token(away, site.token)
    away.goto("about:blank")  # Its token stays in its own storage, and it hears of nothing.
    kept = tab.second_page("cases")
    type_token(kept, site.token, kept=True)
    typed.get_by_role("button", name="Delete").click()

    kept.get_by_role("button", name="Sign out").click()
    expect(typed.get_by_text("You signed out in another tab.")).to_be_visible()
    expect(typed.get_by_role("dialog")).to_have_count(0)
    away.go_back()
    for page in (kept, typed, away):
        expect(page.get_by_role("heading", name="Sign in")).to_be_visible()
        assert page.url == f"{site.url}/#/studies"
        assert site.token not in page.evaluate(STORED)

    type_token(typed, create_token(site.database, "next person"))
    typed.reload()
    expect(typed.get_by_role("heading", name="Studies", exact=True)).to_be_visible()


def test_a_revoked_token_in_an_old_tab_or_link_leaves_the_kept_one(tab, site):
    tab.allow("status of 401")
    old, new = (create_token(site.database, name) for name in ("old one", "new one"))
    page = tab.sign_in(site.url, old, "projects")
    expect(tab.card("Projects")).to_be_visible()
    second = tab.second_page("projects")
    second.goto(f"{site.url}/#token={new}")
    expect(second.locator(".caller")).to_contain_text("new one")

    revoke_tokens(site.database, "old one")
    tab.go("workers")
    expect(page.get_by_text("it now uses the one kept on this computer")).to_be_visible()
    expect(page.locator(".caller")).to_contain_text("new one")

    page.goto(f"{site.url}/#token={old}")
    expect(page.get_by_text("The link does not sign you in")).to_be_visible()
    expect(page.locator(".caller")).to_contain_text("new one")
    assert page.evaluate(STORED) == [new]


def test_an_open_page_follows_a_change_of_role(tab, site):
    token = create_token(site.database, "promoted", projects={"default": Role.VIEWER})
    page = tab.sign_in(site.url, token, f"studies/{site.study.id}")
    expect(tab.card("Front")).to_be_visible()
    expect(page.get_by_text("Read-only")).to_be_visible()
    set_role(site.database, "promoted", "default", Role.OWNER)
    expect(page.get_by_role("button", name="Delete")).to_be_visible()
    expect(page.get_by_text("Your role has changed.")).to_be_visible()
    expect(page.get_by_text("Read-only")).to_have_count(0)

    # A page that does not poll finds out when it is opened.
    set_role(site.database, "promoted", "default", Role.VIEWER)
    tab.go(f"cases/{site.case.id}")
    expect(tab.card("Anatomy")).to_be_visible()
    expect(page.get_by_text("Read-only")).to_be_visible()
    expect(page.get_by_role("button", name="Start study")).to_have_count(0)

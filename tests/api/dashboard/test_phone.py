"""Every page on a screen that is 375 pixels wide."""

from playwright.sync_api import expect


def test_sign_out_and_every_column_are_on_the_screen(tab, site):
    tab.page.set_viewport_size({"width": 375, "height": 667})
    page = tab.sign_in(site.url, site.token)
    held, *_, other = site.front(site.study)
    for route, part in {
        "cases": "table",
        f"cases/{site.case.id}": ".view",
        "jobs/new?kind=cohort": "text=Start the cohort",
        "jobs/new?kind=plan": "text=Find plans",
        "projects": ".audit",
        "studies": ".filters",
        f"studies/{site.study.id}?trial={other}&compare={held}": ".importance table",
    }.items():
        tab.go(route).wait_for_selector(part)
        tab.check_on_a_phone()
        expect(page.get_by_role("button", name="Sign out")).to_be_in_viewport(ratio=1)

    # A figure that has left its column still has the column's title, and the table still sorts.
    tab.card("Trials").get_by_role("button", name="Bladder Dice").click()
    best = tab.card("Trials").locator("tbody tr").first
    expect(best.get_by_role("rowheader")).to_contain_text(f"Trial {other}")
    title = "it => getComputedStyle(it, '::before').content"
    assert best.locator("td.figure").first.evaluate(title) == '"Bladder Dice"'

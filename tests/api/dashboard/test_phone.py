"""Every page on a screen that is 375 pixels wide."""

from playwright.sync_api import expect

OFF_SCREEN = """[...document.querySelectorAll("a, button, select, tbody :is(th, td), .card")]
    .filter(it => it.checkVisibility())
    .filter(it => {
        const { left, right } = it.getBoundingClientRect();
        const box = (it.parentElement.closest(".scrolls, .card") ?? document.body)
            .getBoundingClientRect();
        return left < box.left - 1 || right > Math.min(box.right, innerWidth) + 1;
    })
    .map(it => it.outerHTML.slice(0, 120))"""


def test_sign_out_and_every_column_are_on_the_screen(tab, site):
    tab.page.set_viewport_size({"width": 375, "height": 667})
    page = tab.sign_in(site.url, site.token)
    held, *_, other = site.front(site.study)
    for route, part in {
        "cases": "table",
        f"cases/{site.case.id}": ".view",
        "projects": ".audit",
        "studies": ".filters",
        f"studies/{site.study.id}?trial={other}&compare={held}": ".importance table",
    }.items():
        tab.go(route).wait_for_selector(part)
        page.evaluate("document.querySelectorAll('details').forEach(it => it.open = true)")
        tab.frame()
        expect(page.get_by_role("button", name="Sign out")).to_be_in_viewport(ratio=1)
        assert page.evaluate(OFF_SCREEN) == [], route
        assert page.evaluate("document.documentElement.scrollWidth") == 375, route

    # A figure that has left its column still has the column's title, and the table still sorts.
    tab.card("Trials").get_by_role("button", name="Bladder Dice").click()
    best = tab.card("Trials").locator("tbody tr").first
    expect(best.get_by_role("rowheader")).to_contain_text(f"Trial {other}")
    title = "it => getComputedStyle(it, '::before').content"
    assert best.locator("td.figure").first.evaluate(title) == '"Bladder Dice"'

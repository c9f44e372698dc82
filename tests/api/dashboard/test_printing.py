"""A study's report on paper."""

import re

import numpy as np
from playwright.sync_api import expect

from phantomfit_reports.study.report import report_html
from tests.printing import Printout

SCORES = [(1.0, 1.0), (3.0, 8.5), (5.5, 2.5), (9.0, 6.5), (7.0, 9.0)]
"""The first is the whole front, so the others are drawn on the canvas alone."""


def scale(ticks, coordinate):
    """Give the function from a value to its place on the sheet, as the printed ticks have it."""
    assert len(ticks) > 2
    return np.poly1d(np.polyfit([float(it.text) for it in ticks], list(map(coordinate, ticks)), 1))


def test_printed_points_lie_where_the_printed_axes_say(tab, site, tmp_path):
    points = np.divide(SCORES, 10).tolist()
    study = site.finish_own(lambda x, y: (10 * x, 10 * y), points, objectives=["across", "upward"])
    (tmp_path / "report.html").write_text(report_html(site.database, study.id), encoding="utf-8")
    tab.page.set_viewport_size({"width": 1900, "height": 1000})
    page = tab.open((tmp_path / "report.html").as_uri())
    tab.card("Front").get_by_text("All", exact=True).click()
    expect(page.locator(".plot[data-drawn=true]")).to_have_count(4)
    tab.frame()
    on_screen = page.locator(".plot").evaluate_all("all => all.map(it => it.clientWidth)")

    printout = Printout(page, tmp_path / "report.pdf")
    printout.assert_tables_are_whole()
    across, upward = (
        min((it for it in printout.words if it.text == name), key=lambda it: (it.sheet, it.top))
        for name in ("across", "upward")
    )
    numbers = [it for it in printout.words if it.sheet == 1 and re.fullmatch(r"[\d.]+", it.text)]
    below = [it for it in numbers if 0 < across.y - it.y < 20]
    reach = below[0].top - upward.y
    beside = [it for it in numbers if 0 < it.x - upward.x < 30 and abs(it.y - upward.y) < reach]
    x_of, y_of = scale(below, lambda it: it.x), scale(beside, lambda it: it.y)
    for score in SCORES:
        x, y = x_of(score[0]), y_of(score[1])
        # Paper and grid lines are lighter than this.
        assert printout.pixels(1, x - 1, y - 1, x + 1, y + 1).mean() < 215, score

    # A word that a canvas has painted over would still be in the PDF's text.
    for word in printout.words:
        if word.text in ("across", "upward", "Evaluations", "Running"):
            assert printout.pixels(*word[1:]).min() < 150, word
    assert page.locator(".plot").evaluate_all("all => all.map(it => it.clientWidth)") == on_screen

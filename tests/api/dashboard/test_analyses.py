"""Stopping an analysis, and what its figures say once they no longer hold."""

import numpy as np
import pytest
from playwright.sync_api import expect

from phantomfit.client import Client
from phantomfit_studies.analyses.alternative_fits import start_alternative_fits
from phantomfit_studies.analyses.findings import AlternativeFitsSpec, SmoothFrontSpec
from phantomfit_studies.analyses.smooth_front import get_smooth_front, start_smooth_front
from tests.api.dashboard.site import outcome_of
from tests.api.dashboard.test_pages import open_study
from tests.services import wait_for


def line(x, y):
    """Every point with y = 0 is on the front, and all of those are equally good."""
    return x + y, 1 - x + y


@pytest.fixture
def study(site):
    return site.finish_own(line, [(x, y) for x in np.linspace(0, 1, 4) for y in (0, 0.5)])


@pytest.mark.parametrize(
    ("start", "stop"),
    [("Smooth", "Stop smoothing"), ("Find alternative fits", "Stop finding alternatives")],
)
def test_stopping_an_analysis_leaves_the_study_completed(tab, site, study, start, stop):
    page = open_study(tab, site, study)
    tab.press(start)
    tab.press("Start")
    site.run(wait_for(lambda: site.claim(study)), outcome_of(line))
    expect(page.get_by_role("button", name=stop)).to_be_visible()
    expect(page.get_by_role("button", name="Cancel", exact=True)).to_have_count(0)
    tab.press(stop)
    tab.press("Stop")
    expect(page.locator(".page-head .pill")).to_have_text("Completed")
    expect(page.get_by_text("Stopped: 1 of at most 50 simulations.")).to_be_visible()
    expect(page.get_by_role("button", name="Extend")).to_be_visible()
    assert site.current(study).completed == 9


def test_the_client_and_the_command_stop_an_analysis_too(site, study, cli):
    start_smooth_front(site.database, study.id, SmoothFrontSpec())
    with Client(site.url, site.token) as client:
        assert client.stop_analysis(study.id).state == "completed"
    start_alternative_fits(site.database, study.id, AlternativeFitsSpec())
    flags = "--analysis", "--url", site.url
    run = cli("study", "cancel", study.id, *flags, env={"PHANTOMFIT_TOKEN": site.token})
    assert "is completed" in run.stdout, run.stderr


def test_alternatives_are_out_of_date_after_an_extension_until_searched_again(tab, site, study):
    start_alternative_fits(site.database, study.id, AlternativeFitsSpec(simulations=0))
    page, card = open_study(tab, site, study), tab.card("Alternative fits")
    expect(card).to_contain_text("4 trials are within")
    expect(card).not_to_contain_text("Out of date.")
    tab.press("Extend")
    page.get_by_label("Further trials").fill("2")
    tab.press("Extend")
    expect(page.get_by_role("dialog")).to_have_count(0)
    site.finish(study, outcome_of(line))
    expect(card).to_contain_text("Out of date. These figures leave out 2 trials")
    start_alternative_fits(site.database, study.id, AlternativeFitsSpec(simulations=0))
    expect(card).not_to_contain_text("Out of date.")


def test_a_straight_curve_has_a_smoothness_of_one(tab, site, study):
    start_smooth_front(site.database, study.id, SmoothFrontSpec(simulations=4))
    site.finish(study, outcome_of(line))
    panel = open_study(tab, site, study).locator(".smoothing")
    expect(panel).to_contain_text("Smoothness 1.00, from 1.00, over 4 of 4 points.")


def test_only_a_beaten_point_is_called_so_and_two_points_have_no_smoothness(tab, site):
    # No trial lies on y = 0, where the curve will run, so each of its points is simulated anew.
    study = site.finish_own(line, [(x, y) for x in np.linspace(0, 1, 4) for y in (0.1, 0.5)])
    start_smooth_front(site.database, study.id, SmoothFrontSpec(simulations=4))
    points = wait_for(lambda: get_smooth_front(site.database, study.id).points)
    assert {it.source for it in points} == {"predicted"}
    # The third is unbeaten, but out of order from either end. Only the last is beaten.
    scores = [(0.1, 0.8), (0.7, 0.1), (0.4, 0.4), (0.9, 0.9)]
    by_x = {it.parameters["x"]: own for it, own in zip(points, scores, strict=True)}
    site.finish(study, outcome_of(lambda x, _: by_x[x]))
    page = open_study(tab, site, study)
    panel, remarks = page.locator(".smoothing"), []
    expect(panel).to_contain_text("only 2 of 4 points, too few to measure smoothness")
    for position in (1, 2, 3, 0):
        page.get_by_label("Position on the smoothed front").fill(str(position))
        remarks += panel.locator(".pill.beaten").all_inner_texts()
    assert sorted(remarks) == ["A better point exists", "Off the curve's front"]

"""The pages in real Chromium, against one real server."""

import re

import httpx
import numpy as np
import pytest
from playwright.sync_api import expect
from sqlalchemy import text

from phantomfit_reports.study.report import report_html
from phantomfit_studies.access.projects import create_project
from phantomfit_studies.access.tokens import create_token, revoke_tokens
from phantomfit_studies.analyses.alternative_fits import get_alternative_fits
from phantomfit_studies.analyses.smooth_front import get_smooth_front
from phantomfit_studies.life_cycle import control
from phantomfit_studies.life_cycle.workers import DISK_FULL, register_worker
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.states import Role
from phantomfit_studies.storage import queries
from phantomfit_studies.storage.changes import locked
from phantomfit_studies.storage.summaries.samples import shown_trials
from tests.api.dashboard.site import trade_offs
from tests.api.serving import zipped
from tests.services import wait_for

MARKUP = "<img src=x onerror=alert(1)></script><b>bold</b>"


def open_study(tab, site, study=None, query=""):
    page = tab.sign_in(site.url, site.token, f"studies/{(study or site.study).id}{query}")
    expect(tab.card("Front")).to_be_visible()
    return page


def tab_to(page, target):
    for _ in range(80):
        page.keyboard.press("Tab")
        if target.evaluate("it => it === document.activeElement"):
            return
    pytest.fail(f"the Tab key never reaches {target}")


def test_the_keyboard_alone_signs_in_steps_slices_turns_and_chooses(tab, site):
    page = tab.open(f"{site.url}/#/studies/{site.study.id}")
    expect(page.get_by_label("Token")).to_be_focused()
    page.keyboard.type(site.token)
    page.keyboard.press("Enter")
    expect(page.locator(".view")).to_have_count(4)

    front = site.front(site.study)
    assert len(front) >= 3
    for _ in front:
        page.keyboard.press("ArrowLeft")
    first = tab.shows(front[0])
    for number in front[1:]:
        page.keyboard.press("ArrowRight")
        last = tab.shows(number)
    assert first != last

    tab_to(page, page.get_by_label("Axial slice position"))
    for _ in range(5):
        page.keyboard.press("ArrowLeft")
    sliced = tab.shows(front[-1])
    assert sliced[0] != last[0]
    tab_to(page, page.get_by_label("3D view"))
    page.keyboard.press("ArrowLeft")
    turned = tab.shows(front[-1])
    assert (turned[:3], turned[3] != sliced[3]) == (sliced[:3], True)

    tab_to(page, page.get_by_role("button", name="Choose"))
    page.keyboard.press("Enter")
    page.keyboard.type("best at the trigone")
    page.keyboard.press("Tab")
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.get_by_text(f"Trial {front[-1]} is the chosen fit.")).to_be_visible()
    expect(page.get_by_role("button", name="Choose")).to_be_focused()
    study = site.current(site.study)
    assert (study.chosen_trial, study.chosen_note) == (front[-1], "best at the trigone")
    tab.press("Clear")
    tab.press("Clear")
    wait_for(lambda: site.current(site.study).chosen_trial is None)


def test_two_trials_are_compared_and_the_address_keeps_them(tab, site):
    held, *_, other = site.front(site.study)
    page = open_study(tab, site, query=f"?trial={held}")
    tab.shows(held)
    tab.press("Compare")
    tab.click_trial(other)
    expect(page).to_have_url(re.compile(rf"trial={other}&compare={held}$"))
    page.reload()
    expect(tab.card("Anatomy")).to_contain_text(f"Trial {other} and trial {held} over the target")
    a, b = (
        1 - queries.get_trial(site.database, site.study.id, n).objectives[0] for n in (other, held)
    )
    rows = tab.card("Selected trial").get_by_role("row")
    expect(rows.filter(has_text="Bladder Dice").get_by_role("cell")).to_have_text(
        [f"{a:.3f}", f"{b:.3f}", f"{a - b:+.3f}"]
    )
    distances = rows.filter(has_text="HD95").first.get_by_role("cell")
    expect(distances).to_have_text([re.compile(r"\d\.\d")] * 3)
    both = tab.pictures()
    tab.press("Stop comparing")
    assert tab.shows(other)[:3] != both[:3]


def test_slices_put_the_anatomy_where_their_letters_say(tab, site):
    page = tab.sign_in(site.url, site.token, f"cases/{site.case.id}")
    expect(page.locator(".view")).to_have_count(4)
    # A dot that lies to the patient's left, behind and above the middle of a box.
    found = page.evaluate("""async () => {
        const { sliceView } = await import("./static/anatomy/slice.js");
        const { PLANES } = await import("./static/anatomy/geometry.js");
        const vertices = [[1,0,0], [-1,0,0], [0,1,0], [0,-1,0], [0,0,1], [0,0,-1]].flat().map(it => 30 + 9 * it);
        const triangles = [0,2,4, 2,1,4, 1,3,4, 3,0,4, 2,0,5, 1,2,5, 3,1,5, 0,3,5];
        const layers = [{role: "fitted", organ: "vagina_uterus", surface: {vertices, triangles}}];
        const scene = {low: [-50,-50,-50], high: [50,50,50], middle: [0,0,0], cursor: [30,30,30], applicator: [], layers};
        const views = PLANES.map(plane => sliceView(plane, scene).element);
        document.querySelector(".views").replaceChildren(...views);
        for (let i = 0; i < 3; i++) await new Promise(requestAnimationFrame);
        return views.map(view => {
            const canvas = view.querySelector("canvas");
            const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
            const pixel = data.findIndex((red, i) => i % 4 === 0 && red > data[i + 2] + 100) / 4;
            const sides = [pixel % canvas.width > canvas.width / 2 ? "right" : "left",
                           pixel / canvas.width > canvas.height / 2 ? "bottom" : "top"];
            return pixel > 0 && sides.map(side => view.querySelector(`.edge.${side}`).textContent + side).join();
        });
    }""")  # noqa: E501
    assert found == ["Lright,Pbottom", "Pright,Stop", "Lright,Stop"]


def test_the_outlines_of_the_target_hold_its_voxels(tab, site):
    page = tab.sign_in(site.url, site.token)
    for organ, mask in site.phantom.target.items():
        *middle, z = np.median(mask.points(), axis=0)
        plane = np.mgrid[-80:80:0.25, -80:80:0.25, :1].reshape(3, -1).T + np.r_[middle, z]
        inside = plane[mask.contains(plane), :2]
        outlines = page.evaluate(
            """async ([id, organ, z]) => {
                const { get } = await import("./static/server.js");
                const { PLANES, outlines } = await import("./static/anatomy/geometry.js");
                const { organs } = await get(`/cases/${id}/anatomy`);
                return outlines(organs[organ].target, PLANES[0], z);
            }""",
            [site.case.id, organ, float(z)],
        )
        (line,) = map(np.array, outlines)
        area = abs(np.linalg.det(np.stack([line, np.roll(line, 1, axis=0)], axis=1)).sum()) / 2
        assert area == pytest.approx(len(inside) * 0.25**2, rel=0.04)
        assert line.min(axis=0) == pytest.approx(inside.min(axis=0), abs=1.5)


def test_a_study_is_paused_resumed_extended_cancelled_and_deleted(tab, site):
    page = tab.sign_in(site.url, site.token, f"cases/{site.case.id}")
    page.get_by_label("Budget").fill("30")
    page.get_by_text("Parameter ranges").click()
    page.get_by_label("Bladder filling, from").fill("250")
    page.get_by_label("Bladder filling, to").fill("200")
    tab.allow("status of 422")
    tab.press("Start study")
    expect(page.get_by_role("alert").filter(has_text="runs backwards")).to_be_visible()
    page.get_by_label("Bladder filling, to").fill("250")
    tab.press("Start study")
    state = page.locator(".page-head .pill")
    expect(state).to_have_text("Running")
    study = queries.list_studies(site.database)[0]
    ranges = {it.name: (it.low, it.high) for it in study.variables}
    assert (study.budget, study.refine, ranges["bladder_filling"]) == (30, True, (250, 250))

    tab.press("Pause")
    expect(state).to_have_text("Paused")
    assert site.current(study).state == "paused"
    tab.press("Resume")
    expect(state).to_have_text("Running")
    tab.press("Extend")
    page.get_by_label("Further trials").fill("12")
    tab.press("Extend")
    expect(tab.card("Progress")).to_contain_text("0 of 42")

    site.run(wait_for(lambda: site.claim(study)))
    expect(tab.card("Progress")).to_contain_text("1 of 42")
    tab.press("Cancel")
    tab.press("Cancel the study")
    expect(state).to_have_text("Cancelled")
    tab.allow("status of 404")  # a poll may cross the deletion
    tab.press("Delete")
    tab.press("Delete the study")
    expect(tab.card("Studies")).to_be_visible()
    tab.go(f"studies/{study.id}")
    expect(page.get_by_text(f"There is no study {study.id}.")).to_be_visible()


def test_markup_stays_text_and_the_policy_stops_scripts(tab, other_tab, site, tmp_path):
    variables = [{"name": "constructor", "low": 0, "high": 1, "unit": MARKUP}]
    study = site.start(
        name=MARKUP, variables=variables, points=[{"constructor": x} for x in (0, 1)], budget=2
    )
    site.finish(
        study,
        lambda it: (
            Outcome("infeasible", reason=MARKUP) if it.number else Outcome("completed", (1, 2))
        ),
    )
    control.choose_trial(site.database, study.id, 0, MARKUP)
    page = tab.sign_in(site.url, create_token(site.database, MARKUP))
    page.get_by_role("link", name=MARKUP).click()
    expect(page.locator(".caller")).to_contain_text(MARKUP)
    (tmp_path / "report.html").write_text(report_html(site.database, study.id), encoding="utf-8")
    other_tab.open((tmp_path / "report.html").as_uri())

    for it in (tab, other_tab):
        for place in ("h1", ".note", ".trial", ".trials"):
            expect(it.page.locator(place)).to_contain_text(MARKUP)
        assert it.page.title().startswith(MARKUP)
        assert it.page.locator("img, b").count() == 0
        assert it.errors == []
        it.allow("Trusted", "Content Security Policy")
        for attempt in ("document.body.innerHTML = '<b>'", "await fetch('data:,nothing')"):
            assert it.page.evaluate(
                f"async () => {{ try {{ {attempt} }} catch {{ return true }} }}"
            )


def test_infeasible_and_failed_trials_give_their_reasons(tab, site):
    study = site.start(points=trade_offs(4), budget=4)

    def outcome(trial):
        if trial.number == 3:
            return Outcome("failed", reason="the disk is full")
        return Outcome("infeasible", reason=f"elements inverted: {trial.number + 7} in the bladder")

    site.finish(study, outcome)
    page = open_study(tab, site, study)
    expect(page.locator(".notice.warning")).to_contain_text(re.compile("is infeasible.*inverted"))
    expect(tab.card("Front")).to_contain_text("No trial has completed.")
    expect(tab.card("Anatomy")).to_contain_text("before fitting")
    tab.press("Infeasible 3")
    expect(page.get_by_label("Commonest reasons").get_by_role("listitem")).to_have_text(
        [re.compile("3 ×.*inverted")]
    )
    tab.press("Failed 1")
    tab.press("Trial 3")
    expect(tab.card("Selected trial")).to_contain_text("The disk is full")
    expect(tab.card("Anatomy")).to_contain_text("Trial 3 has no shape")
    expect(page.get_by_role("group", name="Downloads")).to_be_hidden()


def test_a_bad_upload_is_explained_and_can_be_tried_again(tab, site):
    tab.allow("status of 422")
    page = tab.sign_in(site.url, site.token, "cases")
    for content, cause in ((b"not a zip", "zip"), (zipped({"notes.txt": b""}), "no case.toml")):
        file = {"name": "case.zip", "mimeType": "application/zip", "buffer": content}
        page.get_by_label("Zip of the case").set_input_files(file)
        tab.press("Upload")
        expect(tab.card("Upload a case").get_by_role("alert")).to_contain_text(cause)


def test_a_revoked_token_leads_to_sign_in_and_back(tab, site):
    tab.allow("status of 401")
    page = tab.sign_in(site.url, create_token(site.database, "leaver"), f"studies/{site.study.id}")
    expect(page.locator(".view")).to_have_count(4)
    revoke_tokens(site.database, "leaver")
    expect(page.get_by_text("Signed out.")).to_be_visible()
    assert page.locator(".study").count() == 0
    assert page.evaluate("localStorage.length + sessionStorage.length") == 0

    page.get_by_label("Token").fill("wrong é")
    tab.press("Sign in")
    expect(page.locator("form")).to_contain_text("This token is unknown")
    page.get_by_label("Token").fill(create_token(site.database, "reader", "read"))
    tab.press("Sign in")
    expect(page.get_by_role("button", name="Displacement field")).to_be_visible()
    assert page.get_by_role("button", name=re.compile("Choose|Extend|Delete|Smooth")).count() == 0


@pytest.mark.parametrize("objectives", [["loss"], ["a", "b", "c"]])
def test_any_number_of_objectives_gives_the_servers_front(tab, site, objectives):
    random = np.random.default_rng(len(objectives))
    study = site.start(
        variables=[{"name": "x", "low": -1e9, "high": 1e9}],
        objectives=objectives,
        points=[{"x": x} for x in range(25)],
        budget=25,
    )
    # Few distinct values, so that there are ties.
    site.finish(
        study, lambda _: Outcome("completed", random.integers(4, size=len(objectives)) * 1e-7)
    )
    page = open_study(tab, site, study)
    wait_for(lambda: tab.front() == sorted(site.front(study)))
    expect(page.locator(".plot[data-drawn=true]")).to_have_count(4)


def test_choices_and_constraints_are_shown_by_name(tab, site):
    variables = [
        {"name": "stiffness", "low": 1e-3, "high": 1e3, "log": True},
        {"name": "cells", "low": 1000, "high": 20_000, "integer": True},
        {"name": "solver", "choices": ["direct", "multigrid", "iterative"]},
    ]
    first = {"stiffness": 1, "cells": 12_345, "solver": "multigrid"}
    study = site.start(variables=variables, constraints=["strain"], points=[first], budget=31)

    def outcome(trial):
        stiffness, cells, solver = trial.parameters.values()
        misfit = np.log10(stiffness) ** 2 + 5000 / cells + solver / 4
        return Outcome("completed", (misfit, cells / (1 + solver), cells / 1000 - 10))

    site.finish(study, outcome)
    page = open_study(tab, site, study, "?trial=0")
    for shown in ("multigrid", "12345", "strain is 2.345", "at most 0"):
        expect(page.locator(".trial")).to_contain_text(shown)
    for choice in variables[2]["choices"]:
        expect(page.locator(".parallel")).to_contain_text(choice)


def test_every_page_fits_both_widths(tab, site):
    page = tab.sign_in(site.url, site.token)
    held, *_, other = site.front(site.study)
    ready = {
        "cases": ".upload",
        f"cases/{site.case.id}": ".view",
        "workers": ".empty",
        "projects": ".audit",
        "studies": "table",
        f"studies/{site.study.id}?trial={other}&compare={held}": ".importance table",
    }
    overflowing = """[document.documentElement, ...document.querySelectorAll(".card, .scrolls")]
        .filter(it => it.scrollWidth > it.clientWidth + 1).map(it => it.outerHTML.slice(0, 200))"""
    for route, part in ready.items():
        tab.go(route).wait_for_selector(part)
        for width in (1280, 768):
            page.set_viewport_size({"width": width, "height": 900})
            tab.frame()
            assert page.evaluate(overflowing) == [], (route, width)


def test_a_poll_with_nothing_new_is_one_request_of_under_a_kilobyte(tab, site):
    page = open_study(tab, site)
    page.wait_for_selector(".importance table")
    expect(page.get_by_role("row").filter(has_text="HD95").first).to_contain_text(
        re.compile(r"\d\.\d")
    )
    page.wait_for_selector(".view")
    for _ in range(2):
        request = page.wait_for_event("request")
    for _ in range(2):
        request = page.wait_for_event("request")
        assert (request.url, request.response().status) == (
            f"{site.url}/v1/studies/{site.study.id}",
            304,
        )
        assert sum(request.sizes().values()) < 1000


def test_the_report_shows_the_same_with_no_server(tab, other_tab, site, tmp_path):
    first, *_, last = site.front(site.study)
    page = open_study(tab, site)
    shares = page.locator(".importance table").inner_text()
    with page.expect_download() as download:
        tab.press("Report")
    download.value.save_as(tmp_path / "report.html")

    report = other_tab.open((tmp_path / "report.html").as_uri())
    expect(report.locator(".plot[data-drawn=true]")).to_have_count(4)
    assert other_tab.front() == sorted(site.front(site.study))
    assert report.locator(".importance table").inner_text() == shares
    other_tab.click_trial(first)
    before = other_tab.shows(first)
    other_tab.click_trial(last)
    assert all(old != new for old, new in zip(before, other_tab.shows(last), strict=True))
    expect(report.get_by_text("cc, target")).to_have_count(2)
    assert report.get_by_role("button", name=re.compile("Choose|Extend|Delete")).count() == 0


def test_the_smoothed_front_marks_predictions_until_they_are_simulated(
    tab, other_tab, site, tmp_path
):
    study = site.finish(site.start(start_from=site.study.id, points=trade_offs(25)[-1:], budget=1))
    page = open_study(tab, site, study)
    tab.press("Smooth")
    page.get_by_label("Simulations, at most").fill("8")
    tab.press("Start")
    slider, panel = page.get_by_label("Position on the smoothed front"), page.locator(".smoothing")
    slider.fill("3")
    expect(panel.locator(".pill")).to_have_text("Predicted")
    expect(tab.card("Selected trial")).to_contain_text("Not simulated.")
    expect(tab.card("Anatomy")).to_contain_text("This point is a prediction.")
    expect(page.locator(".viewer .key:is(.fitted, .source)")).to_have_count(0)
    assert page.get_by_role("button", name=re.compile("Choose|Displacement")).count() == 0

    site.finish(study)
    points = get_smooth_front(site.database, study.id).points
    counted = f"{sum(it.on_front for it in points)} of {len(points)} points"
    expect(panel).to_contain_text(counted)
    ends = {points[0].trial, points[-1].trial}
    expect(page.locator(".plot .predicted")).to_have_count(0)
    pictures = []
    for key in ("Home", "End"):
        slider.press(key)
        expect(panel.locator(".pill").first).to_have_text("Simulated")
        number = int(page.locator(".selection strong").inner_text().split()[1])
        ends.remove(number)
        pictures.append(tab.shows(number))
    assert pictures[0] != pictures[1]

    tab.press("Find alternative fits")
    page.get_by_label("Simulations, at most").fill("4")
    tab.press("Start")
    expect(page.locator(".page-head .pill")).to_have_text("Running")
    site.finish(study)
    found = get_alternative_fits(site.database, study.id)
    (tmp_path / "report.html").write_text(report_html(site.database, study.id), encoding="utf-8")
    other_tab.open((tmp_path / "report.html").as_uri())
    for it in (tab, other_tab):
        card = it.card("Alternative fits")
        expect(card).to_contain_text(found.summary)
        expect(card.get_by_role("rowheader", name=re.compile("^Fit"))).to_have_count(
            len(found.fits)
        )
        card.get_by_role("button", name=f"Trial {found.fits[-1].best.trial}").click()
        it.shows(found.fits[-1].best.trial)
        expect(it.page.locator(".smoothing")).to_contain_text(counted)


def test_a_member_of_two_projects_sees_them_and_is_offered_only_what_it_may_do(tab, site):
    create_project(site.database, "lab", {"trials": 500})
    roles = {"default": Role.MEMBER, "lab": Role.OWNER}
    token = create_token(site.database, "ann", projects=roles)
    page = tab.sign_in(site.url, token, f"studies/{site.study.id}")
    expect(page.get_by_role("button", name="Extend")).to_be_visible()
    expect(page.get_by_role("button", name="Delete")).to_have_count(0)
    expect(tab.go("cases").get_by_label("Project")).to_contain_text("lab")
    tab.go("projects")
    expect(tab.card("Projects")).to_contain_text("0 of 500")
    expect(tab.card("Audit log")).to_contain_text("(ann) as owner")
    expect(tab.card("Audit log")).not_to_contain_text("default")


def test_a_large_study_is_sampled_and_says_so_and_still_finds_any_trial(tab, site):
    study = site.start(problem="zdt1", dimensions=2, budget=10_001, points=[{"x1": 0, "x2": 0}])
    copies = """
        WITH RECURSIVE each(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM each WHERE n < 10000)
        INSERT INTO trials (study_id, number, revision, origin, parameters, point_digest, state,
                            objectives, attempts, queued_at, errors, lost_leases)
        SELECT study_id, n, 10 + n, origin, parameters, n, 'completed',
               json_array(n % 7, 7 - n % 7 + n / 7), 1, queued_at, 0, 0
        FROM trials, each WHERE study_id = :id"""
    with locked(site.database, study.id) as locked_study:
        locked_study.session.execute(text(copies), {"id": study.id})
        locked_study.study.completed, locked_study.study.revision = 10_000, 10_010
    shown = {it.number for it in shown_trials(site.database, site.current(study))}
    left_out = min(set(range(10_000)) - shown)
    page = open_study(tab, site, study, f"?trial={left_out}")
    expect(page.get_by_text(f"This page shows {len(shown) + 1:,} of 10,001")).to_be_visible()
    expect(page.locator(".card.trial")).to_contain_text(f"Trial {left_out}")
    assert tab.front() == [1, 2, 3, 4, 5, 6, 7]
    site.run(site.claim(study), lambda _: Outcome("completed", [-1, -1]))
    wait_for(lambda: tab.front() == [0], "the new front")
    tab.go("workers").wait_for_selector(".empty")
    control.delete_study(site.database, study.id)


def test_a_full_disk_and_a_worker_that_is_set_aside_are_shown(tab, site):
    register_worker(site.database, "old", kind="celery", engines=["x"], slots=1, lease_seconds=600)
    with site.database.write() as session:
        session.execute(text("UPDATE workers SET release = '0.0.1'"))
    page = tab.sign_in(site.url, site.token, "workers")
    expect(tab.card("Workers")).to_contain_text(re.compile("Set aside.*runs phantomfit 0.0.1"))
    expect(tab.card("Workers")).to_contain_text(re.compile("Takes no jobs.*before there were jobs"))
    with site.database.write() as session:
        session.execute(text("UPDATE workers SET trouble = :text"), {"text": DISK_FULL})
    httpx.get(f"{site.url}/readyz", trust_env=False)  # which looks at once
    expect(page.locator(".outage")).to_contain_text("disk is full")
    with site.database.write() as session:
        session.execute(text("DELETE FROM workers"))
    wait_for(lambda: httpx.get(f"{site.url}/readyz", trust_env=False).is_success)
    expect(page.locator(".outage")).to_be_empty()

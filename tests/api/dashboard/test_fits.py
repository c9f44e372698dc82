"""A case as clinics draw it, in real Chromium: its organs, refinements and verdict."""

import re

import numpy as np
import pytest
import SimpleITK as sitk
from playwright.sync_api import expect

from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_anatomy.synthetic import write_clinical_case
from phantomfit_reports.study.report import report_html
from phantomfit_studies.analyses.refinements import get_refinement
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.storage import queries
from phantomfit_studies.storage.cases import add_case, load_phantom
from tests.api.dashboard.test_pages import open_study
from tests.services import wait_for

GREEN = "rgb(220, 243, 234)"


@pytest.fixture(scope="module")
def case_id(site, tmp_path_factory):
    path = write_clinical_case(tmp_path_factory.mktemp("clinical"), tets=800, bowel=True)
    return add_case(site.database, read_case(path), "as a clinic draws it").id


@pytest.fixture(scope="module")
def study(site, case_id):
    return site.finish(site.start(case_id=case_id, budget=3))


def cells(tab, name):
    return tab.card("Selected trial").get_by_role("row").filter(has_text=name).get_by_role("cell")


def test_every_organ_is_drawn_and_scored_as_the_table_has_it(tab, site, study):
    page = open_study(tab, site, study)
    trial = queries.get_trial(site.database, study.id, study.verdict.trial)
    pictures = tab.shows(trial.number)
    expect(tab.card("Anatomy")).to_contain_text("The phantom has an HR-CTV.")
    dice = dict(zip(study.objectives, 1 - np.array(trial.objectives), strict=True))
    for name, organ in ORGAN_TABLE.items():
        score = (dice | trial.other_dice)[name]
        title = "HR-CTV" if name == "vagina_uterus" else organ.title
        expect(cells(tab, f"{title} Dice")).to_have_text([f"{score:.3f}"])
        key = page.locator(".viewer label").filter(has_text=title).locator(".key")
        rgb = tuple(bytes.fromhex(organ.colour_on_dark[1:]))
        expect(key).to_have_css("background-color", f"rgb{rgb}")
        page.get_by_role("checkbox", name=title).uncheck()
        assert pictures != (pictures := tab.pictures())
    before = load_phantom(site.database, study.case_id).source_dice[:2]
    expect(tab.card("Progress")).to_contain_text(f"from {np.mean(before):.3f}")


def test_an_hr_ctv_is_called_that_throughout_its_study_and_not_beyond(tab, site, study):
    page = open_study(tab, site, study)
    tab.shows(study.verdict.trial)
    for card in ("Front", "Trials", "Selected trial", "Parallel coordinates"):
        expect(tab.card(card)).to_contain_text("HR-CTV")
    expect(tab.card("Selected trial")).to_contain_text("HR-CTV elasticity")
    expect(page.locator("main")).not_to_contain_text(re.compile("vagina", re.IGNORECASE))
    open_study(tab, site, site.study)
    expect(tab.card("Trials")).to_contain_text("Vagina-uterus Dice")


def test_a_refined_fits_uncertainty_is_said_and_drawn(tab, site, case_id):
    study = site.finish(site.start(case_id=case_id, budget=2, refine=True))
    page = open_study(tab, site, study)
    expect(tab.card("Verdict")).to_contain_text("One more landmark would help most at")
    card = tab.card("Uncertainty")
    expect(card).to_contain_text(re.compile(r"Bowel: \d+\.\d mm on average"))
    colours = "it => new Set(it.getContext('2d').getImageData(0, 0, it.width, it.height).data).size"
    assert card.locator("canvas").evaluate(colours) > 100
    page.goto(f"{page.url.partition('?')[0]}?trial={1 - study.verdict.trial}")
    expect(card).to_be_hidden()


def test_log_and_idle_parameters_and_groups_of_axes(tab, site, study):
    page = open_study(tab, site, study, "?trial=1")
    expect(tab.card("Selected trial")).to_contain_text(re.compile("Not searched.*Eccentricity"))
    expect(cells(tab, "Eccentricity")).to_have_count(0)
    (variable,) = (it for it in study.variables if it.name == "bladder_elasticity")
    value = queries.get_trial(site.database, study.id, 1).parameters[variable.name]
    left = cells(tab, "Bladder elasticity").locator("i").evaluate("it => parseFloat(it.style.left)")
    share = np.log(value / variable.low) / np.log(variable.high / variable.low)
    assert left == pytest.approx(100 * share, abs=0.01)

    page.set_viewport_size({"width": 768, "height": 900})
    tab.frame()
    axes = 0
    for group in page.get_by_role("group", name="Parameters shown").get_by_role("button").all():
        group.click()
        tab.frame()
        axes += page.locator(".parallel line.axis").count() - 2
    assert axes == sum(not it.fixed for it in study.variables) > 12


def test_a_refinement_is_started_followed_shown_and_downloaded(
    tab, other_tab, site, study, tmp_path
):
    page, number = open_study(tab, site, study), study.verdict.trial
    plain = tab.shows(number)
    panel = page.get_by_role("group", name="Refinement")
    tab.press("Refine")
    expect(panel).to_contain_text("Waiting for a worker.")
    tab.press("Cancel refinements")
    tab.press("Refine again")
    lease = wait_for(lambda: site.claim(study))
    expect(panel).to_contain_text("Running on bench.")
    site.run(lease)
    expect(panel).to_contain_text("Done in")
    tab.press("Show refined fit")
    expect(page).to_have_url(re.compile("refined=1$"))
    expect(tab.card("Anatomy")).to_contain_text(f"Refined trial {number} over the target")
    assert all(old != new for old, new in zip(plain, tab.pictures(), strict=True))

    refinement = get_refinement(site.database, study.id, number)
    with page.expect_download() as download:
        tab.press("Deformed masks")
    name = f"study-{study.id}-trial-{number}-refined-masks.nii.gz"
    assert download.value.suggested_filename == name
    download.value.save_as(tmp_path / name)
    image = sitk.ReadImage(tmp_path / name)
    bladder_cc = (sitk.GetArrayFromImage(image) == 1).sum() * np.prod(image.GetSpacing()) / 1000

    (tmp_path / "report.html").write_text(report_html(site.database, study.id), encoding="utf-8")
    other_tab.open((tmp_path / "report.html").as_uri())
    other_tab.press("Show refined fit")
    expect(other_tab.page.locator(".downloads code")).to_contain_text(f"{number} --refined")
    for it in (tab, other_tab):
        expect(it.card("Anatomy")).to_contain_text(f"Refined trial {number} over the target")
        expect(it.card("Verdict")).to_contain_text(f"trial {number} and its refinement")
        expect(cells(it, "Bladder Dice").last).to_have_text(f"{1 - refinement.objectives[0]:.3f}")
        volume = cells(it, "cc, target").nth(1)
        expect(volume).to_have_text(re.compile(r"\d"))
        assert float(volume.inner_text()) == pytest.approx(bladder_cc, rel=0.005)
        it.page.get_by_role("group", name="Shape drawn").get_by_text("Trial").click()
        it.shows(number)
    assert tab.pictures() == plain


def test_a_poor_fit_is_no_green_completed(tab, site, case_id):
    nodes = load_phantom(site.database, case_id).nodes + 15
    study = site.start(case_id=case_id, name="far off", budget=1)
    verdict = site.finish(study, lambda _: Outcome("completed", (0.6, 0.7), nodes=nodes)).verdict
    assert verdict.level == "poor"
    page = tab.sign_in(site.url, site.token)
    row = page.get_by_role("row").filter(has_text="far off")
    expect(row.locator(".pill")).to_have_text(["Completed", "Poor fit"])
    expect(row.locator(".pill").first).not_to_have_css("background-color", GREEN)
    row.get_by_role("link").click()
    expect(tab.card("Verdict").get_by_role("heading")).to_have_text("Poor fit")
    assert any("(`phantomfit refine`)" in it for it in verdict.reasons)
    expect(tab.card("Verdict").get_by_role("listitem")).to_have_text(
        [it.replace(" (`phantomfit refine`)", "") for it in verdict.reasons]
    )
    expect(page.locator(".page-head .pill")).not_to_have_css("background-color", GREEN)

    other = site.start(variables=[{"name": "x", "low": 0, "high": 1}], budget=1)
    site.finish(other, lambda _: Outcome("completed", (1, 2)))
    tab.go(f"studies/{other.id}")
    expect(page.locator(".page-head .pill")).to_have_css("background-color", GREEN)
    expect(tab.card("Verdict")).to_have_count(0)

"""Validating a registration through the client, and in real Chromium."""

import numpy as np
import pytest
from playwright.sync_api import expect

from phantomfit import ApiError, Client
from phantomfit_anatomy.grid import move_points
from phantomfit_anatomy.writers.csv_text import csv_text
from phantomfit_anatomy.writers.images import write_image
from phantomfit_studies.access.tokens import create_token
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.states import Role
from phantomfit_studies.storage.cases import add_case
from tests.dose.files import write_source
from tests.phantom.known import TO_SOURCE, known, tandem_plan


@pytest.fixture(scope="module")
def study(site):
    fit = known()
    case_id = add_case(site.database, fit.case, "known", fit.phantom).id
    details = {"dice": dict.fromkeys(fit.phantom.organs[2:], 0.9)}
    outcome = Outcome("completed", (0.05, 0.05), details=details, nodes=fit.nodes)
    return site.finish(site.start(case_id=case_id, budget=1), lambda _: outcome)


@pytest.fixture(scope="module")
def fields(tmp_path_factory):
    """The true field, and one 3 mm off whose voxels are in a file of their own."""
    folder, field = tmp_path_factory.mktemp("fields"), known().field
    write_image(folder / "true.nrrd", field.grid, field.vectors)
    write_image(folder / "off.mhd", field.grid, field.vectors + np.float32([0, 0, 3]))
    assert (folder / "true.nrrd").stat().st_size > 2**21  # The limit of other requests.
    return folder


def test_the_client_sends_registrations_with_all_that_goes_with_them(site, study, fields, tmp_path):
    points = known().nodes[:5]
    heading = [f"{scan}_{axis}" for scan in ("target", "source") for axis in "xyz"]
    rows = [[*a, *b] for a, b in zip(points, move_points(points, TO_SOURCE), strict=True)]
    (tmp_path / "points.csv").write_text(csv_text(heading, rows))
    with Client(site.url, site.token) as client:
        found = client.validate(
            study.id,
            0,
            fields / "off.mhd",
            companions=fields.glob("off.*raw"),
            dose=tandem_plan(tmp_path / "RP.dcm", "source"),
            dose_side="source",
            source=write_source(tmp_path / "source"),
            landmarks=tmp_path / "points.csv",
            tolerances={"p95_mm": 3.5, "dice": 0.5},
            forward=False,
        )
        (result,) = found.registrations
        assert result.organs["bladder"]["mean_mm"] == pytest.approx(3)
        assert result.organs["bladder"]["dose_mean_gy"] > 0.01
        assert (found.passed, result.landmarks["all"]["count"]) == (True, 5)
        assert not any("generic" in warning for warning in found.warnings)
        with pytest.raises(ApiError, match=r"^off\.z?raw: no such file"):
            client.validate(study.id, 0, fields / "off.mhd")
        with pytest.raises(ApiError, match="has not been refined"):
            client.validate(study.id, 0, fields / "true.nrrd", refined=True)


def test_the_dashboard_gives_a_viewer_the_report(tab, other_tab, site, study, fields, tmp_path):
    viewer = create_token(site.database, "visitor", projects={"default": Role.VIEWER})
    page = tab.sign_in(site.url, viewer, f"studies/{study.id}")
    tab.press("Validate a registration")
    page.get_by_label("Registrations").set_input_files([fields / "true.nrrd", fields / "off.mhd"])
    page.get_by_label("Files that they need").set_input_files([*fields.glob("off.*raw")])
    tab.press("Validate")
    rows = page.get_by_role("group", name="Validation").get_by_role("row")
    expect(rows.nth(1).get_by_role("cell")).to_have_text(["Pass", "0.00", "0.00", "0.00", "1.000"])
    expect(rows.nth(2).get_by_role("cell")).to_contain_text(["Fail", "3.00", "3.00", "3.00"])
    with page.expect_download() as download:
        tab.press("Validation report")
    download.value.save_as(path := tmp_path / download.value.suggested_filename)

    with Client(site.url, site.token) as client:
        entries = list(client.audit(study_id=study.id))
    sent = [it for it in entries if it.who == "visitor" and it.what.startswith("POST")]
    assert [(it.action, it.status) for it in sent] == [("export", 200)]

    report = other_tab.open(path.as_uri())
    expect(report.get_by_text("Research software, not a medical device")).to_be_visible()
    expect(report.get_by_text("Fails: 95th percentile (bladder")).to_be_visible()
    widths = report.get_by_role("img").evaluate_all("all => all.map(it => it.naturalWidth)")
    assert len(widths) == 4
    assert min(widths) > 1000

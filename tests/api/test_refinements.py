"""Refinements and verdicts through the routes, and in the report."""

import base64
import gzip
import json
import re
from dataclasses import replace

import numpy as np

from phantomfit_phantom.model.parameters import PARAMETERS, PELVIS, PLACEMENT
from phantomfit_reports.study.report import report_html
from phantomfit_studies.storage.cases import add_case
from tests.api.driving import ok, own_study, refused
from tests.phantom.test_finer_mesh import with_finer
from tests.studies.driving import claim, report
from tests.studies.fits import clinical, scored, start_fit


def test_the_catalog_and_a_case_tell_what_is_new(api, embedded):
    catalog = ok(api.get("/v1/catalog"))
    assert catalog["parameters"] == [it._asdict() for it in PARAMETERS]
    assert catalog["placement"] == [it._asdict() for it in PLACEMENT + PELVIS]
    study, phantom = ok(api.get(f"/v1/studies/{start_fit(embedded).id}")), clinical()[1]
    assert study["variables"][0] == study["variables"][0] | {"low": 0.001, "high": 15, "log": True}
    case = ok(api.get(f"/v1/cases/{study['case_id']}"))
    assert (case["organs"], case["part"]) == (list(phantom.organs), phantom.part)


def test_a_refinement_is_started_polled_and_read(api, embedded):
    study = start_fit(embedded, refine=False)
    path = f"/v1/studies/{study.id}"
    own = f"{path}/trials/0/refinement"
    refused(api.post(own), 409, "trial 0 is queued")
    report(embedded, claim(embedded), scored(0.5))
    report(embedded, claim(embedded), scored(0.25))
    assert ok(api.get(f"{path}/trials/0"))["other_dice"] == {"rectum": 0.5, "sigmoid": 0.5}
    refused(api.get(f"{own}/metrics"), 404, "has not been refined")
    tag = {"If-None-Match": api.get(f"{path}/refinements").headers["ETag"]}
    assert api.get(f"{path}/refinements", headers=tag).status_code == 304

    queued = ok(api.post(own), 202)
    assert (queued["trial"], queued["state"], queued["dice"]) == (0, "queued", None)
    assert ok(api.get(f"{path}/refinements", headers=tag))["items"] == [queued]
    for part in ("anatomy", "metrics", "exports/field"):
        refused(api.get(f"{own}/{part}"), 409, "is queued")
    outcome = scored(0.75)
    report(embedded, claim(embedded), replace(outcome, nodes=outcome.nodes + 2))
    assert ok(api.get(own))["dice"] == dict.fromkeys(clinical()[1].organs, 0.75)
    before, after = (ok(api.get(f"{it}/anatomy"))["vertices"] for it in (f"{path}/trials/0", own))
    assert np.allclose(np.subtract(after["bladder"], before["bladder"]), 2, atol=0.11)

    assert ok(api.get(path))["verdict"] is None
    verdict = ok(api.get(f"{path}/verdict"))
    assert (verdict["trial"], verdict["refined"]) == (0, True)
    assert ok(api.get("/v1/studies"))["items"][0]["verdict"] == verdict
    refused(api.get(f"{own_study(api)}/verdict"), 409, "not of a case")

    packed = re.search(r'id="data"[^>]*>([^<]*)', report_html(embedded, study.id))[1]
    data = json.loads(gzip.decompress(base64.b64decode(packed)))
    assert data["study"]["verdict"] == verdict
    for address in (
        f"{path}/refinements",
        f"{path}/verdict",
        own,
        f"{own}/anatomy",
        f"{own}/metrics",
    ):
        assert data["answers"][address.removeprefix("/v1")] == ok(api.get(address))


def test_a_refinement_on_a_finer_mesh_is_shown_on_the_cases_and_exported(api, embedded):
    case, phantom = with_finer()
    case_id = add_case(embedded, case, "finer", phantom).id
    study = start_fit(embedded, case_id=case_id, budget=1, refine=False)
    trial = f"/v1/studies/{study.id}/trials/0"
    report(embedded, claim(embedded), scored(0.5))
    ok(api.post(f"{trial}/refinement"), 202)
    report(embedded, claim(embedded), replace(scored(0.75), nodes=phantom.finer.nodes + 2))
    before, after = (ok(api.get(f"{trial}{it}/anatomy"))["vertices"] for it in ("", "/refinement"))
    assert np.allclose(np.subtract(after["rectum"], before["rectum"]), 2, atol=0.11)
    assert ok(api.get(f"{trial}/refinement/metrics"))["organs"].keys() == set(phantom.organs)
    mesh = api.get(f"{trial}/refinement/exports/mesh").text
    assert f'NumberOfCells="{len(phantom.finer.tets)}"' in mesh
    assert ok(api.get(f"/v1/studies/{study.id}/verdict"))["refined"]

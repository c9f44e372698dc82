from contextlib import closing

import numpy as np
import pytest

from phantomfit_anatomy.case.file import read_case
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_reports import STATIC
from phantomfit_reports.study.bundle import bundle
from phantomfit_studies.life_cycle import control, leases
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.search_space.spec import StudySpec
from phantomfit_studies.settings import folder_url
from phantomfit_studies.storage import cases
from phantomfit_studies.storage.schema import open_database
from tests.api.dashboard.site import trade_offs
from tests.api.serving import api_client


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    with closing(open_database(folder_url(tmp_path_factory.mktemp("routes")))) as database:
        yield database


@pytest.fixture(scope="module")
def client(database):
    with api_client(database) as client:
        yield client


def study_of(database, outcomes, **spec):
    study = control.create_study(database, StudySpec(**spec))
    for outcome in outcomes:
        lease = leases.claim(database, "w", [study.engine], 600, study_id=study.id)
        leases.report(database, lease.trial.id, lease.token, outcome(lease.trial.parameters))
    return f"/v1/studies/{study.id}"


def test_a_trials_vertices_fit_the_cases_triangles(database, client, case_folder):
    case_id = cases.add_case(database, read_case(case_folder / "case.toml"), "case").id
    phantom = cases.load_phantom(database, case_id)
    outcomes = [
        lambda _: Outcome("completed", (0.1, 0.2), nodes=1.1 * phantom.nodes),
        lambda _: Outcome("completed", (0.2, 0.1)),
        lambda _: Outcome("infeasible", reason="diverged"),
    ]
    path = study_of(database, outcomes, case_id=case_id, points=trade_offs(3))
    case = client.get(f"/v1/cases/{case_id}/anatomy").json()
    plain = client.get(f"/v1/cases/{case_id}/anatomy", headers={"Accept-Encoding": "identity"})
    assert ("content-encoding" not in plain.headers, plain.json()) == (True, case)
    for organ, vertices in client.get(f"{path}/trials/0/anatomy").json()["vertices"].items():
        triangles = np.reshape(case["organs"][organ]["source"]["triangles"], (-1, 3))
        enclosed = np.linalg.det(np.reshape(vertices, (-1, 3))[triangles]).sum() / 6
        meshed = tetrahedra.volumes(phantom.nodes, phantom.organ_tets(organ)).sum()
        assert enclosed == pytest.approx(1.1**3 * meshed, rel=0.005)

    refusals = {1: (409, "no deformed"), 2: (409, "infeasible"), 3: (404, "no trial 3")}
    for number, (status, cause) in refusals.items():
        answer = client.get(f"{path}/trials/{number}/anatomy")
        assert (answer.status_code, cause in answer.json()["detail"]) == (status, True)


def test_importance_names_the_parameter_of_each_objective(database, client):
    points = [dict(zip("ab", row, strict=True)) for row in np.random.default_rng(0).random((30, 2))]
    spec = {
        "variables": [{"name": name, "low": 0, "high": 1} for name in "abc"],
        "fixed": {"c": 0.5},
        "points": points,
    }
    assert client.get(f"{study_of(database, [], **spec)}/importance").json()["objectives"] == {}
    path = study_of(database, 30 * [lambda x: Outcome("completed", (x["b"], x["a"] ** 2))], **spec)
    found = client.get(f"{path}/importance").json()["objectives"]
    assert found["f1"]["shares"] == pytest.approx({"a": 0, "b": 1}, abs=0.01)
    assert found["f2"]["shares"] == pytest.approx({"a": 1, "b": 0}, abs=0.01)
    assert client.get(f"{path}/trials/0/anatomy").status_code == 409


def test_the_page_needs_no_token_and_carries_its_policy(client):
    for path in ("/", "/static/index.html", "/static/main.js"):
        answer = client.get(path, headers={"Authorization": ""})
        assert answer.status_code == 200
        assert "default-src 'none'; script-src 'self';" in answer.headers["content-security-policy"]
    assert client.get("/static/%2e%2e/report.py").status_code == 404


def test_the_frame_for_a_jobs_page_has_no_origin_and_reaches_no_host(client):
    for path in ("/static/frame.html", "/static//frame.html"):
        policy = client.get(path).headers["content-security-policy"]
        assert policy.startswith("sandbox allow-scripts allow-downloads; default-src 'none';")


def test_the_page_links_every_style_sheet_in_the_reports_order():
    page = (STATIC / "index.html").read_text(encoding="utf-8")
    places = [page.index(f"styles/{it.name}") for it in sorted((STATIC / "styles").iterdir())]
    assert places == sorted(places)


@pytest.mark.parametrize(
    "line", ['import * as all from "./a.js";', "export default 1;", '"</script>"']
)
def test_the_bundler_refuses_what_it_would_break(tmp_path, line):
    (tmp_path / "entry.js").write_text(line)
    with pytest.raises(ValueError, match=r"entry\.js"):
        bundle(tmp_path / "entry.js")

"""Smoothing and alternative fits through the real life cycle, on functions made for the purpose."""

from contextlib import closing

import numpy as np
import pytest

from phantomfit_optimizer.analyses.smoothing import Smoothing
from phantomfit_optimizer.indicators import hypervolume
from phantomfit_studies.analyses.alternative_fits import (
    get_alternative_fits,
    start_alternative_fits,
)
from phantomfit_studies.analyses.findings import AlternativeFitsSpec, SmoothFrontSpec
from phantomfit_studies.analyses.rounds import stop_analysis
from phantomfit_studies.analyses.smooth_front import get_smooth_front, start_smooth_front
from phantomfit_studies.errors import ConflictError
from phantomfit_studies.life_cycle import control, leases, proposer
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.search_space.spec import StudySpec
from phantomfit_studies.settings import folder_url
from phantomfit_studies.storage.queries import get_study, list_trials
from phantomfit_studies.storage.schema import open_database
from tests.api.serving import api_client
from tests.studies.driving import propose, sound


@pytest.fixture
def embedded(tmp_path):
    with closing(open_database(folder_url(tmp_path))) as opened:
        yield opened


def drain(database, study, function):
    while lease := leases.claim(database, "w", ["external"], 600, study_id=study.id):
        f = function(np.array(list(lease.trial.parameters.values())))
        outcome = Outcome("infeasible") if f is None else Outcome("completed", f)
        leases.report(database, lease.trial.id, lease.token, outcome)


def finish(database, study, function):
    drain(database, study, function)
    while propose(database, study):
        drain(database, study, function)
    return sound(database, study)


def finished_study(database, function, *, variables=3, budget=50, points=None, **spec):
    names = [f"x{index}" for index in range(variables)]
    if points is not None:
        budget, spec["points"] = len(points), [dict(zip(names, it, strict=True)) for it in points]
    boxes = [{"name": name, "low": -1, "high": 1} for name in names]
    study = control.create_study(database, StudySpec(variables=boxes, budget=budget, **spec))
    return finish(database, study, function)


def bowls(*centres):
    """Two objectives that trade off a little, around whichever centre is nearest."""

    def function(x):
        offset = min((x - centre for centre in centres), key=np.linalg.norm)
        return [offset @ offset + 0.05 * offset[0], offset @ offset - 0.05 * offset[0]]

    return function


def arch(x):
    """The Pareto set is a parabola."""
    off = (x[1] - 0.3 * x[0] ** 2) ** 2 + x[2] ** 2
    return [(x[0] + 0.8) ** 2 + 4 * off, (x[0] - 0.8) ** 2 + 4 * off]


def ring(x):
    """One valley, bent so far that a straight line between its ends crosses a hill."""
    return [(np.hypot(x[0], x[1]) - 0.7) ** 2] * 2


def alternatives(database, study, function, **spec):
    start_alternative_fits(database, study.id, AlternativeFitsSpec(**spec))
    after = finish(database, study, function)
    report = get_alternative_fits(database, study.id)
    assert (report.state, after.state) == ("completed", "completed")
    assert (
        after.budget == study.budget + report.simulations <= study.budget + report.most_simulations
    )
    return report


def test_a_smooth_front_is_simulated_and_keeps_the_hypervolume(database):
    study = finished_study(database, arch)
    assert get_smooth_front(database, study.id).state == "not_started"
    start_smooth_front(database, study.id, SmoothFrontSpec())
    propose(database, study)
    assert {it.source for it in get_smooth_front(database, study.id).points} == {"predicted"}
    drain(database, study, arch)
    halfway = get_smooth_front(database, study.id)
    assert halfway.state == "running"
    assert [it.source for it in halfway.points[:3]] == ["simulated", "predicted", "simulated"]

    after, report = finish(database, study, arch), get_smooth_front(database, study.id)
    assert (after.state, report.state) == ("completed", "completed")
    assert 20 <= report.simulations == after.budget - study.budget <= 50
    trials = list_trials(database, study.id)
    for point in report.points:
        trial = trials[point.trial]
        assert (point.source, trial.origin) == ("simulated", "smooth-front")
        assert (point.parameters, point.objectives) == (trial.parameters, trial.objectives)
    before = hypervolume(np.array([it.objectives for it in trials[:50]]), report.reference_point)
    kept = np.array([it.objectives for it in report.points if it.on_front])
    assert hypervolume(kept, report.reference_point) / before == report.hypervolume_kept > 0.99
    assert report.smoothness > max(0.99, report.smoothness_before)
    middle = report.points[10].parameters["x1"]
    assert (
        middle < min(report.points[0].parameters["x1"], report.points[-1].parameters["x1"]) - 0.05
    )


def test_infeasible_points_of_a_curve_are_marked_and_not_counted(embedded):
    study = finished_study(embedded, arch, budget=40)
    start_smooth_front(embedded, study.id, SmoothFrontSpec(simulations=7))
    finish(embedded, study, lambda x: None if x[0] > 0 else arch(x))
    report = get_smooth_front(embedded, study.id)
    assert (report.state, report.simulations, len(report.points)) == ("completed", 7, 7)
    for point in report.points:
        lost = point.parameters["x0"] > 0
        assert (
            (point.source == "infeasible") == lost == (point.objectives is None) != point.on_front
        )
    assert report.hypervolume_kept < 0.99


def test_two_equally_good_fits_are_both_reported_and_one_alone(embedded):
    centres = np.array([(0.5, 0.4, -0.3), (-0.5, -0.3, 0.4)])
    for count in (1, 2):
        function = bowls(*centres[:count])
        report = alternatives(embedded, finished_study(embedded, function), function)
        found = np.array([list(fit.best.parameters.values()) for fit in report.fits])
        assert len(found) == count
        assert np.linalg.norm(found[:, None] - centres[:count], axis=2).min(axis=0).max() < 0.2
        assert any(test.hill for test in report.tests) == (count == 2)
        assert (report.ranges["x0"].share > 0.4) == (count == 2)
        assert report.spread is None


def test_a_worse_valley_is_no_alternative(embedded):
    def function(x):
        return np.minimum(bowls(np.full(3, 0.5))(x), np.add(bowls(np.full(3, -0.5))(x), 0.2))

    study = finished_study(embedded, function, budget=30)
    assert len(alternatives(embedded, study, function).fits) == 1
    study = get_study(embedded, study.id)
    assert len(alternatives(embedded, study, function, tolerance=0.25, simulations=20).fits) == 2


def test_a_curved_valley_is_one_fit(embedded):
    angles = np.linspace(0, 1.5 * np.pi, 12)
    points = 0.7 * np.column_stack([np.cos(angles), np.sin(angles)])
    study = finished_study(embedded, ring, variables=2, points=points.tolist())
    report = alternatives(embedded, study, ring, tolerance=0.01)
    assert (len(report.fits), len(report.tests), report.untested_links) == (1, 11, 0)
    assert report.ranges["x0"].share == pytest.approx(0.7, abs=0.02)


def test_infeasible_ground_parts_fits_but_an_untested_gap_is_only_counted(embedded):
    def function(x):
        return None if abs(x[0]) < 0.2 else [0, 0]

    study = finished_study(embedded, function, variables=1, points=[[-0.6], [0.6]])
    report = alternatives(embedded, study, function, simulations=0)
    assert (len(report.fits), report.untested_links) == (1, 1)
    assert "not tested" in report.summary
    assert len(alternatives(embedded, study, function).fits) == 2


def test_an_analysis_pauses_survives_an_error_and_gives_way_to_the_algorithm(embedded, monkeypatch):
    study = finished_study(embedded, arch, budget=30)
    start_smooth_front(embedded, study.id, SmoothFrontSpec(simulations=12, points=5))
    with pytest.raises(ConflictError, match="is running"):
        start_alternative_fits(embedded, study.id, AlternativeFitsSpec())
    with monkeypatch.context() as patch:
        patch.setattr(Smoothing, "advance", lambda *_: 1 / 0)
        assert "smooth-front failed" in finish(embedded, study, arch).reason
    assert get_smooth_front(embedded, study.id).state == "stopped"
    control.resume_study(embedded, study.id)
    control.extend_study(embedded, study.id, 30 + 12 + 4)
    finish(embedded, study, arch)
    report = get_smooth_front(embedded, study.id)
    origins = [trial.origin for trial in list_trials(embedded, study.id)[30:]]
    assert origins == ["smooth-front"] * report.simulations + ["algorithm"] * 4
    assert report.state == "completed"
    control.delete_study(embedded, study.id)


def test_a_curve_that_runs_against_its_prediction_still_has_its_front(embedded):
    study = finished_study(embedded, arch, budget=30)
    start_smooth_front(embedded, study.id, SmoothFrontSpec(simulations=5))
    finish(embedded, study, lambda x: arch(x)[::-1])
    report = get_smooth_front(embedded, study.id)
    assert [(it.on_front, it.beaten) for it in report.points] == [(True, False)] * 5
    assert report.hypervolume_kept > 0.8


def test_links_whose_probes_were_stopped_are_tested_by_the_next_search(database):
    def function(x):
        return None if abs(x[0]) < 0.2 else [0, 0]

    study = finished_study(database, function, variables=1, points=[[-0.6], [0.6]])
    start_alternative_fits(database, study.id, AlternativeFitsSpec())
    propose(database, study)
    late = leases.claim(database, "w", ["external"], 600, study_id=study.id)
    stopped = stop_analysis(database, study.id)
    assert (stopped.state, stopped.cancelled, stopped.budget) == ("completed", 3, 5)
    assert not leases.report(database, late.trial.id, late.token, Outcome("completed", [0, 0]))
    assert stop_analysis(database, study.id) == stopped == sound(database, study)
    report = get_alternative_fits(database, study.id)
    assert (report.state, report.under_way, len(report.fits)) == ("stopped", False, 1)
    assert len(alternatives(database, stopped, function).fits) == 2


def test_a_paused_or_halted_analysis_is_stopped_before_its_first_round(embedded, monkeypatch):
    study = finished_study(embedded, arch, budget=10)
    monkeypatch.setattr(Smoothing, "advance", lambda *_: 1 / 0)
    for hold_up in (
        lambda: control.pause_study(embedded, study.id),
        lambda: propose(embedded, study),
    ):
        start_smooth_front(embedded, study.id, SmoothFrontSpec())
        hold_up()
        assert get_smooth_front(embedded, study.id).under_way
        stopped = stop_analysis(embedded, study.id)
        assert (stopped.state, stopped.budget, stopped.reason) == ("completed", 10, None)
        assert get_smooth_front(embedded, study.id).state == "stopped"


def test_a_stop_keeps_an_extension_whose_search_does_not_see_the_cancelled_points(
    embedded, monkeypatch
):
    study = finished_study(embedded, arch, budget=10)
    start_smooth_front(embedded, study.id, SmoothFrontSpec())
    propose(embedded, study)
    control.extend_study(embedded, study.id, 10 + 50 + 4)
    assert stop_analysis(embedded, study.id).state == "running"
    with pytest.raises(ConflictError, match="no analysis under way"):
        stop_analysis(embedded, study.id)

    histories, history_of = [], proposer.history_of
    monkeypatch.setattr(
        proposer, "history_of", lambda *given: histories.append(history_of(*given)) or histories[-1]
    )
    after, report = finish(embedded, study, arch), get_smooth_front(embedded, study.id)
    assert (after.state, after.completed, report.later_trials) == ("completed", 14, 4)
    assert after.cancelled > 0
    assert not histories[0].infeasible.any()
    assert "leaves out 4 trials" in report.outdated_note


def test_the_routes(embedded):
    study = finished_study(embedded, arch, budget=30)
    three = finished_study(embedded, lambda x: x, budget=3, objectives=["a", "b", "c"])
    hopeless = finished_study(embedded, lambda x: None, budget=3)
    with api_client(embedded) as api:
        for kind, items in (("smooth-front", "points"), ("alternative-fits", "fits")):
            url = f"/v1/studies/{study.id}/{kind}"
            assert api.get(url).json()["state"] == "not_started"
            assert api.post(url, json={"simulations": 10**6}).status_code == 422
            started = api.post(url, json={"simulations": 6})
            assert (started.status_code, started.json()["state"]) == (202, "running")
            assert api.post(url, json={"simulations": 6}).json() == started.json()
            assert api.post(url).status_code == 409
            finish(embedded, study, arch)
            answer = api.get(url)
            assert answer.json()["state"] == "completed"
            assert answer.json()[items]
            assert (
                api.get(url, headers={"If-None-Match": answer.headers["ETag"]}).status_code == 304
            )
            assert api.get(f"/v1/studies/99/{kind}").status_code == 404
            assert api.post(f"/v1/studies/{hopeless.id}/{kind}").status_code == 409
        assert "needs 2" in api.post(f"/v1/studies/{three.id}/smooth-front").json()["detail"]

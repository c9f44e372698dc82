from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from phantomfit_common.errors import InputError, OptionError
from phantomfit_studies.errors import ConflictError, NotFoundError
from phantomfit_studies.life_cycle import control, leases
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.search_space.spec import StudySpec, resolve_space, study_spec
from phantomfit_studies.storage import queries
from tests.studies.driving import claim, finish, propose, report, sound, start

pytestmark = pytest.mark.quick


def point(value):
    return {"x1": value, "x2": 0.5}


def test_an_idempotency_key_makes_one_study(database):
    spec = StudySpec(problem="zdt1")
    with ThreadPoolExecutor(4) as pool:
        made = pool.map(lambda _: control.create_study(database, spec, idempotency_key="k"), "abcd")
        assert len({study.id for study in made}) == 1
    with pytest.raises(ConflictError, match="another request"):
        control.create_study(database, StudySpec(problem="zdt2"), idempotency_key="k")
    assert len(queries.list_studies(database)) == 1


def test_pausing_keeps_running_results_and_starts_nothing(database):
    study = start(database)
    lease = claim(database)
    control.pause_study(database, study.id)
    assert claim(database) is None
    assert report(database, lease)
    assert control.pause_study(database, study.id).state == "paused"
    control.resume_study(database, study.id)
    assert finish(database, study).completed == 20
    with pytest.raises(ConflictError, match="is completed"):
        control.pause_study(database, study.id)


def test_cancelling_ends_leases_and_is_final(database):
    study = start(database)
    report(database, claim(database))
    lease = claim(database)
    control.cancel_study(database, study.id)
    assert leases.renew(database, lease.trial.id, lease.token) is None
    assert not report(database, lease)
    study = sound(database, control.cancel_study(database, study.id))
    assert (study.state, study.completed, study.cancelled) == ("cancelled", 1, 9)
    with pytest.raises(ConflictError):
        control.resume_study(database, study.id)
    with pytest.raises(ConflictError):
        control.extend_study(database, study.id, 50)


def test_the_budget_grows_and_shrinks_only_to_the_trials_made(database):
    study = finish(database, start(database, budget=13))
    assert (study.state, study.completed) == ("completed", 13)
    with pytest.raises(ConflictError, match="cannot shrink"):
        control.extend_study(database, study.id, 12)
    assert control.extend_study(database, study.id, 40).state == "running"
    with pytest.raises(ConflictError):
        control.shorten_study(database, study.id, 12)
    control.shorten_study(database, study.id, 17)
    assert finish(database, study).completed == 17


def test_a_deleted_study_is_gone_for_its_worker_and_its_id_is_not_reused(database):
    study = start(database)
    report(database, claim(database), Outcome("completed", [0, 1], details={"a": 1}))
    lease = claim(database)
    control.delete_study(database, study.id)
    assert leases.renew(database, lease.trial.id, lease.token) is None
    assert not report(database, lease)
    for study_id in (study.id, 0, -1, 10**30):
        with pytest.raises(NotFoundError):
            queries.get_study(database, study_id)
    assert start(database).id != study.id
    assert claim(database).trial.id > lease.trial.id


def test_fixed_and_narrowed_parameters_bound_every_trial(database):
    study = finish(database, start(database, fixed={"x2": 0.25}, bounds={"x1": (0.4, 0.5)}))
    for trial in queries.list_trials(database, study.id):
        assert list(trial.parameters) == [f"x{n}" for n in range(1, 11)]
        assert trial.parameters["x2"] == 0.25
        assert 0.4 <= trial.parameters["x1"] <= 0.5


def test_hand_picked_points_take_places_in_the_budget(database):
    study = finish(database, start(database, dimensions=2, budget=5, points=[point(0.0)]))
    first = queries.get_trial(database, study.id, 0)
    assert (first.parameters, first.origin, first.batch) == (point(0.0), "user", None)
    assert control.queue_points(database, study.id, [point(-0.0)]) == [first]
    with pytest.raises(ConflictError, match="extend it to 6"):
        control.queue_points(database, study.id, [point(0.1)])
    with pytest.raises(InputError, match="outside its range"):
        control.queue_points(database, study.id, [point(float("nan"))], extend=True)

    points, tags = [point(0.1), point(0.2), point(0.1)], [{"t": 0}, {"t": 1}, None]
    new = control.queue_points(database, study.id, points, origin="curve", tags=tags, extend=True)
    assert [(trial.number, trial.tag) for trial in new] == [
        (5, tags[0]),
        (6, tags[1]),
        (5, tags[0]),
    ]
    study = finish(database, study)
    assert (study.state, study.budget, study.completed) == ("completed", 7, 7)


def test_a_study_starts_from_earlier_trials_within_its_ranges_at_no_cost(database):
    earlier = start(database, dimensions=2, budget=3, points=map(point, (0.1, 0.9, 0.2)))
    nodes = np.ones((4, 3))
    finish(database, earlier, Outcome("completed", [1, 2], nodes=nodes))
    study = start(database, dimensions=2, start_from=earlier.id, bounds={"x1": (0, 0.5)})
    with pytest.raises(InputError, match="another case, problem"):
        start(database, dimensions=3, start_from=earlier.id)
    with pytest.raises(InputError, match="ran on engine builtin"):
        start(database, dimensions=2, start_from=earlier.id, engine="lab")
    control.delete_study(database, earlier.id)

    study = finish(database, study)
    assert (study.inherited, study.completed) == (2, 20)
    second = queries.get_trial(database, study.id, 1)
    assert (second.parameters, second.objectives) == (point(0.2), [1, 2])
    assert np.array_equal(queries.trial_nodes(database, second), nodes)


def test_only_a_completed_trial_can_be_chosen(database):
    study = start(database)
    report(database, claim(database))
    chosen = control.choose_trial(database, study.id, 0, "fits the <b>cervix</b>")
    assert (chosen.chosen_trial, chosen.chosen_note) == (0, "fits the <b>cervix</b>")
    with pytest.raises(ConflictError, match="queued"):
        control.choose_trial(database, study.id, 1)
    with pytest.raises(NotFoundError):
        control.choose_trial(database, study.id, 10**30)
    cleared = control.choose_trial(database, study.id, None)
    assert (cleared.chosen_note, cleared.revision) == (None, chosen.revision + 1)


def test_own_variables_run_by_ask_and_tell(database):
    variables = [{"name": "dose", "low": 1, "high": 3, "unit": "Gy"}]
    study = start(database, problem=None, variables=variables, objectives=["cost"], budget=12)
    while (lease := leases.claim(database, "me", ["external"], 60)) or propose(database, study):
        if lease:
            report(database, lease, Outcome("completed", [lease.trial.parameters["dose"]]))
    trials = queries.list_trials(database, study.id)
    assert sound(database, study).completed == 12
    assert queries.front_of(trials) == [min(trials, key=lambda it: it.objectives)]


def test_a_refused_study_leaves_nothing(database):
    for spec in ({"case_id": 7}, {"problem": "zdt1", "start_from": 1}):
        with pytest.raises(NotFoundError):
            control.create_study(database, StudySpec(**spec))
    with pytest.raises(OptionError):
        start(database, options={"no_such": 1})
    assert queries.list_studies(database) == []


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({}, "exactly one of"),
        ({"case_id": 1, "budget": 0}, "budget"),
        ({"case_id": 1, "engine": "rm -rf /"}, "engine"),
        ({"case_id": 1, "fixed": {"padding_1": 41}}, "padding_1 = 41 is outside"),
        ({"case_id": 1, "fixed": {"padding_1": float("nan")}}, "padding_1"),
        ({"case_id": 1, "fixed": {"Padding1": 4}}, "did you mean padding_1"),
        ({"case_id": 1, "bounds": {"padding_1": (9, 3)}}, "backwards"),
        ({"problem": "zdt1", "dimensions": 2, "fixed": point(0)}, "every parameter is fixed"),
        ({"variables": [{"name": "a", "low": 0, "high": 1}] * 2}, "named twice"),
        ({"variables": [{"name": "a", "low": 0, "high": 1}], "engine": "sofa"}, "cannot run"),
    ],
)
def test_a_bad_request_names_its_cause(spec, message):
    with pytest.raises(InputError, match=message):
        resolve_space(study_spec(**spec))

"""The variables of a study of a case: its first guess, log scales, idle parameters and model."""

from contextlib import closing

import numpy as np
import pytest

from phantomfit_common.errors import InputError
from phantomfit_optimizer.registry import algorithm_names
from phantomfit_phantom.model.parameters import ALL_PARAMETERS, PARAMETERS, PELVIS, PLACEMENT
from phantomfit_phantom.preparation import prepare
from phantomfit_phantom.preparation.search_ranges import search_ranges
from phantomfit_reports.study.importance import study_importance
from phantomfit_studies.analyses.alternative_fits import (
    get_alternative_fits,
    start_alternative_fits,
)
from phantomfit_studies.analyses.findings import AlternativeFitsSpec, SmoothFrontSpec
from phantomfit_studies.analyses.smooth_front import get_smooth_front, start_smooth_front
from phantomfit_studies.life_cycle import control
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.search_space.optimizer_view import coordinates_of, point_of, search_space
from phantomfit_studies.search_space.spec import StudySpec
from phantomfit_studies.settings import folder_url
from phantomfit_studies.storage.cases import get_case, study_phantom
from phantomfit_studies.storage.queries import get_study, list_trials
from phantomfit_studies.storage.records import Variable
from phantomfit_studies.storage.schema import open_database
from tests.studies.driving import claim, propose, report, sound
from tests.studies.fits import clinical, earlier_release, scored, start_fit

TEN = {it.name: it.default for it in PARAMETERS}
STIFFNESS = "vagina_elasticity", "bladder_elasticity"


@pytest.fixture
def database(tmp_path):
    with closing(open_database(folder_url(tmp_path))) as opened:
        yield opened


def ranges():
    return {it.name: it for it in search_ranges(clinical()[1])}


def variables(study):
    return {it.name: it for it in study.variables}


def stiffness_study(database, **spec):
    """Of the two moduli alone."""
    fixed = {name: it.start for name, it in ranges().items() if name not in STIFFNESS}
    return start_fit(database, fixed=fixed, **spec)


def finish(database, study):
    """Only `vagina_elasticity` matters, by its ratio to 0.01 and to 0.1."""
    while (lease := claim(database)) or propose(database, study):
        if lease:
            decades = np.log10(lease.trial.parameters["vagina_elasticity"])
            misfit = (decades + 2) ** 2 / 20, (decades + 1) ** 2 / 20
            report(database, lease, Outcome("completed", misfit))
    return sound(database, study)


def test_the_first_batch_is_ten_and_opens_with_the_guess(database):
    study = start_fit(database, budget=30)
    first, *others = list_trials(database, study.id)
    assert list(first.parameters) == [it.name for it in ALL_PARAMETERS]
    assert first.parameters == {name: it.start for name, it in ranges().items()}
    assert [trial.batch for trial in (first, *others)] == [0] * 10
    for name, it in ranges().items():
        values = {trial.parameters[name] for trial in others}
        assert len(values) == (1 if it.idle else 9)
        assert it.idle or it.initial_low <= min(values) < max(values) <= it.initial_high
    finish(database, study)
    assert [trial.batch for trial in list_trials(database, study.id)] == sorted([0, 1, 2] * 10)


def test_the_guess_keeps_to_fixed_and_narrowed_values(database):
    edge = ranges()["bladder_filling"].initial_high
    study = start_fit(
        database,
        budget=1,
        fixed={"roll": 7, "eccentricity": 1},
        bounds={"bladder_filling": (edge - 0.01, 900), "depth": (55, 60), "room": (0.5, 1)},
    )
    (trial,) = list_trials(database, study.id)
    wanted = {"roll": 7, "eccentricity": 1, "room": 0.5, "depth": 55}
    assert trial.parameters == trial.parameters | wanted | {"bladder_filling": edge - 0.01}
    filling = variables(study)["bladder_filling"]
    assert (filling.initial_low, filling.initial_high) == (edge - 0.01, 900)


def test_the_ten_parameters_of_the_thesis_make_a_point(database):
    study = start_fit(database, points=[TEN | {"padding_1": 33}], budget=5)
    assert variables(study)["eccentricity"].idle
    given = list_trials(database, study.id)[0].parameters
    defaults = {it.name: it.default for it in PLACEMENT + PELVIS}
    fixed = {it.name: it.low for it in study.variables if it.fixed}
    assert given == TEN | {"padding_1": 33} | defaults | fixed
    assert start_fit(database, start_from=finish(database, study).id).inherited == 5

    narrowed = start_fit(database, bounds={"depth": (5, 9)})
    for point, cause in (
        (TEN | {"depth": 6, "padding_1": 41}, "padding_1 = 41 is outside its range, 0 to 40"),
        (TEN, "no value for depth"),
        ({"depth": 6}, "no value for vagina_elasticity"),
    ):
        with pytest.raises(InputError, match=cause):
            control.queue_points(database, narrowed.id, [point], extend=True)


@pytest.mark.parametrize("engine", ["external", "lab"])
def test_other_engines_keep_the_search_of_the_thesis(database, engine):
    study = start_fit(database, engine=engine)
    expected = [Variable(it.name, it.low, it.high, it.low, it.high, it.unit) for it in PARAMETERS]
    assert list(study.variables) == [
        *expected[:9],
        expected[9]._replace(high=600, initial_high=600),
    ]
    larger = start_fit(database, engine=engine, bounds={"bladder_filling": (500, 900)})
    assert larger.variables[9][1:5] == (500, 900, 500, 900)


def test_a_log_coordinate_comes_back_bit_for_bit(database):
    study = stiffness_study(database)
    space, random = search_space(study.variables, 2), np.random.default_rng(0)
    edges = space.lower, space.upper
    near = [np.nextafter(*edges), np.nextafter(*edges[::-1])]
    x = np.vstack([*edges, *near, random.uniform(*edges, (20_000, 2))])
    points = [point_of(study, row) for row in x]
    assert np.array_equal(coordinates_of(study, points), x)
    values = np.array([[point[name] for name in STIFFNESS] for point in points])
    assert values[:2].tolist() == [[0.001, 0.05], [15, 11.5]]
    assert ((values[0] <= values) & (values <= values[1])).all()
    assert np.median(values, axis=0) == pytest.approx(np.sqrt(values[0] * values[1]), rel=0.1)


@pytest.mark.parametrize("algorithm", ["mamalgam", "nsga2"])
def test_a_replayed_algorithm_knows_its_points_on_a_log_scale(database, algorithm):
    spec = {"algorithm": algorithm, "options": {"population_size": 10}, "budget": 50}
    study = finish(database, stiffness_study(database, **spec))
    assert (study.state, study.completed) == ("completed", 50)


@pytest.mark.parametrize("name", algorithm_names())
def test_every_algorithm_proposes_beside_the_guess(database, name):
    study = stiffness_study(database, algorithm=name, budget=10)
    assert study.state == "running", study.reason
    trials = list_trials(database, study.id)
    assert trials[0].parameters["vagina_elasticity"] == ranges()["vagina_elasticity"].start
    assert len(trials) > 1


def test_points_that_differ_only_in_an_idle_value_do_not_stop_the_search(database):
    points = [TEN | {"padding_1": value} for value in range(4)]
    study = start_fit(database, points=points, budget=24, options={"initial_points": 5})
    assert finish(database, study).completed == 24


def test_the_analyses_work_by_ratios_and_report_values(database):
    study = finish(database, stiffness_study(database, budget=60))
    shares = study_importance(database, study).objectives["bladder"]
    assert shares.shares["vagina_elasticity"] > 0.99
    assert shares.explained > 0.99

    start_smooth_front(database, study.id, SmoothFrontSpec(simulations=8))
    finish(database, study)
    curve, trials = get_smooth_front(database, study.id), list_trials(database, study.id)
    assert {point.source for point in curve.points} == {"simulated"}
    assert all(it.parameters == trials[it.trial].parameters for it in curve.points)
    moduli = [point.parameters["vagina_elasticity"] for point in curve.points]
    assert (min(moduli), max(moduli)) == pytest.approx((0.01, 0.1), rel=0.5)

    start_alternative_fits(database, study.id, AlternativeFitsSpec(simulations=6))
    finish(database, study)
    found = get_alternative_fits(database, study.id).ranges["vagina_elasticity"]
    # The mean misfit is within 0.01 of its least for √0.2 decades on each side of 10^−1.5.
    assert 0.0112 < found.low < 0.0316 < found.high < 0.089
    tried = [it.parameters["vagina_elasticity"] for it in list_trials(database, study.id)]
    searched = max(*tried, ranges()["vagina_elasticity"].initial_high) / min(tried)
    assert found.share == pytest.approx(np.log(found.high / found.low) / np.log(searched))


def test_a_stored_study_keeps_its_model_and_a_new_one_upgrades_the_case_once(tmp_path, monkeypatch):
    with closing(earlier_release(tmp_path)) as database:
        old = get_study(database, 1)
        assert (old.model, old.refine, get_case(database, 1).part) == (1, False, None)
        new = control.create_study(database, StudySpec(case_id=1))
        assert (new.model, len(new.variables)) == (3, len(ALL_PARAMETERS))
        first, second = study_phantom(database, old), study_phantom(database, new)
        assert (first.model, first.part, second.model) == (1, "whole", 3)
        assert get_case(database, 1).part == second.part != "whole"
        assert np.array_equal(first.nodes, second.nodes)

        monkeypatch.delattr(prepare, "upgraded")
        assert control.create_study(database, StudySpec(case_id=1)).variables == new.variables
        heir = control.create_study(database, StudySpec(case_id=1, start_from=1))
        assert (heir.model, heir.variables, heir.inherited) == (1, old.variables, old.evaluations)
        with pytest.raises(InputError, match="ran on engine builtin"):
            control.create_study(database, StudySpec(case_id=1, start_from=new.id, engine="lab"))


def test_a_search_with_patience_ends_when_it_stops_improving_until_it_is_extended(database):
    def run(study, dice):
        while (lease := claim(database, study_id=study.id)) or propose(database, study):
            if lease:
                report(database, lease, scored(dice(lease.trial.number)))
        return get_study(database, study.id)

    settings = {
        "budget": 40,
        "patience": 4,
        "batch_size": 4,
        "refine": False,
        "algorithm": "random",
    }
    study = run(start_fit(database, **settings), lambda n: 0.8 + 0.01 * min(n, 14))
    assert (study.state, study.budget, study.completed) == ("completed", 20, 20)
    assert "ended after 20 trials" in study.ended_early
    assert run(start_fit(database, **settings), lambda n: 0.8).completed == 12
    study = run(control.extend_study(database, study.id, 32), lambda n: 0.8)
    assert (study.completed, study.ended_early) == (32, None)

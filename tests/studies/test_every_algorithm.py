"""Each method runs a real study of a coarse phantom, with the worker that `fit` uses."""

import threading
from contextlib import closing
from dataclasses import replace

import pytest

from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.synthetic import write_synthetic_case
from phantomfit_studies.life_cycle.control import create_study
from phantomfit_studies.life_cycle.coordinator import Coordinator
from phantomfit_studies.search_space.spec import StudySpec
from phantomfit_studies.settings import folder_url, read_settings
from phantomfit_studies.storage import schema
from phantomfit_studies.storage.cases import add_case
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import get_study, list_trials
from phantomfit_worker.local import local_pool
from tests.services import wait_for

# Short starts, so that the last batch is the method's own work and not its first sample.
METHODS = {
    "k-rvea": ({"initial_points": 10}, 20),
    "ab-saea": ({"initial_points": 10}, 20),
    "moead-ego": ({"initial_points": 10}, 20),
    "parego": ({"initial_points": 10}, 20),
    "saea-me": ({"initial_points": 9}, 30),
    "bin-msops": ({"initial_points": 10}, 20),
    "mamalgam": ({"population_size": 10, "clusters": 1}, 20),
    "nsga2": ({"population_size": 10}, 20),
    "random": ({}, 20),
}
# 1 kN on 1 kPa tissue.
ABSURD = {"vagina_elasticity": 0.001, "force_lr": 1.0, "force_ap": 1.0, "force_si": 1.0}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder, settings, stop = tmp_path_factory.mktemp("study"), read_settings(), threading.Event()
    case = read_case(write_synthetic_case(tmp_path_factory.mktemp("pelvis"), tets=800))
    with closing(Database(folder_url(folder))) as database:
        schema.upgrade(database)
        # Some methods sample the parameters' whole ranges, most of which only this model can bear.
        case_id = add_case(database, replace(case, model=2), "pelvis").id
        with local_pool(database, settings, ["builtin"], 1) as queue:
            coordinator = Coordinator(database, settings.lease_seconds, queue=queue)
            thread = threading.Thread(target=coordinator.run, args=(stop,))
            thread.start()
            yield database, case_id
            stop.set()
            thread.join()


@pytest.mark.parametrize("name", METHODS)
def test_completes_a_phantom_study_that_has_infeasible_trials(service, name):
    (database, case_id), (options, budget) = service, METHODS[name]
    rest = {"bladder_elasticity": 1.0, "bladder_filling": 100.0}
    absurd = ABSURD | rest | {f"padding_{n}": 10.0 for n in "1234"}
    spec = StudySpec(
        case_id=case_id,
        algorithm=name,
        options=options,
        budget=budget + 1,
        points=[absurd],
        refine=False,
    )
    study_id = create_study(database, spec).id
    wait_for(lambda: get_study(database, study_id).state != "running", "the study's end", 550)

    study, trials = get_study(database, study_id), list_trials(database, study_id)
    assert study.state == "completed", study.reason
    assert study.completed + study.infeasible == len(trials) == budget + 1
    assert trials[0].state == "infeasible"
    assert sum(trial.state == "completed" for trial in trials[:-10]) >= 3
    assert any(trial.state == "completed" for trial in trials[-10:])

"""A real refinement on Celery, and a worker that serves both models of one case."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from sqlalchemy import update

from phantomfit_anatomy.case.file import read_case
from phantomfit_common import cores
from phantomfit_phantom.model.parameters import PARAMETERS
from phantomfit_phantom.preparation.prepare import prepare
from phantomfit_phantom.simulation import simulate
from phantomfit_studies.analyses.meshes import start_resimulation
from phantomfit_studies.analyses.refinements import (
    get_refinement,
    list_refinements,
    start_refinement,
)
from phantomfit_studies.life_cycle.control import create_study
from phantomfit_studies.life_cycle.leases import SAME_OBJECTIVE
from phantomfit_studies.search_space.spec import StudySpec
from phantomfit_studies.settings import Settings, folder_url
from phantomfit_studies.storage.cases import study_phantom
from phantomfit_studies.storage.queries import get_study, list_trials, trial_nodes
from phantomfit_studies.storage.schema import open_database
from phantomfit_studies.storage.tables import ResultRow
from phantomfit_worker import simulator
from phantomfit_worker.engines import run_again
from phantomfit_worker.local import local_pool
from tests.services import wait_for
from tests.studies.fits import clinical, earlier_release, scored, start_fit


def test_a_refinement_outlives_a_killed_worker(cluster):
    cluster.lease(6)
    cluster.drop_privileges()
    database, first = cluster.database, cluster.worker()
    study = start_fit(database, budget=1)
    cluster.server()

    def refining():
        return [it.state for it in list_refinements(database, study.id)] == ["running"]

    wait_for(refining, "the refinement to start", 400, pause=0.01)
    first.end()
    cluster.ends(study)
    second = cluster.worker()
    wait_for(lambda: not cluster.now(study).finishing, "the refinement and the verdict", 400)

    (trial,), refinement = cluster.trials(study), get_refinement(database, study.id, 0)
    assert (refinement.state, refinement.attempts) == ("completed", 2)
    assert refinement.worker.endswith(f"-{second.pid}")
    assert sum(refinement.objectives) < sum(trial.objectives)
    assert trial_nodes(database, refinement).shape == clinical()[1].nodes.shape
    assert cluster.now(study).verdict[2:4] == (0, True)
    assert "95%" in cluster.now(study).verdict.notes[0], "the worker has stored the posterior"

    nodes = trial_nodes(database, trial)
    with database.write() as session:
        session.execute(
            update(ResultRow).filter_by(trial_id=trial.id).values(nodes=None, dropped=True)
        )
    start_resimulation(database, study.id, 0)
    wait_for(lambda: not cluster.now(study).refining, "the trial to be simulated again")
    assert np.array_equal(trial_nodes(database, trial), nodes)


def test_one_child_simulates_each_study_in_its_own_model(tmp_path):
    with closing(earlier_release(tmp_path)) as database:
        gentle = {it.name: it.default for it in PARAMETERS} | {"bladder_filling": 20}
        spec = {"case_id": 1, "budget": 1, "points": [gentle], "refine": False}
        studies = [
            create_study(database, StudySpec(**spec, start_from=earlier))
            for earlier in (None, 1, None)
        ]
        with local_pool(database, Settings(), ["builtin"], 1):
            wait_for(lambda: get_study(database, studies[-1].id).ended, "the last trial", 400)
        found = [list_trials(database, study.id)[-1].objectives for study in studies]
        for study, objectives in zip(studies, found, strict=True):
            expected = simulate(study_phantom(database, study), gentle).objectives
            assert objectives == pytest.approx(expected)
        assert found[0] == found[2] != found[1]


def test_a_trial_of_the_direct_solver_is_simulated_again_to_its_scores(shared):
    """Commit f046609 gave these. The quick way ends 0.002 from them."""
    phantom = prepare(replace(read_case(shared / "cases/visible-female/case.toml"), model=2))
    paddings = {f"padding_{n}": it for n, it in enumerate((8.2, 13, 36, 24), 1)}
    parameters = {**paddings, "vagina_elasticity": 8.5, "bladder_filling": 180, "room": 0.96}
    stored = 0.280425, 0.136174
    again = run_again("builtin", phantom, parameters, stored)
    assert again.objectives == pytest.approx(stored, abs=SAME_OBJECTIVE)


@pytest.mark.parametrize(("most", "expected"), [(8, [3, 6, 6]), (2, [2, 2, 2])])
def test_slots_share_the_cores_and_a_follow_up_has_those_that_are_idle(
    tmp_path, monkeypatch, most, expected
):
    given = []

    def run(self, lease, seconds, wanted, options):
        given.append(options)
        return scored(0.9)

    monkeypatch.setattr(cores, "usable_cores", lambda: 6)
    monkeypatch.setattr(simulator.Simulator, "run", run)
    with closing(open_database(folder_url(tmp_path))) as database:
        study = start_fit(database, budget=1, refine=False)
        with local_pool(database, Settings(threads=most), ["builtin"], 2):
            wait_for(lambda: get_study(database, study.id).ended, "the trial")
            start_refinement(database, study.id, 0)
            wait_for(lambda: not get_study(database, study.id).refining, "the refinement")
            with database.write() as session:
                session.execute(update(ResultRow).values(nodes=None, dropped=True))
            start_resimulation(database, study.id, 0)
            wait_for(lambda: not get_study(database, study.id).refining, "the repeat")
    assert [it.threads for it in given] == expected
    assert [it.nodes is not None for it in given] == [False, True, False]
    assert given[2].objectives == pytest.approx([0.1, 0.1])

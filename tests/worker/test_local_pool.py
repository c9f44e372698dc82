"""Simulations that crash, hang or lie, under the pool that `fit` and `serve` use."""

import signal
import threading
from contextlib import closing, contextmanager

import psutil
import pytest

from phantomfit_studies.life_cycle import leases
from phantomfit_studies.life_cycle.control import create_study
from phantomfit_studies.life_cycle.coordinator import Coordinator
from phantomfit_studies.search_space.spec import StudySpec
from phantomfit_studies.settings import Settings, folder_url
from phantomfit_studies.storage.queries import get_study, list_trials, trial_details
from phantomfit_studies.storage.schema import open_database
from phantomfit_worker.local import local_pool
from tests.services import alive, wait_for
from tests.studies.driving import sound
from tests.worker.cluster import OWN


@pytest.fixture
def database(tmp_path):
    with closing(open_database(folder_url(tmp_path))) as database:
        yield database


@contextmanager
def running(database, spec, **settings):
    """Runs a study to its end, while the block does what it likes."""
    study = create_study(database, StudySpec(**spec))
    stop = threading.Event()
    with local_pool(database, Settings(**settings), [study.engine], 1) as queue:
        thread = threading.Thread(target=Coordinator(database, 60, queue=queue).run, args=(stop,))
        thread.start()
        try:
            yield study
            wait_for(lambda: get_study(database, study.id).state != "running", "the study's end")
        finally:
            stop.set()
            thread.join()


def simulators():
    return [
        it for it in alive(psutil.Process().children()) if "phantomfit_worker.child" in it.cmdline()
    ]


@pytest.mark.posix
def test_a_segmentation_fault_costs_one_attempt(database):
    with running(database, {"problem": "zdt1", "budget": 3, "delay_seconds": (1, 1)}) as study:
        wait_for(lambda: get_study(database, study.id).completed == 1)
        (first,) = simulators()
        first.suspend()
        wait_for(lambda: get_study(database, study.id).running)
        first.send_signal(signal.SIGSEGV)
        first.resume()
    assert sound(database, study).completed == 3
    assert sorted(trial.attempts for trial in list_trials(database, study.id)) == [1, 1, 2]
    assert not simulators()


def test_simulations_that_hang_meet_their_deadline_and_halt_the_study(database):
    spec = {"problem": "zdt1", "budget": 1, "delay_seconds": (3000, 3000)}
    with running(database, spec, trial_seconds=0.3) as study:
        pass
    study = sound(database, study)
    assert (study.state, study.failed) == ("halted", 1)
    assert "took over 0.3 s" in study.reason
    assert list_trials(database, study.id)[0].attempts == leases.MAX_ERRORS
    assert not simulators()


@pytest.mark.posix
def test_an_engine_that_fails_or_miscounts_halts_the_study_with_its_cause(database, lab, tmp_path):
    lab(f"""
        if [ -e {tmp_path}/tried ]; then echo '{{"objectives": [1, 2, 3]}}' > result.json
        else touch {tmp_path}/tried; exit 3; fi
        echo said-by-the-engine""")
    with running(database, OWN | {"budget": 1}) as study:
        pass
    study = sound(database, study)
    assert study.state == "halted"
    assert "2 objectives (f1, f2), but the result has 3" in study.reason
    assert (
        "said-by-the-engine" in trial_details(database, list_trials(database, study.id)[0])["log"]
    )


@pytest.mark.posix
def test_a_killed_server_takes_its_simulators_along_and_resumes_at_once(
    database, lab, background, tmp_path
):
    lab(f"""
        [ -e {tmp_path}/go ] || {{ setsid sleep 3000 & touch {tmp_path}/started; wait; }}
        echo '{{"objectives": [1, 2]}}' > result.json""")
    study = create_study(database, StudySpec(**OWN, budget=2, algorithm="random"))
    command = ["serve", "--port", 0, "--workers", 1]
    env = {"PHANTOMFIT_DATA_DIR": str(tmp_path), "PHANTOMFIT_LEASE_SECONDS": "86400"}
    server = background(*command, env=env)
    wait_for((tmp_path / "started").exists, "the command to start")
    children = server.descendants()
    server.end()
    wait_for(lambda: not alive(children), "every descendant to end")

    (tmp_path / "go").touch()
    background(*command, env=env)
    wait_for(lambda: get_study(database, study.id).state == "completed", "the study's end")
    assert [trial.attempts for trial in list_trials(database, study.id)] == [2, 1]

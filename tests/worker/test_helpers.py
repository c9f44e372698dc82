"""A batch that takes too long, or too much memory, costs its own study alone."""

import os
import sys
import threading
from contextlib import closing, contextmanager

import psutil

from phantomfit_studies.access.projects import create_project
from phantomfit_studies.life_cycle import control
from phantomfit_studies.life_cycle.coordinator import Coordinator
from phantomfit_studies.search_space.spec import StudySpec
from phantomfit_studies.settings import Settings
from phantomfit_studies.storage.queries import get_study
from phantomfit_studies.storage.schema import open_database
from phantomfit_worker.helpers import HelperPool
from tests.services import alive, wait_for
from tests.studies.driving import finish, start

ENDLESS = {"algorithm": "parego", "options": {"generations": 500}}


def helpers():
    return [
        it
        for it in alive(psutil.Process().children())
        if "phantomfit_worker.helpers" in it.cmdline()
    ]


@contextmanager
def coordinating(tmp_path, **limits):
    settings, stop = Settings(data_dir=tmp_path, **limits), threading.Event()
    with (
        closing(open_database(settings.url)) as database,
        closing(HelperPool(database, settings)) as pool,
    ):
        thread = threading.Thread(target=Coordinator(database, 600, helpers=pool).run, args=(stop,))
        try:
            yield database, thread.start
        finally:
            stop.set()
            if thread.is_alive():
                thread.join()


def endless(database):
    """Past its first design, so that its next batch takes hours."""
    seed = finish(database, start(database, dimensions=2, budget=25, algorithm="random"))
    spec = {"problem": "zdt1", "dimensions": 2, "budget": 2000, "batch_size": 1000}
    return control.create_study(database, StudySpec(**spec, **ENDLESS, start_from=seed.id))


def small(database, project=None):
    """Returns once it has its first batch."""
    spec = StudySpec(problem="zdt1", algorithm="random", project=project)
    study = control.create_study(database, spec)
    wait_for(lambda: get_study(database, study.id).queued, "the small study's batch")


def halted(database, study):
    return wait_for(lambda: (it := get_study(database, study.id)).state == "halted" and it).reason


def test_a_small_study_gets_trials_beside_an_endless_batch_that_is_then_killed(tmp_path):
    with coordinating(tmp_path) as (database, begin):
        large = endless(database)
        begin()
        (busy,) = wait_for(helpers)
        small(database)
        assert get_study(database, large.id).planned == 0
        control.pause_study(database, large.id)
        wait_for(lambda: not alive([busy]), "the paused study's batch to be dropped")

        def killed_until_halted():
            for helper in helpers():
                # As the kernel would, for lack of memory; but only once it is at work.
                if any(it.path.endswith(".db") for it in helper.open_files()):
                    helper.kill()
            return get_study(database, large.id).state == "halted"

        control.resume_study(database, large.id)
        wait_for(killed_until_halted, "the study to halt", pause=0.5)
        assert ("lack of memory" if os.name == "posix" else "exited") in halted(database, large)


def test_one_projects_endless_batches_leave_a_helper_to_another(tmp_path, monkeypatch):
    monkeypatch.setattr("phantomfit_worker.helpers.MOST_HELPERS", 2)
    monkeypatch.setattr("phantomfit_worker.helpers.KEPT_FREE", 1)
    with coordinating(tmp_path) as (database, begin):
        large = [endless(database) for _ in range(2)]
        create_project(database, "lab")
        begin()
        wait_for(helpers)
        small(database, "lab")
        small(database, "lab")  # by now the second endless one has long been due
        assert [get_study(database, it.id).planned for it in large] == [0, 0]


def test_the_limits_of_time_and_memory_halt_the_study(tmp_path):
    with coordinating(tmp_path, proposal_seconds=0.5, proposal_mb=3000) as (database, begin):
        large = endless(database)
        begin()
        (helper,) = wait_for(helpers)
        if sys.platform == "linux":
            wait_for(lambda: helper.rlimit(psutil.RLIMIT_DATA)[0] == 3000 * 2**20, pause=0.01)
        assert "over 0.5 s (PHANTOMFIT_PROPOSAL_SECONDS)" in halted(database, large)
        assert not alive([helper])

"""A service on real PostgreSQL and Redis, whose processes a test can kill."""

from phantomfit_studies.life_cycle.control import create_study
from phantomfit_studies.search_space.spec import StudySpec
from phantomfit_studies.storage import schema
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import get_study, list_trials
from tests.services import wait_for
from tests.studies.driving import sound


class Cluster:
    def __init__(self, url, broker_url, background):
        self.database = Database(url)
        schema.upgrade(self.database)
        self.env = {"PHANTOMFIT_DATABASE_URL": url, "PHANTOMFIT_BROKER_URL": broker_url}
        self.lease(3600)  # by default, nothing may depend on a lease running out
        self._background = background

    def lease(self, seconds):
        self.env["PHANTOMFIT_LEASE_SECONDS"] = str(seconds)

    def server(self):
        return self._background("serve", "--port", 0, env=self.env)

    def worker(self, *flags, **env):
        return self._background("worker", *flags, env=self.env | env)

    def study(self, **spec):
        defaults = {"problem": "zdt1", "dimensions": 10, "budget": 20}
        return create_study(self.database, StudySpec(**defaults | spec))

    def now(self, study):
        return get_study(self.database, study.id)

    def trials(self, study):
        return list_trials(self.database, study.id)

    def held_by(self, worker, study):
        """Waits until the worker runs a trial, and returns that."""

        def held():
            mine = (it for it in self.trials(study) if (it.worker or "").endswith(f"-{worker.pid}"))
            return next((trial for trial in mine if trial.state == "running"), None)

        return wait_for(held, "the worker to claim a trial")

    def ends(self, study, state="completed"):
        wait_for(lambda: self.now(study).state != "running", "the study to end", 400)
        study = sound(self.database, study)
        assert study.state == state, study
        return study

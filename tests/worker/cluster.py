"""A service on real PostgreSQL and Redis, whose processes a test can kill."""

import re

import httpx

from phantomfit_studies.access.database_roles import set_up_roles
from phantomfit_studies.access.tokens import create_token
from phantomfit_studies.life_cycle.control import create_study
from phantomfit_studies.search_space.spec import StudySpec
from phantomfit_studies.storage import schema
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import get_study, list_trials
from tests.api.serving import bearer
from tests.services import wait_for
from tests.studies.driving import sound, stored_bytes

OWN = {"variables": [{"name": "x", "low": 0, "high": 1}], "engine": "lab"}


class Cluster:
    def __init__(self, url, broker_url, background, spool):
        self.database = Database(url)
        schema.upgrade(self.database)
        self.env = {"PHANTOMFIT_DATABASE_URL": url, "PHANTOMFIT_BROKER_URL": broker_url}
        self.env["PHANTOMFIT_SPOOL_DIR"] = str(spool)
        self.lease(3600)  # by default, nothing may depend on a lease running out
        self._background = background
        self._as_server = self._as_worker = {}

    def lease(self, seconds):
        self.env["PHANTOMFIT_LEASE_SECONDS"] = str(seconds)

    def drop_privileges(self):
        """Servers and workers that start from now on have only their own roles."""
        roles = set_up_roles(self.database, {"server": "s", "worker": "s"})
        urls = (self.database.url.set(username=it, password="s") for it in roles)
        self._as_server, self._as_worker = (
            {"PHANTOMFIT_DATABASE_URL": it.render_as_string(False)} for it in urls
        )

    def server(self, **env):
        return self._background("serve", "--port", 0, env=self.env | self._as_server | env)

    def api(self, server):
        """A client of this server, with a token."""
        server.wait_for_log("serving")
        url = re.search(r"http://[\d.:]+", server.log)[0]
        headers = bearer(create_token(self.database, "test"))
        return httpx.Client(base_url=url, headers=headers, timeout=120, trust_env=False)

    @property
    def worker_env(self):
        return self.env | self._as_worker

    def worker(self, *flags, **env):
        return self._background("worker", *flags, env=self.worker_env | env)

    def contents(self):
        return stored_bytes(self.database)

    def study(self, **spec):
        defaults = {"budget": 20} | (
            {} if "variables" in spec else {"problem": "zdt1", "dimensions": 10}
        )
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

"""The soak's jobs: submits them over REST while the servers fail, and checks each afterwards."""

import itertools
import json
import threading
from contextlib import suppress

import httpx
from sqlalchemy import select

import phantomfit
from phantomfit_studies.access.tokens import create_token
from phantomfit_studies.errors import UnavailableError
from phantomfit_studies.life_cycle.jobs.queries import artifacts_of, get_job, list_jobs
from phantomfit_studies.storage.job_files import UPLOAD, stored_parts
from phantomfit_studies.storage.queries import get_study, list_studies, list_trials
from phantomfit_studies.storage.tables import JobFileRow, JobRow
from tests.anatomy.deidentifying.planting import PATIENT, found_in
from tests.api.serving import bearer, zipped
from tests.dose.planning.implants import write_implant
from tests.operations.courses.making import edited
from tests.studies.driving import stored_bytes

AT_ONCE = 2
TUNING_BUDGET = 4
# A tuning starts a study and runs again after it, as a course does, but takes much less time.
KINDS = (
    ("dose", {}),
    ("dose", {}),
    ("tune", {"protocol": "prostate", "budget": TUNING_BUDGET}),
)


class JobWitness:
    """Keeps jobs running, and remembers each result as it was first seen."""

    def __init__(self, database, ports, folder):
        self._database, self._ports = database, ports
        self._headers = bearer(create_token(database, "soak"))
        self._implant = write_implant(folder / "implant")
        for path in self._implant:
            edited(path, lambda it: it.update(PATIENT))
        self._upload = zipped({f"Zzyzx/{it.name}": it.read_bytes() for it in self._implant})
        self.submitted, self.seen, self.stopping = [], {}, threading.Event()

    def submit_until_stopped(self):
        for number, (operation, options) in enumerate(itertools.cycle(KINDS)):
            self.submitted.append(self._submit(str(number), operation, options))
            while not self.stopping.wait(1):
                with suppress(UnavailableError):
                    if self.unfinished() < AT_ONCE:
                        break
            else:
                return

    def _submit(self, key, operation, options):
        """Ask the servers in turn, under one idempotency key, until one has answered."""
        for port in itertools.islice(itertools.cycle(self._ports), 600):
            with suppress(httpx.TransportError):
                answer = httpx.post(
                    f"http://127.0.0.1:{port}/v1/jobs",
                    data={"operation": operation, "options": json.dumps(options)},
                    files={"file": ("Quilla.zip", self._upload)},
                    headers=self._headers | {"Idempotency-Key": key},
                    timeout=60,
                    trust_env=False,
                )
                if answer.status_code != 503:
                    assert answer.status_code == 201, answer.text
                    return answer.json()["id"]
            threading.Event().wait(0.5)
        raise AssertionError("no server took the job")

    def unfinished(self):
        """Count the jobs that have not ended, after checking that no result has changed."""
        newest = list_jobs(self._database, ["default"], limit=4 * AT_ONCE)
        for job in newest:
            if job.has_ended or job.id in self.seen:
                whole = get_job(self._database, job.id)
                assert self.seen.setdefault(job.id, whole) == whole, "a job's result has changed"
        return sum(not it.has_ended for it in newest)

    def verify(self, logs):
        """Check every job's result, and return how often each job's runs were restarted."""
        database, restarts = self._database, []
        listed = list_jobs(database, ["default"], limit=len(self.submitted) + 1)
        assert sorted(it.id for it in listed) == self.submitted, "a job was lost or doubled"
        expected = phantomfit.dose(*self._implant).to_dict()["structures"]
        jobs = [get_job(database, it) for it in self.submitted]
        tunings = [it for it in jobs if it.operation == "tune"]
        started = [it.id for it in list_studies(database) if it.problem is None]
        assert sorted(started) == sorted(study for it in tunings for study in it.studies)
        for job in jobs:
            assert job.state == "completed", job
            assert self.seen.get(job.id, job) == job, "a job's result has changed"
            area, _ = artifacts_of(database, job.id)
            stored = b"".join(stored_parts(database, job.id, area, "result.json"))
            assert json.loads(stored) == job.result
            if job.operation == "dose":
                assert job.result["structures"] == expected
            else:
                assert [get_study(database, it).completed for it in job.studies] == [TUNING_BUDGET]
                assert job.result["front"] == tunings[0].result["front"]
            with database.read() as session:
                runs = list_trials(database, session.get(JobRow, job.id).study_id)
                areas = set(session.scalars(select(JobFileRow.area).filter_by(job_id=job.id)))
            assert [it.state for it in runs] == ["completed"] * (1 + len(job.studies))
            assert areas >= {UPLOAD, area}
            restarts.append(sum(it.attempts - 1 for it in runs))
        (logs / "database").write_bytes(stored_bytes(database))
        assert not found_in(logs), "the patient is named in the database, a log or an artifact"
        return restarts

"""Measures how long a project's dose job waits behind another's cohort, and the latency of polls.

python -m benchmarks.fair_jobs [--patients 20] [--jobs 5] [--clients 20]

A server and a Celery worker of two slots run on PostgreSQL and Redis. Each patient of the cohort
has an external beam and one implant, so each needs a fit. While they fill the slots, the other
project submits dose jobs, one after the other, and clients poll the cohort once a second.
"""

import argparse
import random
import signal
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
from sqlalchemy import select

from benchmarks.machine import Meter
from phantomfit import Client
from phantomfit_operations.courses import synthetic
from phantomfit_studies.access.projects import create_project
from phantomfit_studies.access.tokens import create_token
from phantomfit_studies.states import Role
from phantomfit_studies.storage import schema
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.tables import JobRow, StudyRow, TrialRow
from tests.dose.planning.implants import write_implant
from tests.operations.courses.making import linked
from tests.services import Background, Postgres, Redis, free_port, wait_for


def write_cohort(folder, patients):
    """Write identical synthetic patients, each with an external beam and one implant."""
    beam, last = (
        synthetic.write_scan(folder / "0" / it.label, it, pixel_mm=5)
        for it in (synthetic.EXTERNAL, synthetic.FRACTIONS[-1])
    )
    synthetic.write_external_beam(beam)
    synthetic.write_implant(last)
    synthetic.write_rigid_registration(beam, last)
    for number in range(1, patients):
        linked(folder / "0", folder / str(number))
    return folder


def poll(url, token, job_id, stop):
    """Poll a job once a second until `stop` is set, and return the seconds that each poll took."""
    times = []
    with Client(url, token) as client:
        client.job(job_id)
        stop.wait(random.random())
        while not stop.wait(1):
            started = time.perf_counter()
            client.request("GET", f"/v1/jobs/{job_id}")
            times.append(time.perf_counter() - started)
    return times


def waits(database, job_id):
    """Return a job's wait to start, the part of it after a slot came free, and who went ahead.

    The waits are in seconds. The last figure counts other projects' trials that started meanwhile.
    """
    with database.read() as session:
        job = session.get(JobRow, job_id)
        own = session.scalars(select(TrialRow).filter_by(study_id=job.study_id)).one()
        query = select(TrialRow).join(StudyRow).where(StudyRow.project != job.project)
        others = session.scalars(query.where(TrialRow.started_at.is_not(None))).all()
    ends = (it.ended_at for it in others if own.queued_at < (it.ended_at or 0) <= own.started_at)
    ahead = sum(own.queued_at < it.started_at < own.started_at for it in others)
    return own.started_at - own.queued_at, own.started_at - min(ends, default=own.queued_at), ahead


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=5)
    parser.add_argument("--clients", type=int, default=20)
    options, meter, stop = parser.parse_args(), Meter(), threading.Event()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        database_url = stack.enter_context(Postgres()).new_database()
        database = stack.enter_context(closing(Database(database_url)))
        schema.upgrade(database)
        create_project(database, "clinic")
        tokens = [
            create_token(database, it, projects={it: Role.OWNER}) for it in ("default", "clinic")
        ]
        env = {"PHANTOMFIT_DATABASE_URL": database_url, "PHANTOMFIT_SPOOL_DIR": str(folder)}
        env["PHANTOMFIT_BROKER_URL"] = stack.enter_context(Redis()).url
        port = free_port()
        for arguments in (("worker", "--slots", 2), ("serve", "--port", port)):
            process = Background(arguments, env, folder / f"{arguments[0]}.log")
            stack.callback(process.end, signal.SIGTERM)
        process.wait_for_log("serving")
        url = f"http://127.0.0.1:{port}"
        research, clinic = (stack.enter_context(Client(url, it)) for it in tokens)

        cohort = research.submit_job("cohort", write_cohort(folder / "cohort", options.patients))
        wait_for(lambda: research.projects()[0].used["slots"] == 2, "the cohort to fill the slots")
        write_implant(folder / "implant")
        pool = stack.enter_context(ThreadPoolExecutor(options.clients))
        stack.callback(stop.set)
        polling = [
            pool.submit(poll, url, tokens[0], cohort.id, stop) for _ in range(options.clients)
        ]
        for _ in range(options.jobs):
            job = clinic.wait_for_job(clinic.submit_job("dose", folder / "implant").id)
            whole, free, ahead = waits(database, job.id)
            print(
                f"a dose job started after {whole:.1f} s, {free:.2f} s after a slot came free;"
                f" {ahead} of the cohort's runs or trials started while it waited"
            )
        stop.set()
        times = [seconds for it in polling for seconds in it.result()]
        median, p95 = 1000 * np.percentile(times, (50, 95))
        print(f"{len(times)} polls of the cohort: median {median:.1f} ms, p95 {p95:.1f} ms")
        print(f"the cohort is still {research.job(cohort.id).state}")
        print(meter)


if __name__ == "__main__":
    main()

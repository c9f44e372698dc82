"""Kills and freezes every part of a real service at random, and checks every trial and job.

python -m benchmarks.soak [--faults 1000] [--seed 0]

Two servers and three workers reach PostgreSQL through PgBouncer in transaction mode, each in its
own role. Faults come in overlapping bursts; after each, studies must move again. Jobs are submitted
all the while. The seed fixes the faults, their order and their lengths, but not the instant at
which each finds a process.
"""

import argparse
import random
import secrets
import tempfile
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from benchmarks.machine import Meter
from benchmarks.soak_jobs import JobWitness
from phantomfit_optimizer.problems import get_problem
from phantomfit_studies.access.database_roles import set_up_roles
from phantomfit_studies.life_cycle.control import create_study
from phantomfit_studies.search_space.spec import StudySpec
from phantomfit_studies.storage import schema
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import list_studies, list_trials
from tests.services import Background, PgBouncer, Postgres, Redis, free_port, wait_for
from tests.studies.driving import results, sound, undisturbed

LEASE = 4
BURST = 10
STUDIES = 4
BUDGET = 20
KINDS = ("worker", "server", "Redis", "PostgreSQL", "PgBouncer")


class Command:
    """A `phantomfit` command that can be killed and started again, as the servers can."""

    def __init__(self, name, arguments, env, folder):
        self._name, self._arguments, self._env, self._folder = name, arguments, env, folder
        self._lives = 0

    def start(self):
        self._lives += 1
        log = self._folder / f"{self._name}-{self._lives}.log"
        self.process = Background(self._arguments, self._env, log).process

    def stop(self):
        self.process.kill()
        self.process.wait()


def plan(count, rng):
    """Draw `count` faults, each as (kind, which one, "kill" or "freeze", seconds).

    Each burst both kills and freezes every kind of process.
    """
    pairs = [(kind, how) for kind in KINDS for how in ("kill", "freeze")]
    faults = []
    while len(faults) < count:
        for kind, how in rng.sample(pairs, len(pairs)):
            seconds = rng.uniform(0, 2) if rng.random() < 0.85 else rng.uniform(LEASE, 1.5 * LEASE)
            faults.append((kind, rng.randrange(6), how, seconds))
    return faults[:count]


def inflict(victim, turn, how, seconds):
    """Kill a process and restart it after `seconds`, or freeze it and its children for that long.

    The lock `turn` keeps two faults from hitting the same process at once.
    """
    with turn:
        assert victim.process.poll() is None, f"{vars(victim)} ended by itself"
        if how == "kill":
            victim.stop()
            time.sleep(seconds)
            return victim.start()
        parent = psutil.Process(victim.process.pid)
        parent.suspend()
        frozen = [parent, *parent.children(recursive=True)]
        try:
            signal_all(frozen, psutil.Process.suspend)
            time.sleep(seconds)
        finally:
            signal_all(frozen, psutil.Process.resume)


def signal_all(processes, send):
    """Call `send` on each process, skipping those that have ended."""
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            send(process)


class Witness:
    """Keeps studies running, and remembers each result as it was first seen."""

    def __init__(self, database, seed, budget):
        self.database, self._seed, self._budget, self.seen = database, seed, budget, {}

    def studies(self, **which):
        """List the studies that this witness created, leaving out those of the jobs."""
        return [it for it in list_studies(self.database, **which) if it.problem]

    def top_up(self):
        studies = self.studies()
        assert all(it.state in ("running", "completed") for it in studies), studies
        for index in range(len(studies), STUDIES + sum(it.state == "completed" for it in studies)):
            spec = {"problem": "zdt1", "budget": self._budget, "seed": 1000 * self._seed + index}
            spec |= {"delay_seconds": (0.2, 3), "overlap": index % 3 == 2}
            create_study(self.database, StudySpec(**spec))

    def completed(self):
        return sum(study.completed for study in self.studies())

    def look(self, newest=None):
        for study in self.studies(limit=newest):
            assert study.planned <= study.budget, study
            for trial in list_trials(self.database, study.id):
                if trial.objectives or trial.id in self.seen:
                    assert self.seen.setdefault(trial.id, trial) == trial, "a result has changed"

    def verify(self):
        self.look()
        problem = get_problem("zdt1")
        for trial in self.seen.values():
            x = np.array(list(trial.parameters.values()))
            assert trial.objectives == problem.evaluate(x).tolist(), trial
        studies = [sound(self.database, study) for study in self.studies()]
        for study in studies:
            assert (study.state, study.completed) == ("completed", study.budget), study
            if not study.overlap:
                expected = undisturbed(budget=study.budget, seed=study.seed)
                assert results(self.database, study) == expected
        return studies


def soak(postgres, redis, folder, count, seed, budget=BUDGET, say=lambda _: None):
    """Run studies and jobs through `count` faults, and check their results.

    Return the faults, the studies, the trials and each job's number of restarts. Raise
    `AssertionError` if anything is lost, doubled, changed or over budget.
    """
    with ExitStack() as stack:
        database = stack.enter_context(closing(Database(postgres.new_database())))
        schema.upgrade(database)
        password = secrets.token_hex(8)
        roles = set_up_roles(database, {"server": password, "worker": password})
        pooler = stack.enter_context(PgBouncer(postgres, dict.fromkeys(roles, password)))
        common = {"PHANTOMFIT_BROKER_URL": redis.url, "PHANTOMFIT_LEASE_SECONDS": str(LEASE)}
        (logs := folder / "logs").mkdir()
        common |= {"PHANTOMFIT_SPOOL_DIR": str(logs / "spool"), "PHANTOMFIT_THREADS": "1"}
        as_server, as_worker = (
            common | {"PHANTOMFIT_DATABASE_URL": pooler.url(role, database.url.database)}
            for role in roles
        )
        # One worker has real simulation children. The others save the CPU of starting theirs.
        slots = [("--slots", 1), *[("--slots", 4, "--rehearsal")] * 2]
        ports = [free_port(), free_port()]
        victims = {
            "server": [
                Command(f"server{it}", ("serve", "--port", it), as_server, logs) for it in ports
            ],
            "worker": [
                Command(f"worker{n}", ("worker", *it), as_worker, logs)
                for n, it in enumerate(slots)
            ],
            "Redis": [redis],
            "PostgreSQL": [postgres],
            "PgBouncer": [pooler],
        }
        for command in victims["server"] + victims["worker"]:
            command.start()
            stack.callback(command.stop)

        witness, rng = Witness(database, seed, budget), random.Random(seed)
        faults, turns = plan(count, rng), defaultdict(threading.Lock)
        jobs = JobWitness(database, ports, folder)
        submitting = stack.enter_context(ThreadPoolExecutor(1)).submit(jobs.submit_until_stopped)
        stack.callback(jobs.stopping.set)
        for start in range(0, count, BURST):
            assert not submitting.done(), submitting.exception()
            witness.top_up()
            before = witness.completed()
            wait_for(lambda at=before: witness.completed() >= at + 5, "studies to move", 300)
            witness.look(newest=3 * STUDIES)
            witness.top_up()
            with ThreadPoolExecutor(BURST) as pool:
                under_way = []
                for kind, which, how, seconds in faults[start : start + BURST]:
                    victim = victims[kind][which % len(victims[kind])]
                    under_way.append(pool.submit(inflict, victim, turns[victim], how, seconds))
                    time.sleep(rng.uniform(0, 0.8))
                for fault in under_way:
                    fault.result()
            done = min(start + BURST, count)
            say(f"{done} faults, {witness.completed()} trials, {len(jobs.seen)} jobs")
        jobs.stopping.set()
        submitting.result()
        wait_for(lambda: not jobs.unfinished(), "the last jobs", 600)
        wait_for(lambda: not list_studies(database, state="running"), "the last studies", 600)
        for command in victims["server"] + victims["worker"]:
            assert command.process.poll() is None, f"{vars(command)} ended by itself"
        return faults, witness.verify(), list(witness.seen.values()), jobs.verify(logs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options, meter = parser.parse_args(), Meter()
    folder = Path(tempfile.mkdtemp(prefix="phantomfit-soak-"))
    print(f"logs are in {folder}", flush=True)
    with Postgres() as postgres, Redis() as redis:
        faults, studies, trials, restarts = soak(
            postgres, redis, folder, options.faults, options.seed, say=partial(print, flush=True)
        )
        print(meter)
    counts = Counter(f"{how} {kind}" for kind, _, how, _ in faults)
    print(", ".join(f"{count} × {what}" for what, count in sorted(counts.items())))
    exact, again = sum(not it.overlap for it in studies), sum(it.attempts > 1 for it in trials)
    print(f"{len(trials)} trials in {len(studies)} studies; {again} were started more than once")
    print(f"none lost, doubled, changed or over budget; {exact} studies equal an undisturbed run")
    print(
        f"{len(restarts)} jobs completed once each; {sum(map(bool, restarts))} were started again"
    )
    print("the patient's name and ID are in no table, log or artifact")


if __name__ == "__main__":
    main()

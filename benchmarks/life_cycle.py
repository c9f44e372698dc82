"""Measures the life cycle's cost on real PostgreSQL, Redis and Celery. Needs the `test` extra.

python -m benchmarks.life_cycle cost      # beside Optuna's storage, if that is installed
python -m benchmarks.life_cycle overlap
"""

import argparse
import importlib.util
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np

from benchmarks.machine import cpu_seconds
from phantomfit_optimizer.problems import get_problem
from phantomfit_studies.life_cycle.control import create_study
from phantomfit_studies.search_space.spec import StudySpec
from phantomfit_studies.settings import folder_url
from phantomfit_studies.storage import schema
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import get_study, list_trials
from phantomfit_studies.storage.records import Trial
from tests.services import Background, Postgres, Redis, wait_for


@contextmanager
def service(folder: Path, url: str, broker_url: str, slots: list[int]) -> Iterator[Database]:
    """Start a server and a worker for each entry of `slots`, warm them up, and yield the database.

    With no broker, the server runs the slots itself.
    """
    env = {"PHANTOMFIT_DATABASE_URL": url, "PHANTOMFIT_BROKER_URL": broker_url}
    with closing(Database(url)) as database, ExitStack() as stack:
        schema.upgrade(database)
        local = 0 if broker_url else sum(slots)
        server = Background(["serve", "--port", 0, "--workers", local], env, folder / "server.log")
        stack.callback(server.end)
        workers = [
            Background(["worker", "--slots", count], env, folder / f"worker-{number}.log")
            for number, count in enumerate(slots if broker_url else [])
        ]
        for worker in workers:
            stack.callback(worker.end)
        for worker in workers:
            worker.wait_for_log("listening to the broker")
        # Every slot starts its simulation child, as on a service that has run for a while.
        run(database, budget=sum(slots), batch_size=sum(slots), delay_seconds=(1, 1))
        yield database


def run(database: Database, **spec: object) -> tuple[list[Trial], float]:
    """Run a study, of ZDT1 by default. Return its trials, and the seconds from creation to end."""
    spec = {"problem": "zdt1", "algorithm": "random"} | spec
    study = create_study(database, StudySpec(**spec))
    wait_for(lambda: get_study(database, study.id).ended_at, seconds=7200, pause=0.25)
    study = get_study(database, study.id)
    assert study.completed == study.budget
    return list_trials(database, study.id), study.ended_at - study.created_at


def optuna_seconds(url: str, trials: int) -> tuple[float, float]:
    """Return the wall and CPU seconds that Optuna takes for this many trials of ZDT1.

    It runs in one process, with no queue, lease or child process.
    """
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    problem = get_problem("zdt1")
    study = optuna.create_study(
        storage=url.replace("postgresql:", "postgresql+psycopg:"),
        sampler=optuna.samplers.RandomSampler(0),
        directions=["minimize"] * 2,
    )

    def objective(trial: "optuna.Trial") -> list[float]:
        x = [trial.suggest_float(f"x{n}", 0, 1) for n in range(len(problem.space.lower))]
        return list(problem.evaluate(np.array(x)))

    study.optimize(objective, n_trials=2)
    cpu, started = cpu_seconds(), time.perf_counter()
    study.optimize(objective, n_trials=trials)
    return time.perf_counter() - started, cpu_seconds() - cpu


def cost(folder: Path, postgres: Postgres, redis: Redis, options: argparse.Namespace) -> None:
    """Print the wall and CPU time per trial on SQLite and PostgreSQL, and Optuna's if installed."""
    trials = options.trials or 150

    def row(name: str, wall: float, cpu: float) -> None:
        print(f"{name:<46}{1000 * wall / trials:8.1f}{1000 * cpu / trials:8.1f}", flush=True)

    print(f"{f'ms a trial, {trials} trials of 10 variables':<46}{'wall':>8}{'CPU':>8}")
    for name, url, broker_url in (
        ("phantomfit, SQLite, one local slot", folder_url(folder), ""),
        ("phantomfit, PostgreSQL and Celery, one slot", postgres.new_database(), redis.url),
    ):
        with service(folder, url, broker_url, [1]) as database:
            cpu = cpu_seconds()
            _, wall = run(database, budget=trials)
            row(name, wall, cpu_seconds() - cpu)
    if importlib.util.find_spec("optuna"):
        row("Optuna, SQLite", *optuna_seconds(f"sqlite:///{folder}/optuna.db", trials))
        row("Optuna, PostgreSQL", *optuna_seconds(postgres.new_database(), trials))


def overlap(folder: Path, postgres: Postgres, redis: Redis, options: argparse.Namespace) -> None:
    """Print how busy 50 slots stay on trials that sleep for uneven times."""
    slots, delays = [25, 25], (15 * 60 / options.faster, 25 * 60 / options.faster)
    mode = {"batch_size": sum(slots)} if options.in_batches else {"overlap": True}
    with service(folder, postgres.new_database(), redis.url, slots) as database:
        spec = {"budget": options.trials or 450, "algorithm": options.algorithm} | mode
        trials, wall = run(database, delay_seconds=delays, **spec)
    # Only time asleep in the child counts as busy, not claiming or reporting.
    ends = np.array([trial.ended_at for trial in trials])
    seconds = np.array([trial.seconds for trial in trials])
    starts = np.sort(ends - seconds)
    first, last = starts[sum(slots) - 1], starts[-1]
    busy = np.clip(ends, first, last) - np.clip(ends - seconds, first, last)
    print(f"{len(trials)} trials of {delays[0]:g} to {delays[1]:g} s on 50 slots, in {wall:.0f} s")
    print(f"busy from the 50th start to the last: {busy.sum() / sum(slots) / (last - first):.1%}")
    print(f"busy from creation to the last result: {seconds.sum() / sum(slots) / wall:.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=("cost", "overlap"))
    parser.add_argument("--trials", type=int)
    parser.add_argument("--faster", type=float, default=300, help="than 15 to 25 minutes")
    parser.add_argument("--algorithm", default="random", help="for overlap")
    parser.add_argument("--in-batches", action="store_true", help="of 50, and no overlap")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Postgres(True) as postgres, Redis() as redis:
        (cost if options.measure == "cost" else overlap)(Path(folder), postgres, redis, options)


if __name__ == "__main__":
    main()

"""Runs a large cluster on one machine: real PostgreSQL, Redis and Celery, and trials that sleep.

python -m benchmarks.many_slots busy   # 1,000 slots, with IDW-SAEA proposing
python -m benchmarks.many_slots rate   # the most trials a second that one study can take
python -m benchmarks.many_slots idle   # what an idle worker costs the database
"""

import argparse
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import psycopg

from benchmarks.life_cycle import run
from benchmarks.machine import Meter, cpu_seconds
from phantomfit_studies.storage import schema
from phantomfit_studies.storage.database import Database
from tests.services import Background, Postgres, Redis

CONNECTIONS = "SELECT count(*) - 1 FROM pg_stat_activity WHERE backend_type = 'client backend'"


@contextmanager
def cluster(
    folder: Path, url: str, redis: Redis, slots: list[int], server=True
) -> Iterator[Database]:
    """Start a rehearsal worker per entry of `slots`, and any server, and yield the database."""
    env = {"PHANTOMFIT_DATABASE_URL": url, "PHANTOMFIT_BROKER_URL": redis.url}
    with closing(Database(url)) as database, ExitStack() as stack:
        schema.upgrade(database)
        if server:
            stack.callback(Background(["serve", "--port", 0], env, folder / "server.log").end)
        workers = [
            Background(["worker", "--slots", count, "--rehearsal"], env, folder / f"{number}.log")
            for number, count in enumerate(slots)
        ]
        for worker in workers:
            stack.callback(worker.end)
        for worker in workers:
            worker.wait_for_log("listening to the broker")
        yield database


@contextmanager
def counting_connections(postgres: Postgres) -> Iterator[list[int]]:
    """Yield a list that receives PostgreSQL's number of client connections every half second."""
    counts, stop = [], threading.Event()

    def count() -> None:
        with psycopg.connect(postgres.url(), autocommit=True) as connection:
            while not stop.wait(0.5):
                counts.append(connection.execute(CONNECTIONS).fetchone()[0])

    (thread := threading.Thread(target=count)).start()
    try:
        yield counts
    finally:
        stop.set()
        thread.join()


def busy(folder: Path, postgres: Postgres, redis: Redis, options: argparse.Namespace) -> None:
    """Print how busy the slots stay while IDW-SAEA proposes, and the peak connection count."""
    slots, workers = options.slots, options.workers or 10
    delays = (15 * 60 / options.faster, 25 * 60 / options.faster)
    spec = {"algorithm": "idw-saea", "overlap": True, "batch_size": options.batch_size}
    with (
        cluster(folder, postgres.new_database(), redis, [slots // workers] * workers) as database,
        counting_connections(postgres) as connections,
    ):
        meter = Meter()
        trials, wall = run(
            database, budget=options.trials or 5 * slots, delay_seconds=delays, **spec
        )
        print(f"{len(trials)} trials of {delays[0]:g} to {delays[1]:g} s; {meter}")
    # Only time asleep counts as busy, not claiming, reporting or waiting for a batch.
    starts = np.array([trial.started_at for trial in trials])
    ends = starts + [trial.seconds for trial in trials]
    first, last = np.sort(starts)[[slots - 1, -1]]
    share = np.sum(np.clip(ends, first, last) - np.clip(starts, first, last)) / (last - first)
    print(f"{slots} slots on {workers} workers, all started after {first - starts.min():.0f} s")
    print(f"busy from then to the last start, {last - first:.0f} s later: {share / slots:.1%}")
    print(f"busy from creation to the last result: {np.sum(ends - starts) / slots / wall:.1%}")
    print(f"PostgreSQL connections: at most {max(connections)}")


def rate(folder: Path, postgres: Postgres, redis: Redis, options: argparse.Namespace) -> None:
    """Print how many instant trials a second one study completes, and the CPU time of each."""
    for slots in ([1] * 4, [50] * 2):
        with cluster(folder, postgres.new_database(), redis, slots) as database:
            run(database, budget=100, batch_size=100)
            meter, cpu = Meter(), cpu_seconds()
            trials, wall = run(database, budget=options.trials or 3000, batch_size=1000)
            cost = 1000 * (cpu_seconds() - cpu) / len(trials)
            print(
                f"{len(slots)} workers of {slots[0]} slots: {len(trials) / wall:.0f} trials a "
                f"second, {cost:.1f} ms of CPU each in all processes; {meter}"
            )


def idle(folder: Path, postgres: Postgres, redis: Redis, options: argparse.Namespace) -> None:
    """Print an idle worker's cost to PostgreSQL in connections, transactions, writes and CPU."""

    def totals() -> np.ndarray:
        cpu, parent = 0.0, psutil.Process(postgres.process.pid)
        for process in parent.children():
            with suppress(psutil.NoSuchProcess):
                cpu += sum(process.cpu_times()[:2])
        asked = """SELECT sum(xact_commit + xact_rollback), sum(tup_updated),
                          pg_current_wal_lsn() - '0/0' FROM pg_stat_database"""
        return np.array([cpu, *connection.execute(asked).fetchone()], dtype=float)

    workers, seconds = options.workers or 10, 120
    with (
        cluster(folder, postgres.new_database(), redis, [1] * workers, server=False),
        psycopg.connect(postgres.url(), autocommit=True) as connection,
    ):
        time.sleep(35)  # until the statistics of starting up are in
        before, meter = totals(), Meter()
        time.sleep(seconds)
        cpu, transactions, rows, wal = (totals() - before) * 60 / seconds / workers
        held = connection.execute(CONNECTIONS).fetchone()[0] - 1
        print(f"{workers} idle workers of one slot hold {held} connections; {meter}")
    print(
        f"each, a minute: {transactions:.0f} transactions, {rows:.1f} rows updated, "
        f"{wal / 1000:.1f} KB of WAL, {1000 * cpu:.0f} ms of PostgreSQL's CPU"
    )


def main() -> None:
    measures = {it.__name__: it for it in (busy, rate, idle)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("--slots", type=int, default=1000)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--trials", type=int)
    parser.add_argument("--batch-size", type=int, default=100)
    parser.add_argument("--faster", type=float, default=20, help="than 15 to 25 minutes")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Postgres(True) as postgres, Redis() as redis:
        measures[options.measure](Path(folder), postgres, redis, options)


if __name__ == "__main__":
    main()

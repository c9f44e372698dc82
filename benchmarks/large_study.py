"""Measures a real server on a running study of a case that has 100,000 made-up trials.

python -m benchmarks.large_study [--database sqlite|postgresql] [--trials 100000]

Each answer is first asked of a server that has just started, and so has nothing in memory. Then
clients follow the study once a second, as in `benchmarks.polling`, while results are told.
"""

import argparse
import asyncio
import signal
import tempfile
import threading
import time
from collections import defaultdict
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import httpx
import numpy as np
import psutil
from sqlalchemy import text, update

from benchmarks.dashboard import fill
from benchmarks.machine import Meter, cpu_seconds
from benchmarks.polling import Socket, follow, work
from phantomfit_studies.access.tokens import create_token
from phantomfit_studies.life_cycle import control
from phantomfit_studies.settings import folder_url
from phantomfit_studies.storage import schema
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import get_study
from phantomfit_studies.storage.summaries.fronts import next_behind
from phantomfit_studies.storage.tables import StudyRow
from tests.api.serving import bearer
from tests.services import Background, Postgres, free_port, wait_for

WAITING = 200


class Memory(threading.Thread):
    """A thread that samples the server's peak memory in MB, counting shared pages once.

    `own` covers the API and the coordinator. `all` adds the process that is started for a report or
    an export.
    """

    def __init__(self, server: Background) -> None:
        super().__init__(daemon=True)
        self._server, self.own, self.all, self.stop = server, 0.0, 0.0, threading.Event()

    def run(self) -> None:
        while not self.stop.wait(0.25):
            with suppress(psutil.Error):
                self.sample()

    def sample(self) -> None:
        own = [psutil.Process(self._server.pid), *self._server.descendants()]
        tasks = self._server.children("anyio.to_process")
        sizes = {it: it.memory_full_info() for it in own}
        total = sum(it.uss for it in sizes.values()) + max(it.rss - it.uss for it in sizes.values())
        self.all = max(self.all, total / 2**20)
        self.own = max(
            self.own, (total - sum(sizes[it].uss for it in tasks if it in sizes)) / 2**20
        )


def reopen(database: Database) -> None:
    """Switch study 1 to the external engine, and queue points for a client to ask for."""
    study, random = get_study(database, 1), np.random.default_rng(1)
    with database.write() as session:
        session.execute(update(StudyRow).values(engine="external"))
    points = [
        {it.name: random.uniform(it.low, it.high) for it in study.variables} for _ in range(WAITING)
    ]
    control.queue_points(database, 1, points, extend=True)


def first_answers(port: int, token: str) -> None:
    """Time the first request to each costly route of a server that has just started."""
    url = f"http://127.0.0.1:{port}/v1/studies/1"
    with httpx.Client(headers=bearer(token), timeout=600, trust_env=False) as client:
        client.get(url).raise_for_status()
        for route in (
            "front",
            "exports/trials.csv",
            "hypervolume",
            "importance",
            "sample",
            "report",
        ):
            cpu, started = cpu_seconds(), time.perf_counter()
            with client.stream("GET", f"{url}/{route}") as response:
                pieces = response.raise_for_status().iter_raw()
                size, first = len(next(pieces)), time.perf_counter() - started
                size += sum(map(len, pieces))
            print(
                f"  {route:<19} first byte {first:5.2f} s, all {size / 1e6:5.1f} MB in "
                f"{time.perf_counter() - started:5.2f} s, CPU {cpu_seconds() - cpu:5.2f} s"
            )


async def polls(port: int, token: str, cursor: int, args: argparse.Namespace) -> None:
    """Print the latency of the clients' polls while two results a second are told."""
    times: dict[str, list[float]] = defaultdict(list)
    worker, *clients = [await Socket(port, token, times).open() for _ in range(args.clients + 1)]
    until = time.monotonic() + args.seconds
    following = (follow(client, cursor, 1, until) for client in clients)
    random = np.random.default_rng(2)
    told = work(worker, 2, until, lambda _: random.uniform(0.07, 0.4, 2).tolist())
    await asyncio.gather(told, *following)
    every = [seconds for route in times.values() for seconds in route]
    for route, seconds in (*times.items(), ("all", every)):
        median, p95 = 1000 * np.percentile(seconds, (50, 95))
        print(f"  {route:<13} {len(seconds):>6}  median {median:6.1f} ms  p95 {p95:6.1f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--database", choices=("sqlite", "postgresql"), default="postgresql")
    parser.add_argument("--trials", type=int, default=100_000)
    parser.add_argument("--clients", type=int, default=20)
    parser.add_argument("--seconds", type=float, default=20)
    args = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        url = folder_url(folder)
        if args.database == "postgresql":
            url = stack.enter_context(Postgres()).new_database()
        database = stack.enter_context(closing(Database(url)))
        schema.upgrade(database)
        fill(database, folder / "case", args.trials)
        reopen(database)
        with database.write() as session:
            session.execute(text("ANALYZE"))
        port, token = free_port(), create_token(database, "benchmark")

        def serve() -> Background:
            arguments = ("serve", "--port", port, "--workers", 0)
            server = Background(arguments, {"PHANTOMFIT_DATABASE_URL": url}, folder / "log")
            stack.callback(server.end, signal.SIGTERM)
            server.wait_for_log("serving")
            return server

        # The trials were inserted directly, so the coordinator has yet to store their front, as
        # after an upgrade.
        server, started = serve(), time.perf_counter()
        wait_for(lambda: next_behind(database) is None, "the stored front")
        print(f"the front was stored {time.perf_counter() - started:.1f} s after the first start")
        server.end(signal.SIGTERM)
        (memory := Memory(serve())).start()
        time.sleep(5)
        meter = Meter()
        first_answers(port, token)
        memory.stop.set()  # reading a process's pages holds up that process, and this one
        print(f"{args.clients} clients, with two results a second:")
        asyncio.run(polls(port, token, get_study(database, 1).revision, args))
        memory.sample()
        print(f"memory at most {memory.own:.0f} MB, or {memory.all:.0f} MB with a task; {meter}")


if __name__ == "__main__":
    main()

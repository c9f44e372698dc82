"""Measures the latency of 50 clients that poll a real server's running study of 10,000 trials.

python -m benchmarks.polling [--database sqlite|postgresql] [--seconds 10]

Each client follows the trials by cursor and, when they have changed, fetches the study, its front
and its hypervolume, all with ETags. Results are told over REST meanwhile. Clients poll first once
a second, and then with no pause at all. They are bare sockets, to take little of the server's CPU.
"""

import argparse
import asyncio
import gzip
import json
import random
import re
import signal
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import psutil
from sqlalchemy import event

from phantomfit_studies.access.tokens import create_token
from phantomfit_studies.life_cycle import control
from phantomfit_studies.search_space.spec import StudySpec
from phantomfit_studies.settings import folder_url
from phantomfit_studies.states import TrialState
from phantomfit_studies.storage import schema
from phantomfit_studies.storage.changes import locked
from phantomfit_studies.storage.database import Database
from tests.api.serving import api_client
from tests.services import Background, Postgres, free_port

WAITING = 1000


def fill(database: Database, trials: int) -> int:
    """Create study 1 with improving ZDT1 results and some waiting trials. Return its revision."""
    variables = [{"name": f"x{index}", "low": 0, "high": 1} for index in range(10)]
    control.create_study(database, StudySpec(variables=variables, budget=trials + WAITING))
    x = np.random.default_rng(0).random((trials + WAITING, 10))
    x[:, 1:] *= np.linspace(1, 0.02, len(x))[:, None]
    for start in range(0, len(x), 1000):
        with locked(database, 1) as locked_study:
            for number, row in enumerate(x[start : start + 1000].tolist(), start):
                trial = locked_study.add({f"x{i}": value for i, value in enumerate(row)}, "user")
                if number < trials:
                    trial.objectives = zdt1(row)
                    locked_study.move(trial, TrialState.COMPLETED)
    return locked_study.study.revision


def zdt1(x: list[float]) -> list[float]:
    g = 1 + sum(x[1:])
    return [x[0], g * (1 - (x[0] / g) ** 0.5)]


class Socket:
    """A minimal HTTP client for study 1 that sends ETags, and records GET latencies in `times`."""

    def __init__(self, port: int, token: str, times: dict[str, list[float]]) -> None:
        self.port, self.token, self.times, self.tags = port, token, times, {}

    async def open(self) -> "Socket":
        self.reader, self.writer = await asyncio.open_connection("127.0.0.1", self.port)
        return self

    async def send(self, route: str, body: dict | None = None) -> bytes:
        name, content = route.partition("?")[0], b"" if body is None else json.dumps(body).encode()
        head = (
            f"{'GET' if body is None else 'POST'} /v1/studies/1{route} HTTP/1.1\r\nHost: here\r\n"
            f"Authorization: Bearer {self.token}\r\nAccept-Encoding: gzip\r\n"
            f"If-None-Match: {self.tags.get(name, 'none')}\r\n"
            f"Content-Type: application/json\r\nContent-Length: {len(content)}\r\n\r\n"
        )
        started = time.perf_counter()
        self.writer.write(head.encode() + content)
        answer = (await self.reader.readuntil(b"\r\n\r\n")).decode()
        length = re.search(r"content-length: (\d+)", answer)
        data = await self.reader.readexactly(int(length[1])) if length else b""
        assert answer[9:12] in ("200", "304"), answer + repr(data)
        if body is None:
            self.times[name or "/study"].append(time.perf_counter() - started)
            self.tags[name] = re.search(r"etag: (.*)\r", answer)[1]
        return data


async def follow(socket: Socket, cursor: int, interval: float, until: float) -> None:
    """Poll for new trials and, if there are any, fetch the study, its front and hypervolume."""
    await asyncio.sleep(random.random() * interval)
    while (started := time.monotonic()) < until:
        if data := await socket.send(f"/trials?since={cursor}"):
            page = json.loads(gzip.decompress(data) if data[0] == 0x1F else data)
            cursor = page["cursor"]
            for route in ("", "/front", "/hypervolume") if page["items"] else ():
                await socket.send(route)
        await asyncio.sleep(max(0, started + interval - time.monotonic()))


async def work(socket: Socket, rate: float, until: float, simulate=zdt1) -> None:
    """Ask for trials and tell their results, at `rate` a second, until the time `until`."""
    while (started := time.monotonic()) < until:
        lease = json.loads(await socket.send("/ask", {}))["lease"]
        trial = lease["trial"]
        result = {
            "token": lease["token"],
            "objectives": simulate(list(trial["parameters"].values())),
        }
        await socket.send(f"/trials/{trial['number']}/tell", result)
        await asyncio.sleep(max(0, started + 1 / rate - time.monotonic()))


async def measure(port: int, token: str, server: psutil.Process, args: argparse.Namespace) -> None:
    """Print the latency and the server's CPU time, for polls once a second and with no pause."""
    times: dict[str, list[float]] = defaultdict(list)
    worker, *clients = [await Socket(port, token, times).open() for _ in range(args.clients + 1)]
    await worker.send("/hypervolume")
    print(f"the first hypervolume after a start: {times['/hypervolume'][0]:.2f} s")
    for interval in (1, 0):
        worker.tags.clear()
        cursor = json.loads(await worker.send(""))["revision"]
        times.clear()
        until, cpu = time.monotonic() + args.seconds, sum(server.cpu_times()[:2])
        following = (follow(client, cursor, interval, until) for client in clients)
        await asyncio.gather(work(worker, args.results, until), *following)
        every = [seconds for route in times.values() for seconds in route]
        cost = 1000 * (sum(server.cpu_times()[:2]) - cpu) / len(every)
        print(
            f"{'once a second' if interval else 'with no pause'}: "
            f"{len(every) / args.seconds:.0f} requests a second, {cost:.2f} ms of server CPU each"
        )
        for route, seconds in (*times.items(), ("all", every)):
            median, p95 = 1000 * np.percentile(seconds, (50, 95))
            print(f"  {route:<13} {len(seconds):>6}  median {median:6.1f} ms  p95 {p95:6.1f} ms")


def count_queries(database: Database, revision: int) -> None:
    """Print how many SQL statements a poll takes, with nothing new and with 500 new trials."""
    statements = []
    event.listen(database.engine, "before_cursor_execute", lambda *_: statements.append(None))
    with api_client(database) as api:
        for what, since in (("nothing new", revision), ("500 new trials", revision - 500)):
            statements.clear()
            api.get(f"/v1/studies/1/trials?since={since}").raise_for_status()
            print(f"a poll with {what}: {len(statements)} queries")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--database", choices=("sqlite", "postgresql"), default="postgresql")
    parser.add_argument("--trials", type=int, default=10_000)
    parser.add_argument("--clients", type=int, default=50)
    parser.add_argument("--results", type=float, default=2, help="told each second")
    parser.add_argument("--seconds", type=float, default=10, help="for each of the two rates")
    args = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        url = folder_url(folder)
        if args.database == "postgresql":
            url = stack.enter_context(Postgres()).new_database()
        database = stack.enter_context(closing(Database(url)))
        schema.upgrade(database)
        count_queries(database, fill(database, args.trials))
        port, token = free_port(), create_token(database, "benchmark", requests_per_second=10**6)
        arguments = ("serve", "--port", port, "--workers", 0)
        server = Background(arguments, {"PHANTOMFIT_DATABASE_URL": url}, folder / "log")
        stack.callback(server.end, signal.SIGTERM)
        server.wait_for_log("serving")
        asyncio.run(measure(port, token, psutil.Process(server.pid), args))


if __name__ == "__main__":
    main()

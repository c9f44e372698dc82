"""`phantomfit worker`: joins a server's database and broker, from any node."""

import socket
from contextlib import closing
from typing import Annotated

import typer

from phantomfit.cli.flags import Engines, Slots, flag
from phantomfit.cli.printing import say
from phantomfit_common.errors import InputError
from phantomfit_operations.requests import require_positive

IDLE_HELP = "A worker exits after this many seconds without a trial."


def worker(
    slots: Slots = 1,
    engines: Engines = None,
    idle_seconds: Annotated[float | None, flag("S", IDLE_HELP)] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Only test whether this host has a healthy worker.")
    ] = False,
    rehearsal: Annotated[
        bool,
        typer.Option(
            "--rehearsal", help="Run test problems in threads, not processes, to allow many slots."
        ),
    ] = False,
) -> None:
    """Run a server's trials. Needs PHANTOMFIT_DATABASE_URL and PHANTOMFIT_BROKER_URL."""
    if check:
        raise typer.Exit(_check())

    from phantomfit_studies.logs import configure_logging
    from phantomfit_studies.settings import read_settings
    from phantomfit_worker.node import require_settings, run_node

    require_positive(slots=slots, idle_seconds=idle_seconds)
    settings = read_settings()
    require_settings(settings)

    from phantomfit_worker.engines import available_engines, check_engine

    for engine in engines or []:
        check_engine(engine)
    configure_logging()
    run_node(settings, engines or available_engines(), slots, idle_seconds, rehearsal=rehearsal)


def _check() -> int:
    """Print this host's workers, and return exit status 0 if any is idle or busy, else 1."""
    from phantomfit_studies.life_cycle.workers import list_workers
    from phantomfit_studies.settings import read_settings
    from phantomfit_studies.states import WorkerState
    from phantomfit_studies.storage.database import Database

    if not (url := read_settings().database_url):
        raise InputError("set PHANTOMFIT_DATABASE_URL, as for the server")
    with closing(Database(url, connections=1)) as database:
        here = [it for it in list_workers(database) if it.host == socket.gethostname()]
    say(
        "\n".join(" ".join([it.name, it.state, *it.set_aside.values()]) for it in here)
        or "no worker on this host"
    )
    return 0 if any(it.state in (WorkerState.IDLE, WorkerState.BUSY) for it in here) else 1

"""`phantomfit worker`: joins a server's database and broker, from any node."""

import socket
from contextlib import closing
from typing import Annotated

import typer

from phantomfit_common.errors import InputError

Slots = Annotated[int, typer.Option(help="Simulations at a time, one core each.", metavar="N")]
Engines = Annotated[
    list[str] | None,
    typer.Option(
        "--engine", help="Take only this engine's trials; may be repeated.", metavar="NAME"
    ),
]
IDLE_HELP = "Leave after this long without a trial."


def register(app: typer.Typer) -> None:
    app.command()(worker)


def worker(
    slots: Slots = 1,
    engines: Engines = None,
    idle_seconds: Annotated[float | None, typer.Option(help=IDLE_HELP, metavar="S")] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Only test whether this host has a healthy worker.")
    ] = False,
) -> None:
    """Run a server's trials. Needs PHANTOMFIT_DATABASE_URL and PHANTOMFIT_BROKER_URL."""
    if check:
        raise typer.Exit(_check())

    from phantomfit_studies.logs import configure_logging
    from phantomfit_studies.settings import read_settings
    from phantomfit_worker.node import require_service, run_node

    require_positive(slots=slots, idle_seconds=idle_seconds)
    settings = read_settings()
    require_service(settings)

    from phantomfit_worker.engines import available_engines, check_engine

    for engine in engines or []:
        check_engine(engine)
    configure_logging()
    run_node(settings, engines or available_engines(), slots, idle_seconds)


def require_positive(**flags: float | None) -> None:
    for name, value in flags.items():
        if value is not None and not value > 0:
            raise InputError(f"--{name.replace('_', '-')} must be more than 0, not {value:g}")


def _check() -> int:
    from phantomfit_studies.life_cycle.workers import list_workers
    from phantomfit_studies.settings import read_settings
    from phantomfit_studies.states import WorkerState
    from phantomfit_studies.storage.database import Database

    if not (url := read_settings().database_url):
        raise InputError("set PHANTOMFIT_DATABASE_URL, as for the server")
    with closing(Database(url)) as database:
        here = [it for it in list_workers(database) if it.host == socket.gethostname()]
    typer.echo("\n".join(f"{it.name} {it.state}" for it in here) or "no worker on this host")
    return 0 if any(it.state in (WorkerState.IDLE, WorkerState.BUSY) for it in here) else 1

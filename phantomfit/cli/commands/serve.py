"""`phantomfit serve`: the API, the dashboard and the coordinator."""

from pathlib import Path
from typing import Annotated

import typer

from phantomfit.cli.flags import flag


def serve(
    folder: Annotated[
        Path | None,
        typer.Argument(metavar="[DIR]", help="An output folder of `fit` or `demo` to open."),
    ] = None,
    host: Annotated[
        str, flag("H", "The address to listen on.", envvar="PHANTOMFIT_HOST")
    ] = "127.0.0.1",
    port: Annotated[
        int,
        flag(
            "P",
            "The port to listen on; 0 picks a free one.",
            envvar="PHANTOMFIT_PORT",
            min=0,
            max=65535,
        ),
    ] = 8000,
    workers: Annotated[
        int | None,
        flag(
            "N",
            "Simulations at a time on this machine (default: one per core; none with a broker).",
            min=0,
        ),
    ] = None,
    log_reads: Annotated[
        bool,
        typer.Option(
            "--log-reads", envvar="PHANTOMFIT_LOG_READS", help="Log successful GET requests too."
        ),
    ] = False,
) -> None:
    """Run the API and the dashboard.

    Alone it keeps its studies in ./phantomfit-data and simulates on this machine. With
    PHANTOMFIT_DATABASE_URL and PHANTOMFIT_BROKER_URL it uses PostgreSQL and Celery workers.
    """
    from phantomfit.cli.serving import run_server

    run_server(folder, host, port, workers, log_reads)

"""Runs the API beside the coordinator, until it is told to stop."""

import gc
import ipaddress
import logging
import signal
import socket
import sys
import threading
from contextlib import closing
from pathlib import Path

import uvicorn

from phantomfit.cli.printing import say
from phantomfit_api.app import create_app
from phantomfit_api.gate.limits import read_limits
from phantomfit_api.health_checks import HealthMonitor
from phantomfit_common.errors import InputError
from phantomfit_common.scratch import sweep
from phantomfit_studies.access.database_roles import require_rights
from phantomfit_studies.access.tokens import create_sign_in_token
from phantomfit_studies.logs import configure_logging
from phantomfit_studies.settings import DATABASE_FILE, Settings, folder_url, read_settings
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.schema import open_database, wait_until_reachable
from phantomfit_worker.refusals import require_broker_access, stopping_when_refused
from phantomfit_worker.service import run_service

log = logging.getLogger(__name__)

FINISH_REQUESTS_SECONDS = 5
# This exceeds the usual proxy's timeout, so that a proxy never reuses a connection as we close it.
KEEP_ALIVE_SECONDS = 75
# After each wait for the network or the database, a poll waits this long for a busy thread to
# release the GIL.
THREAD_SWITCH_SECONDS = 0.0005


def run_server(
    folder: Path | None, host: str, port: int, workers: int | None, log_reads: bool
) -> None:
    """Serve the API and run the coordinator until the process is told to stop.

    With `folder`, serve that output folder's database instead of the configured one. `workers` is
    the number of simulations to run at a time on this machine.
    """
    settings, limits = _settings(folder), read_limits()
    sweep()
    configure_logging()
    logging.getLogger("uvicorn").setLevel(logging.WARNING)
    logging.getLogger("api.requests").setLevel(logging.DEBUG if log_reads else logging.INFO)
    # uvicorn raises the signal again once it has stopped. Exit normally then, so that the workers
    # are still shut down.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: sys.exit(0))
    with (
        _listen(host, port) as listener,
        closing(_open(settings)) as database,
        run_service(settings, workers) as service,
    ):
        monitor = HealthMonitor(database, service.name, lambda: service.stuck)
        seconds = min(settings.lease_seconds / 6, 10)
        threading.Thread(target=monitor.run, args=(seconds,), name="watch", daemon=True).start()
        config = uvicorn.Config(
            create_app(
                database, settings, limits=limits, problems=service.problems, monitor=monitor
            ),
            loop="asyncio",
            ws="none",
            log_config=None,
            access_log=False,
            server_header=False,
            timeout_keep_alive=KEEP_ALIVE_SECONDS,
            timeout_graceful_shutdown=FINISH_REQUESTS_SECONDS,
        )
        address = _address(listener)
        log.info("serving %s at %s", database, address, extra={"url": address})
        if not ipaddress.ip_address(listener.getsockname()[0]).is_loopback:
            log.warning("other machines can connect, and tokens travel in clear: use a TLS proxy")
        if database.embedded:
            # A browser never sends the fragment, so the token reaches no log.
            say(f"Sign in at {address}/#token={create_sign_in_token(database)}")
        sys.setswitchinterval(THREAD_SWITCH_SECONDS)
        # Garbage collection would otherwise take half the time of serving a page of 10,000 trials.
        gc.freeze()
        gc.set_threshold(20_000)
        server = uvicorn.Server(config)

        def stop() -> None:
            server.should_exit = True

        with stopping_when_refused(database, settings, "server", stop):
            server.run([listener])


def _open(settings: Settings) -> Database:
    """Open the database, and check that a server has its rights there and on the broker.

    This waits for PostgreSQL to become reachable. An SQLite file that cannot be opened fails at
    once, because waiting would not help.
    """
    embedded = settings.url.startswith("sqlite:")
    database = wait_until_reachable(lambda: open_database(settings.url), -1 if embedded else None)
    wait_until_reachable(lambda: require_rights(database, "server"))
    require_broker_access(settings, "server")
    return database


def _settings(folder: Path | None) -> Settings:
    """Read the settings. With `folder`, use its database and no broker."""
    settings = read_settings()
    if folder is None:
        return settings
    if not (folder / DATABASE_FILE).is_file():
        raise InputError(f"{folder}: has no {DATABASE_FILE}, so it is no output folder of fit")
    return settings.model_copy(update={"database_url": folder_url(folder), "broker_url": None})


def _listen(host: str, port: int) -> socket.socket:
    """Open the listening socket, or raise `InputError` if the address cannot be used."""
    if not (host := host.strip("[] ")):
        raise InputError("--host is empty: give 127.0.0.1, or 0.0.0.0 for every address")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except (OSError, TypeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise InputError(
            f"cannot listen on {host} port {port}: {cause}; choose another --host or --port"
        ) from None
    # Connections inherit this. Without it, a body waits 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _address(listener: socket.socket) -> str:
    """Return the listener's URL, with the loopback address in place of a wildcard."""
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

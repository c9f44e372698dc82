"""Ends a server or a worker that the database or the broker refuses.

An outage passes by itself, so it is waited out. A wrong password or a missing right does not, and a
process that waited for it would look alive while doing nothing.
"""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from phantomfit_studies.access.database_roles import Kind, require_rights
from phantomfit_studies.errors import RefusedError, UnavailableError
from phantomfit_studies.settings import Settings
from phantomfit_studies.storage.database import Database

log = logging.getLogger(__name__)

REFUSALS_IN_A_ROW = 3
"""The process stops after so many refused checks in a row.

The checks are half a lease apart, which leaves one lease period in which to fix a mistake.
"""


def require_broker_access(settings: Settings, side: Kind) -> None:
    """Raise `RefusedError` if the broker refuses this side. One that is down is only logged."""
    try:
        _check_broker(settings, side)
    except RefusedError:
        raise
    except UnavailableError as error:
        log.warning("%s; workers are taking trials from the database until it is back", error)


@contextmanager
def stopping_when_refused(
    database: Database, settings: Settings, side: Kind, stop: Callable[[], None]
) -> Iterator[None]:
    """Call `stop` if a refusal lasts, and raise its `RefusedError` once the block has ended."""
    ended = threading.Event()
    refusals: list[RefusedError] = []

    def watch() -> None:
        while not ended.wait(settings.lease_seconds / 2):
            if refusal := _refusal(database, settings, side):
                refusals.append(refusal)
            else:
                refusals.clear()
            if len(refusals) == REFUSALS_IN_A_ROW:
                return stop()

    threading.Thread(target=watch, name="refusals", daemon=True).start()
    try:
        yield
    finally:
        ended.set()
    if len(refusals) == REFUSALS_IN_A_ROW:
        raise refusals[-1]


def _refusal(database: Database, settings: Settings, side: Kind) -> RefusedError | None:
    """Check access to the database and the broker, and return the first refusal, if any."""
    for check in (partial(require_rights, database), partial(_check_broker, settings)):
        try:
            check(side)
        except RefusedError as error:
            return error
        except Exception as error:  # The process's own work reports outages and other faults.
            log.debug("access could not be checked: %s", error)
    return None


def _check_broker(settings: Settings, side: Kind) -> None:
    if settings.broker_url:
        # Celery takes long to import, and a server without a broker does not need it.
        from phantomfit_worker import broker

        broker.check_broker(settings, broker.SENDING if side == "server" else broker.RECEIVING)

"""Detects problems of the service as a whole, such as a full disk.

They are kept in the server's memory and added to responses as those are sent. A full disk or a
stuck coordinator is exactly what would prevent storing them in the database.
"""

import logging
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from sqlalchemy.exc import ProgrammingError

from phantomfit_studies.errors import DiskFullError, UnavailableError
from phantomfit_studies.life_cycle.servers import another_steps
from phantomfit_studies.life_cycle.workers import DISK_FULL, worker_problems
from phantomfit_studies.states import StudyState
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.disk_probe import check_writable, is_full
from phantomfit_studies.storage.records import Study

log = logging.getLogger(__name__)

HEADER = "X-Phantomfit-Trouble"
FRESH_SECONDS = 1.0
PROBLEMS = {
    "disk_full": "the database's disk is full, so results wait at the workers",
    "no_writes": "the database takes no writes, so results wait at the workers",
    "coordinator_stuck": "the coordinator is stuck, so no batch is proposed",
    "scratch_full": "the server's temporary folder is full, so uploads and exports fail",
}
"""The message for each kind of problem. None names a host, because /readyz needs no token."""


class HealthMonitor:
    """Checks the storage, the coordinator and the temporary folder, and remembers what is wrong.

    `name` is this server's name, and `stuck` says whether its coordinator has stopped stepping.
    """

    def __init__(
        self, database: Database, name: str = "", stuck: Callable[[], bool] = bool
    ) -> None:
        self._name = name
        self.kinds: list[str] = []
        self._database = database
        self._stuck = stuck
        self._halting: str | None = None
        self._looking = threading.Lock()
        self._stale_from = 0.0

    @property
    def text(self) -> str:
        """The messages of the current problems on one line, or "" if there are none."""
        return "; ".join(PROBLEMS[kind] for kind in self.kinds)

    def explained(self, study: Study) -> Study:
        """Return the study with the service problem that holds it up, if any, as its `reason`."""
        if (cause := self._halting) and study.state is StudyState.RUNNING:
            return replace(study, reason=cause)
        return study

    def run(self, seconds: float) -> None:
        """Check the service's health every so many seconds, for as long as the process lives."""
        while True:
            time.sleep(seconds)
            try:
                self.look()
            except UnavailableError:
                continue  # Every response already reports this.
            except Exception:
                log.exception("the service's health could not be checked")

    def look(self) -> None:
        """Check the service's health now, unless the last check is under `FRESH_SECONDS` old.

        Raise `UnavailableError` if the database cannot even be read.
        """
        with self._looking:
            if time.monotonic() < self._stale_from:
                return
            kinds = self._of_storage()
            halting = list(kinds)
            if not kinds and self._stuck():
                kinds.append("coordinator_stuck")
                halting = [] if another_steps(self._database, self._name) else list(kinds)
            if _scratch_is_full():
                kinds.append("scratch_full")
            for kind in set(kinds) - set(self.kinds):
                log.warning("%s", PROBLEMS[kind])
            self.kinds, self._halting = kinds, PROBLEMS[halting[0]] if halting else None
            self._stale_from = time.monotonic() + FRESH_SECONDS

    def _of_storage(self) -> list[str]:
        """List the kinds of problem that keep the database from storing results."""
        told = worker_problems(self._database)
        try:
            check_writable(self._database)
        except DiskFullError:
            return ["disk_full"]
        except UnavailableError:
            return ["no_writes"]
        except ProgrammingError:
            pass  # Our role may make no temporary table, so only the workers can tell.
        return ["disk_full" if DISK_FULL in told else "no_writes"] if told else []


def _scratch_is_full() -> bool:
    try:
        return is_full(Path(tempfile.gettempdir()))
    except OSError:  # No temporary folder is writable.
        return True

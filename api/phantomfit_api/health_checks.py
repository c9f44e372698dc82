"""What is wrong with the service as a whole.

It is kept in the server's memory and added to answers as they leave, since a full disk or a stuck
coordinator is just what would keep it from being written into the database.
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
"""By kind. They name no host, because /readyz needs no token."""


class HealthMonitor:
    """`stuck` says whether the coordinator of this server, `name`, has stopped stepping."""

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
        return "; ".join(PROBLEMS[kind] for kind in self.kinds)

    def explained(self, study: Study) -> Study:
        """With the trouble that holds it up as its `reason`."""
        if (cause := self._halting) and study.state is StudyState.RUNNING:
            return replace(study, reason=cause)
        return study

    def run(self, seconds: float) -> None:
        """Looks at this interval, for as long as the process lives."""
        while True:
            time.sleep(seconds)
            try:
                self.look()
            except UnavailableError:
                continue  # every answer says that already
            except Exception:
                log.exception("the service's health could not be checked")

    def look(self) -> None:
        """Raises `UnavailableError` if the database cannot even be read."""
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
    except OSError:  # none could be written
        return True

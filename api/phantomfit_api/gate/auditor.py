"""Writes requests into the audit log, before their answers leave."""

import asyncio
import logging
import re
import time
from collections import OrderedDict, deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict

from starlette.types import Scope

from phantomfit_api.gate.subjects import action_of
from phantomfit_studies.access.audit import Entry, record
from phantomfit_studies.access.tokens import Authorization, Subject
from phantomfit_studies.storage.database import Database

log = logging.getLogger(__name__)

REPEAT_SECONDS = 600
"""A page polls every second, so the same read by the same token is entered once in this time."""
WAIT_SECONDS = 1.0
RETRY_SECONDS = 5.0
MOST_KEPT = 100_000

_LISTS = ("/v1/cases", "/v1/studies", "/v1/audit")
# A simulator repeats these as a page repeats its reads. What it tells is always entered.
_ROUTINE = re.compile(r"/(ask|renew)$")


class Auditor:
    """While the database takes no writes, reading must go on. Entries then go to the server's log
    at once, and to the database when it is back.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self._thread = ThreadPoolExecutor(1, "audit")
        self._waiting: deque[Entry] = deque()
        self._seen: OrderedDict[object, float] = OrderedDict()
        self._retry_at = 0.0

    async def note(
        self, scope: Scope, path: str, found: Authorization, subject: Subject | None, status: int
    ) -> None:
        """A route that makes a case or a study names it in `request.state.made`."""
        token, method = found.token, scope["method"]
        projects = [found.project] if found.project else []
        if made := scope["state"].get("made"):
            projects, subject = [made[0]], made[1]
        elif path in _LISTS and method == "GET":
            projects = list(token.projects)
        action, what = action_of(method, path), f"{method} {ascii(path[:200])[1:-1]}"
        repeats = action == "read" or status >= 400 or _ROUTINE.search(path)
        if projects and not (repeats and self._is_repeat((token.id, what, status >= 400))):
            ids = {f"{subject.kind}_id": subject.id} if subject else {}
            for project in projects:
                entry = Entry(found.now, project, token.name, action, what, token.id, status, **ids)
                if len(self._waiting) < MOST_KEPT:
                    self._waiting.append(entry)
                if self._retry_at:
                    _log(entry)
        elif not self._retry_at:
            return
        if self._waiting and time.monotonic() >= self._retry_at:
            writing = asyncio.get_running_loop().run_in_executor(self._thread, self._write)
            await asyncio.wait([writing], timeout=WAIT_SECONDS)

    def _is_repeat(self, key: object) -> bool:
        now = time.monotonic()
        while self._seen and (
            len(self._seen) > MOST_KEPT or next(iter(self._seen.values())) < now - REPEAT_SECONDS
        ):
            self._seen.popitem(last=False)
        known = key in self._seen
        self._seen.setdefault(key, now)
        return known

    def _write(self) -> None:
        if time.monotonic() < self._retry_at:
            return
        entries = [self._waiting.popleft() for _ in range(len(self._waiting))]
        try:
            if entries:
                record(self._database, entries)
            self._retry_at = 0
        except Exception as error:
            log.warning("the audit log cannot be written: %s", error)
            self._waiting.extendleft(reversed(entries))
            if not self._retry_at:
                for entry in list(self._waiting):
                    _log(entry)
            self._retry_at = time.monotonic() + RETRY_SECONDS


def _log(entry: Entry) -> None:
    log.warning("audit: %s: %s", entry.who, entry.what, extra={"audit": asdict(entry)})

"""Writes requests into the audit log, before their responses are sent."""

import asyncio
import logging
import re
import time
from collections import OrderedDict, deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict

from phantomfit_api.gate.requester import Requester
from phantomfit_api.gate.subjects import action_of
from phantomfit_studies.access.audit import Entry, record
from phantomfit_studies.access.tokens import Subject
from phantomfit_studies.storage.database import Database

log = logging.getLogger(__name__)

REPEAT_SECONDS = 600
"""A page polls every second, so the same read by the same token is entered once in this time."""
MOST_REFUSALS = 20
"""The most refusals of one kind and one token entered in `REPEAT_SECONDS`, whatever their paths."""
WAIT_SECONDS = 1.0
RETRY_SECONDS = 5.0
MOST_KEPT = 100_000

_COLLECTIONS = ("/v1/cases", "/v1/studies", "/v1/jobs")
_LISTS = (*_COLLECTIONS, "/v1/audit")
# A simulator repeats these requests as often as a page polls. Its results are always entered.
_ROUTINE = re.compile(r"/(ask|renew)$")


class _RecentCounts:
    """Counts events by key. A key's count starts again `REPEAT_SECONDS` after its first event."""

    def __init__(self) -> None:
        self._counts: OrderedDict[object, tuple[float, int]] = OrderedDict()

    def add(self, *key: object) -> int:
        """Count one event, and return the key's count."""
        now, counts = time.monotonic(), self._counts
        while counts and (
            len(counts) > MOST_KEPT or next(iter(counts.values()))[0] < now - REPEAT_SECONDS
        ):
            counts.popitem(last=False)
        since, count = counts.get(key, (now, 0))
        counts[key] = since, count + 1
        return count + 1


class Auditor:
    """Enters each request in the log of a project in which its token has a role, and no other.

    While the database takes no writes, reading must go on. Entries then go to the server's log
    at once, and to the database when it is back.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self._thread = ThreadPoolExecutor(1, "audit")
        self._waiting: deque[Entry] = deque()
        self._recent = _RecentCounts()
        self._retry_at = 0.0

    async def note(
        self, requester: Requester, method: str, path: str, subject: Subject | None, status: int
    ) -> None:
        """Enter a request that is about to be answered with `status`, if it is worth an entry."""
        entries = self._entries(requester, method, path, subject, status)
        if not (entries or self._retry_at):
            return
        for entry in entries:
            if len(self._waiting) < MOST_KEPT:
                self._waiting.append(entry)
            if self._retry_at:
                _log(entry)
        if self._waiting and time.monotonic() >= self._retry_at:
            writing = asyncio.get_running_loop().run_in_executor(self._thread, self._write)
            await asyncio.wait([writing], timeout=WAIT_SECONDS)

    def _entries(
        self, requester: Requester, method: str, path: str, subject: Subject | None, status: int
    ) -> list[Entry]:
        """Build the request's audit entries, or none if it is not audited or is a recent repeat.

        A route that creates a case, a study or a job names it in `request.state.made`.
        """
        token, owner, now = requester.authorization
        projects = requester.projects
        creates = method == "POST" and path in _COLLECTIONS
        if made := requester.state.get("made"):
            projects, subject = (made[0],), made[1]
        elif not (subject or creates or (method == "GET" and path in _LISTS)):
            return []
        elif owner not in token.projects:
            # Another project's study is entered like one that does not exist. Otherwise the
            # caller's own log would tell the two apart.
            subject = None

        action, what = action_of(method, path), f"{method} {ascii(path[:200])[1:-1]}"
        refused = status >= 400
        repeats = not creates and (action == "read" or refused or _ROUTINE.search(path))
        if repeats and self._recent.add(token.id, what, refused and status) > 1:
            return []
        if refused:
            # Counted by kind, so that a run of harmless refusals cannot hide one that matters.
            count = self._recent.add(token.id, projects, action, creates, subject is None)
            if count > MOST_REFUSALS:
                return []
            if count == MOST_REFUSALS:
                what += " (further refusals like this are left out for up to ten minutes)"
        ids = {f"{subject.kind}_id": subject.id} if subject else {}
        return [
            Entry(now, it, token.name, action, what, token.id, status, **ids) for it in projects
        ]

    def _write(self) -> None:
        """Write the waiting entries to the database.

        On failure, log them and keep them for a retry.
        """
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

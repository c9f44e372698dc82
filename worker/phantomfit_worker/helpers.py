"""Runs the coordinator's tasks in parallel helper processes, each with time and memory limits.

A helper that hangs or runs out of memory is killed, and only its own study is affected.
"""

import logging
import os
import time
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection

from phantomfit_common.processes import ONE_THREAD, Child, describe_exit
from phantomfit_studies.errors import UnavailableError
from phantomfit_studies.life_cycle.tasks import InlineRunner, Task, give_up
from phantomfit_studies.logs import configure_logging
from phantomfit_studies.settings import Settings
from phantomfit_studies.storage.database import Database

log = logging.getLogger(__name__)

MOST_HELPERS = 16
KEPT_FREE = 4
"""The number of helpers reserved for projects with no task under way.

So one project cannot hold up all the others.
"""
QUEUE_SECONDS = 0.5
"""A task waits for a helper that has been busy for less than this time.

Starting a new process would take longer.
"""
IDLE_SECONDS = 120.0
FRUITLESS_SECONDS = 0.25
"""The pause before a task that changed nothing is run again."""
MOST_DEATHS = 2
"""A task is given up when so many helpers have died on it.

The first death may be no fault of the task, since the machine may have been short of memory.
"""


class _Helper:
    """One helper process, with the task that it is running, if any."""

    def __init__(self, settings: Settings) -> None:
        self.child = Child(__name__, os.environ | ONE_THREAD, memory_mb=settings.proposal_mb)
        self.child.connection.send(settings)
        self.ready = False
        self.task: Task | None = None
        self.since = time.monotonic()
        self.studies: set[int] = set()
        """The ids of the studies whose trials and algorithms this helper has cached."""

    @property
    def seconds(self) -> float:
        """The time for which the helper has been on its present task, or idle."""
        return time.monotonic() - self.since


class HelperPool:
    """A `TaskRunner` that gives tasks to helper processes, and never waits for one.

    Use it from the coordinator's thread only.
    """

    def __init__(self, database: Database, settings: Settings) -> None:
        self._database = database
        self._settings = settings
        self._helpers: list[_Helper] = []
        self._deaths: Counter[Task] = Counter()
        self._not_before: dict[Task, float] = {}

    def run_due(self, due: Sequence[Task], running: Collection[int]) -> bool:
        """Collect the helpers' answers, start the due tasks, and say whether a study changed."""
        before = {it.task for it in self._helpers}
        moved = sum(self._check(helper, running) for helper in list(self._helpers)) > 0
        self._not_before = {it: at for it, at in self._not_before.items() if at > time.monotonic()}
        # After an upgrade every study is due to be judged, which must not take all the cores.
        tidying = any(it and not it.project for it in before)
        for task in due:
            waits = self._has_its_share(task.project) if task.project else tidying
            if waits or task in before or task in self._not_before:
                continue
            if helper := self._free_for(task):
                helper.task, helper.since = task, time.monotonic()
                if task.kind == "propose":
                    for other in self._helpers:
                        other.studies.discard(task.subject)
                    helper.studies.add(task.subject)
                helper.studies.intersection_update(running)
                with suppress(OSError):  # the next check finds it dead
                    helper.child.connection.send((task, helper.studies))
        return moved

    def restart_deadlines(self) -> None:
        for helper in self._helpers:
            helper.since = time.monotonic()

    def close(self) -> None:
        for helper in list(self._helpers):
            self._end(helper)

    def _has_its_share(self, project: str | None) -> bool:
        """Say whether the project must wait: it has a helper, and only reserved ones are left."""
        at_work = [it.task.project for it in self._helpers if it.task]
        return project in at_work and len(at_work) >= MOST_HELPERS - KEPT_FREE

    def _free_for(self, task: Task) -> _Helper | None:
        """Return an idle helper for the task, preferring the one that has cached its study.

        Return None if the task must wait. If all helpers have long been busy, start another.
        """
        homes = (it for it in self._helpers if task.subject in it.studies)
        home = None if task.kind.endswith("job") else next(homes, None)
        if home and (home.task is None or home.seconds < QUEUE_SECONDS):
            return None if home.task else home
        if idle := [it for it in self._helpers if it.ready and it.task is None]:
            return idle[0]
        stuck = all(it.ready and it.seconds >= QUEUE_SECONDS for it in self._helpers)
        if stuck and len(self._helpers) < MOST_HELPERS:
            self._helpers.append(_Helper(self._settings))
        return None

    def _check(self, helper: _Helper, running: Collection[int]) -> bool:
        """Take the helper's answer, if it has one, and say whether its task changed a study.

        Also remove a helper that has died, has run out of time, or is no longer needed.
        """
        task = helper.task
        try:
            if helper.child.connection.poll():
                moved: bool = helper.child.connection.recv()
                helper.ready, helper.task, helper.since = True, None, time.monotonic()
                if task:
                    del self._deaths[task]
                    self._not_before[task] = helper.since + (0 if moved else FRUITLESS_SECONDS)
                return moved
        except (EOFError, OSError):
            how = describe_exit(self._end(helper))
            if not helper.ready:
                raise RuntimeError(f"the coordinator's helper {how} as it started") from None
            if task:
                self._deaths[task] += 1
                if self._deaths[task] >= MOST_DEATHS:
                    self._give_up(task, f"failed: its process {how}")
            return False
        seconds = self._settings.proposal_seconds
        if task and helper.seconds > seconds:
            self._end(helper)
            self._give_up(task, f"took over {seconds:g} s (PHANTOMFIT_PROPOSAL_SECONDS)")
        elif task:
            stopped = task.kind == "propose" and task.subject not in running
            if stopped and helper.seconds > QUEUE_SECONDS:
                self._end(helper)
        elif helper.seconds > IDLE_SECONDS and helper.studies.isdisjoint(running):
            self._end(helper)
        return False

    def _end(self, helper: _Helper) -> int:
        self._helpers.remove(helper)
        return helper.child.kill()

    def _give_up(self, task: Task, cause: str) -> None:
        log.warning("the task to %s %d %s", task.kind, task.subject, cause)
        del self._deaths[task]
        if task.kind in ("store front", "expire job"):  # These would be due again at once.
            self._not_before[task] = time.monotonic() + IDLE_SECONDS
        give_up(self._database, task, cause)


def main(connection: Connection) -> None:
    """Run the tasks that the pool sends, answering each with whether it changed a study."""
    settings: Settings = connection.recv()
    configure_logging()
    runner, moved = InlineRunner(Database(settings.url, connections=1)), False
    while True:
        connection.send(moved)
        task, kept = connection.recv()
        try:
            moved = runner.run_due([task], kept)
        except UnavailableError as error:
            log.warning("%s", error)
            moved = False

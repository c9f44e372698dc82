"""Limits a search to a number of iterations, or to a time on the clock."""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import TypeVar

Result = TypeVar("Result")

# One step of the gradient ascent is an iteration. A task of MO-GOMEA or BezEA tries every linkage
# set, which takes about as long as this many steps.
TASK_ITERATIONS = 5


class Budget:
    """A budget of `total` iterations, or of `total` seconds if it `is_timed`.

    A search that counts iterations never looks at the clock, so it can be repeated exactly.
    `on_spent` is told how much has been spent so far, on the thread that spends it.
    """

    def __init__(
        self,
        total: float,
        *,
        is_timed: bool = False,
        on_spent: Callable[[float], object] = lambda _: None,
    ) -> None:
        self.total, self.is_timed = total, is_timed
        self._on_spent, self._spent, self._started = on_spent, 0.0, time.monotonic()

    @property
    def share_spent(self) -> float:
        """The share that has been spent, from 0 to 1."""
        spent = time.monotonic() - self._started if self.is_timed else self._spent
        return 1.0 if spent >= self.total else spent / self.total

    @property
    def is_spent(self) -> bool:
        return self.share_spent == 1

    def part(self, share: float) -> "Budget":
        """Start a budget that is a share of this one. What it spends is also spent here."""
        before = self._spent
        return Budget(
            share * self.total,
            is_timed=self.is_timed,
            on_spent=lambda spent: self._reach(before + spent),
        )

    def spend(self, iterations: int = 1) -> None:
        """Record that this many more iterations have ended."""
        self._reach(time.monotonic() - self._started if self.is_timed else self._spent + iterations)

    def run_tasks(self, pool: Executor, tasks: Sequence[Callable[[], Result]]) -> list[Result]:
        """Run as many of the tasks as the budget allows, and always the first one."""
        if not self.is_timed:
            tasks = tasks[: max(math.ceil((self.total - self._spent) / TASK_ITERATIONS), 1)]

        def run(number: int) -> list[Result]:
            is_late = number and self.is_timed and self.is_spent
            return [] if is_late else [tasks[number]()]

        results = []
        for own in pool.map(run, range(len(tasks))):
            results += own
            self.spend(TASK_ITERATIONS)
        return results

    def _reach(self, spent: float) -> None:
        self._spent = spent
        self._on_spent(spent)

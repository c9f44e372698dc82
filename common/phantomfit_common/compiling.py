"""Lets processes that share a cache of machine code compile each kernel once, and says so."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from phantomfit_common import locks

MESSAGE = (
    "Compiling for this machine. That takes up to half a minute, once: "
    "all workers and later runs share the result."
)
# A process that has held a kernel for so long has been stopped, or its machine has.
_PATIENCE_SECONDS = 120.0
_QUIET_SECONDS = 2.0  # Less compiling than this needs no message.

log = logging.getLogger(__name__)
_said = threading.Lock()
_spent: list[float] = []


def _say() -> None:
    if _said.acquire(blocking=False):
        log.warning(MESSAGE)


announce: Callable[[], None] = _say
"""Called when this process has been compiling, or waiting for that, for a noticeable time."""


@contextmanager
def turn(lock: Path) -> Iterator[None]:
    """Wait for whoever else compiles the kernel that has this lock, and keep others waiting."""
    started = time.monotonic()
    with ExitStack() as held:
        while not claim(lock, held) and time.monotonic() < started + _PATIENCE_SECONDS:
            time.sleep(0.05)
            _note(0.05)
        started = time.monotonic()
        yield
    _note(time.monotonic() - started)


def claim(lock: Path, held: ExitStack) -> bool:
    """False if another process has the lock. Where no file can be locked, all may go ahead."""
    with suppress(OSError):
        return locks.claim(lock, held)
    return True


def _note(seconds: float) -> None:
    before = sum(_spent)
    _spent.append(seconds)
    if before < _QUIET_SECONDS <= before + seconds:
        announce()

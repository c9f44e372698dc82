"""Lets processes that share a cache compile each kernel only once, and tells the user of it."""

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
# A process that holds a kernel's lock for this long has been suspended, or its machine has.
_PATIENCE_SECONDS = 120.0
_QUIET_SECONDS = 2.0  # Less compiling than this needs no message.

log = logging.getLogger(__name__)
_said = threading.Lock()
_spent: list[float] = []


def _say() -> None:
    """Log `MESSAGE`, at most once in a process."""
    if _said.acquire(blocking=False):
        log.warning(MESSAGE)


announce: Callable[[], None] = _say
"""Called when this process has been compiling, or waiting for that, for a noticeable time."""


@contextmanager
def turn(lock: Path) -> Iterator[None]:
    """Wait while another process compiles the kernel with this lock, then hold the lock."""
    started = time.monotonic()
    with ExitStack() as held:
        while not claim(lock, held) and time.monotonic() < started + _PATIENCE_SECONDS:
            time.sleep(0.05)
            _note(0.05)
        started = time.monotonic()
        yield
    _note(time.monotonic() - started)


def claim(lock: Path, held: ExitStack) -> bool:
    """Try to take the lock, and return False if another process has it.

    If the lock file cannot be opened, return True, so that every process may go ahead.
    """
    with suppress(OSError):
        return locks.claim(lock, held)
    return True


def _note(seconds: float) -> None:
    """Add to the time spent compiling, and call `announce` when the total becomes noticeable."""
    before = sum(_spent)
    _spent.append(seconds)
    if before < _QUIET_SECONDS <= before + seconds:
        announce()

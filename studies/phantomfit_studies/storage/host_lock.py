"""Keeps a second machine out of an SQLite folder that is in use, as on NFS.

SQLite's write-ahead log is indexed in shared memory, so two machines would corrupt the file. Locks
cannot be trusted across hosts, nor their clocks. So each process keeps a mark in the folder and
rewrites it every few seconds; a mark of another machine that still changes means that it is there.
"""

import logging
import os
import secrets
import socket
import threading
import time
import weakref
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from phantomfit_studies.errors import RefusedError

log = logging.getLogger(__name__)

MARK = ".in-use"
RENEW_SECONDS = 2.0
GONE_SECONDS = 20.0


@cache
def machine() -> str:
    """Of the running kernel, which containers on one machine share as they share its memory."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text("ascii").strip()
    return socket.gethostname()


class HostLock:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._mark = folder / f"{MARK}_{machine()}_{secrets.token_hex(4)}_{os.getpid()}"
        self._lock = threading.Lock()
        self._renewed_at = -float("inf")
        self._ended: threading.Event | None = None

    def require(self) -> None:
        """Raises `RefusedError` while another machine uses the folder. A dead one is waited out."""
        if self._is_current():
            return
        with self._lock:
            if self._is_current() or not self._folder.is_dir():
                return
            # Marked first, so that of two machines that come at once, each sees the other.
            self._write()
            try:
                self._wait_for_others()
            except BaseException:
                self._withdraw()
                raise
            self._renewed_at = time.time()
            if self._ended is None:
                self._ended = threading.Event()
                keeper = weakref.ref(self), self._ended
                threading.Thread(target=_keep, args=keeper, name="tenancy", daemon=True).start()
                weakref.finalize(self, _remove, self._mark)

    def end(self) -> None:
        with self._lock:
            self._withdraw()
            # Those of killed helpers, which would hold up a copy of the folder on another machine.
            for path, (_, host) in self._marks().items():
                pid = path.name.rpartition("_")[2]
                here = _is_own(path) and host == socket.gethostname() and pid.isdecimal()
                if here and not psutil.pid_exists(int(pid)):
                    _remove(path)

    def renew(self) -> None:
        """After a freeze the mark is left to lapse, since another machine may have moved in."""
        with self._lock:
            if self._is_current():
                self._write()
                self._renewed_at = time.time()

    def _is_current(self) -> bool:
        # Not the monotonic clock, which stands still while the machine sleeps.
        return abs(time.time() - self._renewed_at) < GONE_SECONDS / 2

    def _write(self) -> None:
        with suppress(OSError):  # a full or read-only disk: we can still see the others
            self._mark.write_text(socket.gethostname(), "utf-8")

    def _withdraw(self) -> None:
        if self._ended:
            self._ended.set()
        self._ended, self._renewed_at = None, -float("inf")
        _remove(self._mark)

    def _wait_for_others(self) -> None:
        deadline = time.monotonic() + GONE_SECONDS
        if first := self._others():
            log.warning("%s was in use on another machine: checking that it has left", self._folder)
        while others := self._others():
            for path, (written_at, host) in others.items():
                if written_at != first.get(path, (None,))[0]:
                    raise RefusedError(
                        f"{self._folder} is in use on {host or 'another machine'}, and an SQLite "
                        "folder serves one machine at a time: work there, or use PostgreSQL"
                    )
            if time.monotonic() > deadline:
                for path in others:
                    _remove(path)
                return
            time.sleep(0.2)
        self._write()

    def _others(self) -> dict[Path, tuple[float, str]]:
        return {path: it for path, it in self._marks().items() if not _is_own(path)}

    def _marks(self) -> dict[Path, tuple[float, str]]:
        """Those that may be alive, with their times and hosts' names."""
        marks = {}
        for path in self._folder.glob(f"{MARK}_*"):
            # Opening it passes NFS's cache.
            with suppress(OSError), path.open(encoding="utf-8", errors="replace") as file:
                marks[path] = os.fstat(file.fileno()).st_mtime, file.read(100)
        # Our own mark tells the time on the file server's clock.
        now = marks.get(self._mark, (time.time(),))[0]
        for path in [path for path, (at, _) in marks.items() if at < now - 15 * GONE_SECONDS]:
            _remove(path)
            del marks[path]
        return marks


def _is_own(mark: Path) -> bool:
    return mark.name.startswith(f"{MARK}_{machine()}_")


def _keep(reference: "weakref.ref[HostLock]", ended: threading.Event) -> None:
    while not ended.wait(RENEW_SECONDS) and (host_lock := reference()):
        host_lock.renew()
        del host_lock


def _remove(mark: Path) -> None:
    with suppress(OSError):
        mark.unlink()

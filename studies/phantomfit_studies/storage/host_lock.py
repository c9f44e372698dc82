"""Keeps a second machine out of an SQLite folder that is in use, as on NFS.

SQLite's write-ahead log is indexed in shared memory, so two machines would corrupt the file.
Neither file locks nor clocks can be trusted across hosts. So each process keeps a marker file in
the folder and rewrites it every few seconds. If another machine's marker is still changing, that
machine is using the folder.
"""

import logging
import os
import secrets
import socket
import sys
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
    """Identify this machine by its kernel's boot id, or else by its host name.

    Containers on one machine have the same boot id, and can safely share the database.
    """
    if sys.platform == "linux":
        with suppress(OSError):
            return Path("/proc/sys/kernel/random/boot_id").read_text("ascii").strip()
    return socket.gethostname()


class HostLock:
    """This process's claim on an SQLite folder, kept alive by rewriting a marker file."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._mark = folder / f"{MARK}_{machine()}_{secrets.token_hex(4)}_{os.getpid()}"
        self._lock = threading.Lock()
        self._renewed_at = -float("inf")
        self._ended: threading.Event | None = None

    def require(self) -> None:
        """Claim the folder, or raise `RefusedError` while another machine is using it.

        The marker of a machine that has died delays this by up to `GONE_SECONDS`.
        """
        if self._is_current():
            return
        with self._lock:
            if self._is_current() or not self._folder.is_dir():
                return
            # Write our marker first, so that two machines that arrive together see each other.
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
        """Give up the claim, and remove the markers that dead processes on this host have left."""
        with self._lock:
            self._withdraw()
            # A killed helper's marker would hold up a copy of the folder on another machine.
            for path, (_, host) in self._marks().items():
                pid = path.name.rpartition("_")[2]
                here = _is_own(path) and host == socket.gethostname() and pid.isdecimal()
                if here and not psutil.pid_exists(int(pid)):
                    _remove(path)

    def renew(self) -> None:
        """Rewrite the marker, unless this process has been frozen for too long.

        After a freeze the marker is left to lapse, since another machine may have taken the folder.
        """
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
        """Watch other machines' markers.

        Raise `RefusedError` if one changes, and remove those that stay the same for `GONE_SECONDS`.
        """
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
        """Return the modification time and host name of each recent marker. Remove the old ones."""
        marks = {}
        for path in self._folder.glob(f"{MARK}_*"):
            # Opening the file bypasses NFS's cache.
            with suppress(OSError), path.open(encoding="utf-8", errors="replace") as file:
                marks[path] = os.fstat(file.fileno()).st_mtime, file.read(100)
        # Our own marker gives the time on the file server's clock.
        now = marks.get(self._mark, (time.time(),))[0]
        for path in [path for path, (at, _) in marks.items() if at < now - 15 * GONE_SECONDS]:
            _remove(path)
            del marks[path]
        return marks


def _is_own(mark: Path) -> bool:
    return mark.name.startswith(f"{MARK}_{machine()}_")


def _keep(reference: "weakref.ref[HostLock]", ended: threading.Event) -> None:
    """Renew the lock's marker regularly, until the lock is ended or garbage collected."""
    while not ended.wait(RENEW_SECONDS) and (host_lock := reference()):
        host_lock.renew()
        del host_lock


def _remove(mark: Path) -> None:
    with suppress(OSError):
        mark.unlink()

"""Starts and limits child processes. None can outlive its parent, even one ended by `kill -9`."""

import fcntl
import os
import resource
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import IO

# One thread, so that results do not depend on the machine's cores, and slots do not compete.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

_START = """\
import os, sys
sys.path[:] = sys.argv[1].split(os.pathsep)
from phantomfit_common.processes import _run_as_child
_run_as_child(sys.argv[2], *map(int, sys.argv[3:]))"""


class Child:
    """Runs `main(connection)` of a module, in a process group of its own.

    A terminal's Ctrl-C therefore reaches only the parent, and `kill` ends all that the child began.

    Args:
        environment: Its variables. Add `ONE_THREAD` where results must not depend on the cores.
        output: Where it prints. By default that is where the parent does.
        memory_mb: Beyond this it gets a `MemoryError`. 0 sets no limit.
        users_modules: Let it import from wherever the parent can, as a user's function may need.
    """

    def __init__(
        self,
        module: str,
        environment: Mapping[str, str],
        output: IO[bytes] | int | None = None,
        *,
        memory_mb: int = 0,
        users_modules: bool = False,
    ) -> None:
        ours, theirs = socket.socketpair()
        watched, self._lifeline = os.pipe()
        # A random.py in the user's folder must not be imported in place of Python's.
        folders = [str(Path(it).absolute()) for it in sys.path]
        late = [] if users_modules else [it for it in folders if it == str(Path.cwd())]
        path = os.pathsep.join([*(it for it in folders if it not in late), *late])
        handed = (theirs.fileno(), watched)
        try:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, path, module, *map(str, (*handed, memory_mb))],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=environment,
                pass_fds=handed,
                start_new_session=True,
            )
        except OSError:
            ours.close()
            os.close(self._lifeline)
            raise
        finally:
            theirs.close()
            os.close(watched)
        self.connection = Connection(ours.detach())

    def kill(self) -> int:
        """Ends the whole group, once. Returns the child's exit status."""
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.connection.close()
        os.close(self._lifeline)
        return self.process.wait()


def describe_exit(status: int) -> str:
    if status == -signal.SIGKILL:
        return "was killed, perhaps for lack of memory"
    if status < 0:
        return f"ended on signal {-status} ({signal.strsignal(-status)})"
    return f"exited with status {status}"


def _run_as_child(module: str, channel: int, lifeline: int, memory_mb: int) -> None:
    for descriptor in (channel, lifeline):
        os.set_inheritable(descriptor, False)
    _die_when_closed(lifeline)
    if memory_mb:
        with suppress(ValueError):  # The system's own limit is lower.
            most = resource.getrlimit(resource.RLIMIT_DATA)[1]
            resource.setrlimit(resource.RLIMIT_DATA, (memory_mb * 2**20, most))
    __import__(module, fromlist=["main"]).main(Connection(channel))


def _die_when_closed(lifeline: int) -> None:
    """Nothing is ever written to the lifeline; the kernel closes it when the parent dies."""
    if sys.platform == "linux":
        # The kernel itself then kills the group, even while compiled code holds the interpreter.
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpgrp())
        fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)

    def watch() -> None:
        os.read(lifeline, 1)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()

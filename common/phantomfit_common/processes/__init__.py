"""Starts and limits child processes. None can outlive its parent, even one ended by `kill -9`."""

import signal
import subprocess
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from multiprocessing import Pipe
from os import pathsep
from pathlib import Path
from typing import IO

from phantomfit_common.processes.memory import OUT_OF_MEMORY, limit_memory

if sys.platform == "win32":
    from phantomfit_common.processes.windows import Group, join_group
else:
    from phantomfit_common.processes.posix import Group, join_group

# One thread, so that results do not depend on the machine's cores, and slots do not compete.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

_START = """\
import os, sys
sys.path[:] = sys.argv[1].split(os.pathsep)
from phantomfit_common.processes import _run_as_child
_run_as_child(sys.argv[2], *map(int, sys.argv[3:]))"""
_SIGKILL = 9


class Child:
    """A child process that runs a module's `main(connection)`, in its own process group.

    A terminal's Ctrl-C therefore reaches only the parent, and `kill` ends all that the child began.

    Args:
        environment: Its variables. Add `ONE_THREAD` where results must not depend on the cores.
        output: Where it prints. By default that is where the parent does.
        memory_mb: Its limit, as `limit_memory` describes. 0 sets no limit.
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
        # A random.py in the user's folder must not be imported in place of Python's.
        folders = [str(Path(it).absolute()) for it in sys.path]
        late = [] if users_modules else [it for it in folders if it == str(Path.cwd())]
        path = pathsep.join([*(it for it in folders if it not in late), *late])
        ours, theirs = Pipe()
        with theirs, ExitStack() as on_failure:
            on_failure.callback(ours.close)
            self._group = Group()
            on_failure.callback(self._group.close)
            numbers = theirs.fileno(), self._group.handle, memory_mb
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, path, module, *map(str, numbers)],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=environment,
                **self._group.start_options(theirs.fileno()),
            )
            on_failure.pop_all()
        self.connection = ours

    def kill(self) -> int:
        """End the whole group. Call it only once. Returns the child's exit status."""
        self._group.kill(self.process)
        self.connection.close()
        self._group.close()
        return self.process.wait()


def describe_exit(status: int) -> str:
    """Say how a child ended, in words that can follow "its process"."""
    if status == OUT_OF_MEMORY:
        return "was ended because it needed more memory than its limit"
    if status == -_SIGKILL:
        return "was killed, perhaps for lack of memory"
    if status < 0:
        return f"ended on signal {-status} ({signal.strsignal(-status)})"
    return f"exited with status {status}"


def _run_as_child(module: str, channel: int, group: int, memory_mb: int) -> None:
    """Tie this process to its parent, limit its memory and run the module's `main`."""
    connection = join_group(group, channel)
    if memory_mb:
        limit_memory(memory_mb)
    __import__(module, fromlist=["main"]).main(connection)

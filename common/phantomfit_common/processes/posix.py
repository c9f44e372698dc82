"""Ties a child to its parent on Linux and macOS, through a process group and a pipe.

Nothing is ever written to the pipe. The kernel closes it when the parent dies, and the child then
kills its whole group.
"""

import fcntl
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

assert sys.platform != "win32"


class Group:
    """The parent's handle on a child's process group. The child passes `handle` to `join_group`."""

    def __init__(self) -> None:
        self.handle, self._own_end = os.pipe()

    def start_options(self, channel: int) -> dict[str, Any]:
        """Give the arguments for `Popen` that hand the child its channel and this group."""
        return {"pass_fds": (channel, self.handle), "start_new_session": True}

    def kill(self, child: "subprocess.Popen[bytes]") -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)

    def close(self) -> None:
        os.close(self._own_end)
        os.close(self.handle)


def join_group(handle: int, channel: int) -> Connection:
    """Have this process die with its parent, and give its connection to that parent."""
    for descriptor in (channel, handle):
        os.set_inheritable(descriptor, False)
    if sys.platform == "linux":
        # The kernel itself then kills the group, even while compiled code holds the interpreter.
        fcntl.fcntl(handle, fcntl.F_SETOWN, -os.getpgrp())
        fcntl.fcntl(handle, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(handle, fcntl.F_SETFL, os.O_ASYNC)

    def watch() -> None:
        os.read(handle, 1)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()
    return Connection(channel)

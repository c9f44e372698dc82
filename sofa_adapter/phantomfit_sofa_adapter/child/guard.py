"""Runs a command, and kills it with all that it started when standard input closes.

The parent process holds the other end of that pipe, so the command cannot outlive it, however it
dies. FOLDER is then removed too. SIGTERM also kills the command, but keeps the folder.

Usage: guard.py FOLDER COMMAND...; prints the command's exit status.
"""

import contextlib
import ctypes
import os
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time

_PR_SET_CHILD_SUBREAPER = 36
# A process that waits for a dead file server cannot be killed.
_KILL_SECONDS = 5
_ENDING = threading.Lock()


def _children() -> list[int]:
    """List the ids of this process's living children. The list is empty except on Linux."""
    found = []
    for name in os.listdir("/proc") if sys.platform == "linux" else ():  # noqa: PTH208
        with contextlib.suppress(OSError, ValueError):
            with open(f"/proc/{name}/stat", "rb") as file:  # noqa: PTH123
                state, parent = file.read().rpartition(b")")[2].split()[:2]
            if int(parent) == os.getpid() and (state != b"Z" or _has_threads(name)):
                found.append(int(name))
    return found


def _has_threads(name: str) -> bool:
    """Say whether the process with this id has threads besides its main one."""
    return len(os.listdir(f"/proc/{name}/task")) > 1  # noqa: PTH208


def _kill_descendants() -> None:
    """Kill all descendants, even those that left our process group or session, as mpirun's do.

    Each generation's orphans become our children, so none can escape between a listing and a kill.
    """
    deadline = time.monotonic() + _KILL_SECONDS
    # An empty listing is repeated, since it can miss a process whose parent dies just then.
    while (children := _children() or _children()) and time.monotonic() < deadline:
        for child in children:
            with contextlib.suppress(OSError):
                os.kill(child, signal.SIGKILL)
        time.sleep(0.005)


def _watch(folder: str) -> None:
    """Wait for standard input to close, then kill the command, remove the folder and exit."""
    while os.read(0, 1):
        pass
    _ENDING.acquire()
    _kill_descendants()
    # Nobody else is left to remove the trial's folder.
    shutil.rmtree(folder, ignore_errors=True)
    os.killpg(0, signal.SIGKILL)


def _end(*_: object) -> None:
    """Handle SIGTERM by killing the command and this process group."""
    _kill_descendants()
    os.killpg(0, signal.SIGKILL)


def main() -> None:
    """Run the command with its output in log.txt, kill what it left, and print its exit status."""
    folder, *command = sys.argv[1:]
    signal.signal(signal.SIGTERM, _end)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    threading.Thread(target=_watch, args=[folder], daemon=True).start()
    # A core dump would hold the anatomy, and can be as large as the memory cap.
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with open(f"{folder}/log.txt", "ab") as output:  # noqa: PTH123 (pathlib doubles this script's start-up)
        try:
            process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )
            while (ended := os.wait())[0] != process.pid:  # adopted orphans are reaped here too
                pass
            status = os.waitstatus_to_exitcode(ended[1])
        except OSError as error:
            output.write(f"cannot run {command[0]}: {error.strerror}\n".encode())
            status = 127
    with _ENDING:
        _kill_descendants()
        with contextlib.suppress(OSError):
            print(status, flush=True)
        os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    main()

"""Ties a child to its parent on Windows, through a job object.

Windows ends all processes in the job object when its last handle is closed, which happens when the
parent dies. The child joins by itself, because in a virtual environment the process that the parent
starts is only a launcher. It borrows the parent's handle, since the launcher would keep open any
that was inherited.
"""

import os
import subprocess
import sys
from multiprocessing import connection
from typing import Any, cast

import win32api
import win32con
import win32job

assert sys.platform == "win32"

_LIMITS = win32job.JobObjectExtendedLimitInformation
_HANDLE_BITS = 32


class Group:
    """The parent's handle on a child's job object.

    The child passes `handle`, which also holds the parent's process ID, to `join_group`.
    """

    def __init__(self) -> None:
        self._job = win32job.CreateJobObject(None, "")
        limits = win32job.QueryInformationJobObject(self._job, _LIMITS)
        limits["BasicLimitInformation"]["LimitFlags"] = win32job.JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE
        win32job.SetInformationJobObject(self._job, _LIMITS, limits)
        self.handle = os.getpid() << _HANDLE_BITS | int(self._job)

    def start_options(self, channel: int) -> dict[str, Any]:
        """Give the arguments for `Popen` that hand the child its channel, and keep Ctrl-C away."""
        os.set_handle_inheritable(channel, True)
        return {
            "startupinfo": subprocess.STARTUPINFO(lpAttributeList={"handle_list": [channel]}),
            "creationflags": subprocess.CREATE_NEW_PROCESS_GROUP,
        }

    def kill(self, child: "subprocess.Popen[bytes]") -> None:
        win32job.TerminateJobObject(self._job, 1)
        try:
            child.wait(1)  # A launcher ends with its child's status.
        except subprocess.TimeoutExpired:
            child.kill()  # It has not joined yet.

    def close(self) -> None:
        self._job.Close()


def join_group(handle: int, channel: int) -> connection.Connection:
    """Have this process die with its parent, and give its connection to that parent."""
    parent_id, job_in_parent = divmod(handle, 1 << _HANDLE_BITS)
    own = win32api.GetCurrentProcess()
    parent = win32api.OpenProcess(win32con.PROCESS_DUP_HANDLE, False, parent_id)
    job = win32api.DuplicateHandle(
        parent, job_in_parent, own, 0, False, win32con.DUPLICATE_SAME_ACCESS
    )
    win32job.AssignProcessToJobObject(job, own)
    job.Close()
    os.set_handle_inheritable(channel, False)
    return cast(connection.Connection, connection.PipeConnection(channel))

"""Submits, lists and cancels workers as a Slurm job array.

The addresses of the database and the broker hold passwords. They reach a job in the environment
that sbatch exports, and never in its script or on a command line.
"""

import getpass
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from phantomfit_common.errors import InputError, require_posix

JOB_NAME = "phantomfit-worker"
HAND_BACK_SECONDS = 120
# Slurm may send its signal up to a minute early.
NEAR_SECONDS = HAND_BACK_SECONDS + 70


@dataclass(frozen=True)
class Submission:
    """The settings for an array of `jobs` workers, each with `slots` slots.

    `time` is the wall time in Slurm's format. `extra` goes to sbatch unchanged, after our options.
    """

    jobs: int
    slots: int
    time: str
    idle_seconds: float
    log_folder: Path
    engines: Sequence[str] = ()
    extra: Sequence[str] = ()

    def script(self) -> str:
        """Return the batch script that starts one worker."""
        command = [sys.executable, "-P", "-m", "phantomfit", "worker", f"--slots={self.slots}"]
        command += [f"--idle-seconds={self.idle_seconds:g}"]
        command += [f"--engine={engine}" for engine in self.engines]
        # exec, so that the signal which Slurm sends to the batch shell reaches the worker.
        return f"#!/bin/sh\nexec {shlex.join(command)}\n"

    def command(self) -> list[str]:
        """Return the sbatch command, which asks for SIGTERM shortly before the wall time ends."""
        warning = min(HAND_BACK_SECONDS, wall_seconds(self.time) // 2)
        logs = str(self.log_folder.absolute()).replace("%", "%%")
        return [
            *("sbatch", "--parsable", f"--job-name={JOB_NAME}", f"--array=1-{self.jobs}"),
            *("--ntasks=1", f"--cpus-per-task={self.slots}", f"--time={self.time}"),
            *(f"--signal=B:TERM@{warning}", "--requeue", "--export=ALL"),
            *(f"--output={logs}/worker-%A_%a.log", "--open-mode=append"),
            *self.extra,
        ]


class Job(NamedTuple):
    """One worker's Slurm job. `where` is its node, or the reason why it is still waiting."""

    id: str
    state: str
    time_left: str
    where: str


def wall_seconds(text: str) -> int:
    """Convert a Slurm time to seconds. Its forms are M, M:S, H:M:S, D-H, D-H:M and D-H:M:S."""
    if match := re.fullmatch(r"(?:([0-9]+)-)?([0-9]+(?::[0-9]+){0,2})", text):
        days, parts = match[1], [int(part) for part in match[2].split(":")]
        units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
        clock = sum(part * unit for part, unit in zip(parts, units, strict=False))
        if seconds := 86400 * int(days or 0) + clock:
            return seconds
    raise InputError(f"--time {text}: give minutes, HOURS:MM:SS or DAYS-HOURS, more than zero")


def wall_time_is_near() -> bool:
    """Say whether this process is in a Slurm job whose wall time is about to end.

    Slurm has to be asked, because `scancel` sends the same signal as the time limit does.
    """
    if not (job := os.environ.get("SLURM_JOB_ID")):
        return False
    # An array's last job has the id of the whole array, so we pick our own line.
    command = ["squeue", "--noheader", "--states=all", f"--jobs={job}", "--format=%A %L"]
    try:
        lines = subprocess.run(command, capture_output=True, text=True, timeout=10).stdout
        left = dict(line.split() for line in lines.splitlines())[job]
        return left in ("0:00", "INVALID") or wall_seconds(left) <= NEAR_SECONDS
    except (OSError, subprocess.TimeoutExpired, KeyError, ValueError):
        return False


def submit(submission: Submission) -> str:
    """Submit the workers with sbatch, and return the array's job id."""
    command = submission.command()
    try:
        submission.log_folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{submission.log_folder}: {error.strerror}") from None
    return _run(command, submission.script()).strip().partition(";")[0]


def list_jobs() -> list[Job]:
    """List this user's phantomfit workers that are waiting or running."""
    selection = [f"--user={getpass.getuser()}", f"--name={JOB_NAME}"]
    lines = _run(["squeue", "--noheader", "--array", "--format=%i|%T|%L|%R", *selection])
    return [Job(*line.split("|", 3)) for line in lines.splitlines()]


def cancel(job_ids: Sequence[str]) -> list[str]:
    """Cancel these arrays or jobs of our workers, or all if none is named. Return the jobs' ids."""
    ours = [job.id for job in list_jobs()]
    chosen = [] if job_ids else ours
    for wanted in job_ids:
        found = [job for job in ours if wanted in (job, job.partition("_")[0])]
        if not found:
            raise InputError(f"job {wanted} is none of your phantomfit workers")
        chosen += found
    if chosen:
        _run(["scancel", *chosen])
    return chosen


def _run(command: list[str], text: str = "") -> str:
    """Run a Slurm command with `text` as its input. Return its output, or raise `InputError`."""
    require_posix("Slurm")
    try:
        done = subprocess.run(command, input=text, capture_output=True, text=True)
    except FileNotFoundError:
        raise InputError(f"{command[0]} was not found: run this on a Slurm login node") from None
    if done.returncode:
        raise InputError(done.stderr.strip() or f"{command[0]} exited with {done.returncode}")
    return done.stdout

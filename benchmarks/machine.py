"""Measures what a benchmark cost the machine, to print beside its times."""

import os
import time
from contextlib import suppress

import psutil


def cpu_seconds() -> float:
    """Return the CPU time of this process and its descendants: servers, workers and simulations."""
    total = 0.0
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:4])
    return total


class Meter:
    """A stopwatch whose string gives the wall time, CPU time and load since it was created."""

    def __init__(self) -> None:
        self._started, self._cpu = time.monotonic(), cpu_seconds()

    def __str__(self) -> str:
        wall, cpu = time.monotonic() - self._started, cpu_seconds() - self._cpu
        load = os.getloadavg()[0 if wall < 200 else 1 if wall < 600 else 2]
        return f"wall {wall:.0f} s, CPU {cpu:.0f} s, load {load:.1f} on {os.cpu_count()} cores"

"""How many threads are worth starting."""

import os


def usable_cores() -> int:
    """Those that this process may use: inside a Slurm job, not all of the node's."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1

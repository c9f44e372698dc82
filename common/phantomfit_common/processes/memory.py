"""Limits the memory of this process."""

import os
import sys
import threading
import time
from contextlib import suppress

OUT_OF_MEMORY = 86
"""The exit status of a process that has been ended for passing its limit."""
_CHECK_SECONDS = 0.1


def limit_memory(megabytes: int) -> None:
    """Limit this process's memory. On Linux, exceeding the limit raises `MemoryError`.

    macOS accepts such a limit and ignores it. So on other systems a thread watches the process.
    """
    if sys.platform == "linux":
        import resource

        with suppress(ValueError):  # The system's own limit is lower.
            most = resource.getrlimit(resource.RLIMIT_DATA)[1]
            resource.setrlimit(resource.RLIMIT_DATA, (megabytes * 2**20, most))
    else:
        watch_memory(megabytes)


def watch_memory(megabytes: int) -> None:
    """End this process with the status `OUT_OF_MEMORY` once it occupies more memory than this."""
    import psutil

    def watch() -> None:
        process = psutil.Process()
        while process.memory_info().rss <= megabytes * 2**20:
            time.sleep(_CHECK_SECONDS)
        os._exit(OUT_OF_MEMORY)

    threading.Thread(target=watch, name="memory", daemon=True).start()

"""Measures the time and memory of one patient's course, and of a cohort of copies of it.

python -m benchmarks.course EXPORT [--source-tables FOLDER] [--patients N]
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil


def measured(*words):
    """Run a phantomfit command. Return its seconds, and its processes' joint peak memory in GB."""
    start, peak = time.perf_counter(), 0
    command = [sys.executable, "-m", "phantomfit", *map(str, words)]
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(it.memory_full_info().pss for it in family))
            time.sleep(0.5)
    if process.returncode:
        raise SystemExit(f"This failed: {' '.join(command)}")
    return time.perf_counter() - start, peak / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("export", type=Path, help="a folder")
    parser.add_argument("--source-tables")
    parser.add_argument("--patients", type=int, default=10)
    given = parser.parse_args()
    flags = ["--source-tables", given.source_tables] if given.source_tables else []
    with tempfile.TemporaryDirectory() as name:
        home = Path(name)
        seconds, gb = measured("course", given.export, "--out", home / "one", *flags)
        print(f"One course takes {seconds:.0f} s and {gb:.2f} GB.", flush=True)
        for number in range(given.patients):
            shutil.copytree(given.export, home / "exports" / str(number))
        if given.patients:
            all_seconds, gb = measured("cohort", home / "exports", "--out", home / "all", *flags)
            print(
                f"{given.patients} take {all_seconds / seconds:.1f} times as long, and {gb:.2f} GB."
            )


if __name__ == "__main__":
    main()

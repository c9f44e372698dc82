"""Reads damaged files of every format, under caps on time and memory.

    python -m benchmarks.fuzz_readers [--seconds 300] [--seed 0] [--keep FOLDER]

Each input must be read, or refused in one line, within 2 s of CPU and 1 GB, with nothing printed.
Those that are not are listed, and copied to `--keep`.
"""

import argparse
import multiprocessing
import os
import resource
import shutil
import sys
import tempfile
import time
import traceback
from collections import Counter
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import psutil

from tests.anatomy import fuzzing

MOST_SECONDS = 2.0
MOST_BYTES = 2**30
HUNG_SECONDS = 20.0


def serve(samples: dict, pipe: Connection, printed: Path) -> None:
    """Read each file that the pipe names, and send back the outcome, CPU time and peak memory.

    This runs in a child process, which may crash or be killed.
    """
    room = psutil.Process().memory_info().vms + MOST_BYTES
    resource.setrlimit(resource.RLIMIT_AS, (room, room))
    stream = printed.open("wb")
    os.dup2(stream.fileno(), 1), os.dup2(stream.fileno(), 2)
    while True:
        path, started, before = pipe.recv(), time.process_time(), printed.stat().st_size
        try:
            outcome = "read" if fuzzing.attempt(samples[path], path) else "refused"
        except Exception as error:
            cause = error.__cause__ or error
            own = [
                f for f in traceback.extract_tb(cause.__traceback__) if "phantomfit" in f.filename
            ]
            where = f"{Path(own[-1].filename).name}:{own[-1].lineno}" if own else ""
            outcome = f"{type(cause).__name__} at {where}: {str(cause)[:60]}"
        seconds = time.process_time() - started
        if printed.stat().st_size > before:
            outcome = "printed something"
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        pipe.send(("slow" if seconds > MOST_SECONDS else outcome, seconds, peak_mb))


def fuzz(folder: Path, seconds: float, seed: int, keep: Path | None) -> Counter[str]:
    """Feed damaged files to the readers for `seconds` of CPU time, and count each outcome."""
    samples = fuzzing.write_samples(folder)
    sound = {path: path.read_bytes() for path in samples}
    for path, read in samples.items():
        assert fuzzing.attempt(read, path), path
    rng, outcomes = np.random.default_rng(seed), Counter[str]()
    spent = dict.fromkeys(samples, 0.0)
    worker, slowest, peak_mb = None, 0.0, 0.0
    while sum(spent.values()) < seconds:
        if worker is None:
            pipe, end = multiprocessing.Pipe()
            arguments = (samples, end, folder / "printed")
            worker = multiprocessing.get_context("fork").Process(
                target=serve, args=arguments, daemon=True
            )
            worker.start()
            end.close()
        # Each format gets the same time, so the quick ones get more inputs.
        path = min(spent, key=spent.get)
        path.write_bytes(fuzzing.damaged(sound[path], rng))
        pipe.send(path)
        try:
            outcome, used, mb = (
                pipe.recv() if pipe.poll(HUNG_SECONDS) else ("hung", MOST_SECONDS, 0)
            )
        except EOFError:
            outcome, used, mb = "crashed", 0.1, 0
        if outcome in ("hung", "crashed"):
            worker.kill()
            worker = None
        if outcome not in ("read", "refused"):
            outcome = f"{path.name}: {outcome}"
            if keep and outcome not in outcomes:
                keep.mkdir(exist_ok=True)
                shutil.copy(path, keep / f"{len(outcomes)}-{path.name}")
        outcomes[outcome] += 1
        spent[path] += used + 0.001
        slowest, peak_mb = max(slowest, used), max(peak_mb, mb)
        path.write_bytes(sound[path])
    print(f"{outcomes.total()} inputs from {len(samples)} files, in {seconds:g} s of CPU")
    print(f"The slowest took {slowest:.2f} s, and the process at most {peak_mb:.0f} MB")
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        outcomes = fuzz(Path(scratch), options.seconds, options.seed, options.keep)
    for outcome, count in outcomes.items():
        print(f"{count:>7}  {outcome}")
    sys.exit(bool(outcomes.keys() - {"read", "refused"}))


if __name__ == "__main__":
    main()

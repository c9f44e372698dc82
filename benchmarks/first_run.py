"""Measures the time from a finished install to the demo's verdict, beside that of release 0.2.0.

python -m benchmarks.first_run [--rounds 3]

Each demo starts with no machine code, as after an install. Python's own bytecode is there, since
pip writes it. The times of `--help` and `inspect` are this release's. Git must have 0.2.0.
"""

import argparse
import compileall
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.machine import Meter

COMMIT = "f2051f5413ee8836a977fe2350ee7d3e776a8da4"
ROOT = Path(__file__).parent.parent


def seconds(source, *arguments, **variables):
    """Time a command of the release whose checkout is `source`."""
    packages = [source, *(it.parent for it in source.glob("*/phantomfit_*"))]
    variables["PYTHONPATH"] = os.pathsep.join(map(str, packages))
    command = [sys.executable, "-P", "-m", "phantomfit", *map(str, arguments)]
    started = time.monotonic()
    subprocess.run(command, env=os.environ | variables, check=True, capture_output=True)
    return time.monotonic() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds, meter, times = parser.parse_args().rounds, Meter(), {}
    with tempfile.TemporaryDirectory() as name:
        releases = {"0.2.0": Path(name, "earlier"), "this release": ROOT}
        archive = subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(releases["0.2.0"], filter="data")
        for source in releases.values():
            for package in (source / "phantomfit", *source.glob("*/phantomfit_*")):
                compileall.compile_dir(package, quiet=1)
        for release, source in [*releases.items()] * rounds:
            own = tempfile.mkdtemp(dir=name)
            taken = seconds(source, "demo", "--out", f"{own}/out", NUMBA_CACHE_DIR=own)
            times.setdefault(f"the first demo of {release}", []).append(taken)
        again = seconds(ROOT, "demo", "--out", f"{own}/again", NUMBA_CACHE_DIR=own)
        times["a later demo"] = [again]
        times["--help"] = [seconds(ROOT, "--help") for _ in range(5)]
        labels = next(Path(own, "out").glob("synthetic-case/target*"))
        for file in (labels, *ROOT.parent.glob("shared/clinical-files/cervix-oblique/R[SP].dcm")):
            times[f"inspect {file.name}"] = [seconds(ROOT, "inspect", file) for _ in range(5)]
    for what, own in times.items():
        print(f"{what}: median {np.median(own):.2f} s ({min(own):.2f} to {max(own):.2f})")
    print(meter)


if __name__ == "__main__":
    main()

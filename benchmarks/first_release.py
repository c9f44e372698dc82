"""A field's export, beside that of the first release, which git must have.

python -m benchmarks.first_release field CASE.toml

That release knows only the bladder and the vagina-uterus, so the others are left out for both.
This one is also timed with all organs, at its first guess.
"""

import io
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

COMMIT = "b5f70f07f86a60c7353e59975f003ce138723480"
ROOT = Path(__file__).parent.parent
ROUNDS = 3

IMPORTS = {
    "first": """
from phantom.case_file import read_case
from phantom.exports.kinds import Deformation, write_export
from phantom.prepare import prepare
from phantom.simulation import simulate
""",
    "this": """
from phantomfit_anatomy.case.file import read_case
from phantomfit_phantom.exports.kinds import Deformation, write_export
from phantomfit_phantom.preparation.prepare import prepare
from phantomfit_phantom.simulation import simulate
""",
}
EXPORT = """
import pathlib, sys, time, timeit
case = read_case(pathlib.Path(sys.argv[1]))
phantom = prepare(case)
if len(phantom.target) > 2:
    nodes = simulate(phantom, phantom.layout.start).nodes
else:  # The very same deformation in both.
    phantom = phantom.first_model() if hasattr(phantom, "first_model") else phantom
    nodes = simulate(phantom, {}).nodes
export = lambda: write_export(pathlib.Path(sys.argv[2]), Deformation(case, phantom, nodes), "field")
print(*timeit.repeat(export, timer=time.process_time, number=1, repeat=4)[1:])
"""


def python(folder: Path, *arguments: object, **settings: str) -> str:
    """`folder` comes first on the path."""
    command, env = [sys.executable, *map(str, arguments)], os.environ | settings
    return subprocess.check_output(command, cwd=folder, env=env, text=True, stderr=subprocess.PIPE)


def field(folders: dict[str, Path], scratch: Path, case: Path) -> dict[str, list[float]]:
    two = shutil.copytree(case.parent, scratch / "case", copy_function=shutil.copyfile) / case.name
    two.write_text(re.sub(r"(?m)^(rectum|sigmoid|bowel) *=.*", "", case.read_text()))
    runs = [("first", "first", two), ("this", "this", two), ("this, all organs", "this", case)]
    seconds: dict[str, list[float]] = {}
    for name, release, file in runs * ROUNDS:
        found = python(folders[release], "-c", IMPORTS[release] + EXPORT, file, scratch)
        seconds.setdefault(name, []).extend(map(float, found.split()))
    return seconds


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        folders = {"first": scratch / "first", "this": ROOT}
        archive = subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folders["first"], filter="data")
        match sys.argv[1:]:
            case ["field", case]:
                seconds = field(folders, scratch, Path(case).resolve())
            case _:
                sys.exit(__doc__)
    for name, own in seconds.items():
        ratio = np.median(seconds["first"]) / np.median(own)
        spread = f"{min(own):.2f} to {max(own):.2f}"
        print(f"{name}: median {np.median(own):.2f} s ({spread}), {ratio:.2f} times as fast")


if __name__ == "__main__":
    main()

"""The wheel is whole, and takes no import name that a user's own files may have."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.docs.pages import python_blocks
from tests.docs.test_recipes import PACKAGES
from tests.services import ROOT


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as archive:
        yield archive


def test_it_holds_every_file_of_the_packages_under_names_of_our_own(wheel):
    shipped = {name for name in wheel.namelist() if ".dist-info/" not in name}
    files = {
        path.relative_to((ROOT / package).parent).as_posix()
        for package in PACKAGES
        for path in (ROOT / package).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert shipped == files
    assert all(name.startswith("phantomfit") for name in shipped)


def test_the_manuals_example_runs_among_files_named_like_our_folders(wheel, tmp_path):
    wheel.extractall(tmp_path / "site")
    for name in {Path(package).parent.name for package in PACKAGES} - {""}:
        (tmp_path / f"{name}.py").write_text("raise SystemExit('a file of the user was imported')")
    example = python_blocks("docs/how-to/optimize.md")[0]
    (tmp_path / "optimizer.py").write_text(f"{example}\nprint(phantomfit.__file__)")
    env = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(
        [sys.executable, "optimizer.py"], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[-1] == str(tmp_path / "site/phantomfit/__init__.py")

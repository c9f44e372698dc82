import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
# Folders of long tests, and of those that wait on servers, go first: no core idles at the end.
FIRST = ("worker", "api", "phantomfit", "docs", "phantom", "releases", "benchmarks", "sofa_adapter")
# A test with one of these fixtures starts a whole service or a browser.
LONG_FIXTURES = {"redis", "slurm_env", "browser"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if LONG_FIXTURES.intersection(item.fixturenames) and not item.get_closest_marker("quick"):
            item.add_marker("long")
        if os.name == "nt" and item.get_closest_marker("posix"):
            item.add_marker(pytest.mark.skip(reason="this needs Linux or macOS"))

    def place(item):
        folder = item.path.relative_to(ROOT).parts[1]
        return FIRST.index(folder) if folder in FIRST else len(FIRST)

    items.sort(key=place)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data beside the checkout."""
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        pytest.skip("the reference data in ../shared is absent")
    return folder


@pytest.fixture(scope="session")
def cli():
    """Runs the real command in a process of its own."""

    def run(*arguments, cwd=None, env=None, timeout=500):
        return subprocess.run(
            [sys.executable, "-m", "phantomfit", *map(str, arguments)],
            capture_output=True,
            encoding="utf-8",
            cwd=cwd,
            env={**os.environ, "PYTHONPATH": str(ROOT), "PYTHONIOENCODING": "utf-8", **(env or {})},
            timeout=timeout,
        )

    return run

"""`make quick` runs, and selects by its marker."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.services import ROOT


@pytest.mark.skipif(not shutil.which("make"), reason="make is absent")
def test_make_quick_runs_marked_tests_and_no_others():
    chosen = "test_noise_is_not_explained or test_a_wrong_command_or_flag or test_the_citation"
    folders = "tests/optimizer/analyses tests/docs"
    env = os.environ | {"PYTEST_ADDOPTS": f"-k '{chosen}' -p no:cacheprovider {folders}"}
    command = ["make", "--old-file=.venv/installed-test", f"BIN={Path(sys.executable).parent}"]
    done = subprocess.run([*command, "quick"], cwd=ROOT, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"= 2 passed in", done.stdout), done.stdout

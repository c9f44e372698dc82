"""`run.py` selects the tests by their markers, and leaves none out."""

import re
import subprocess
import sys

import run
from tests.services import ROOT

FILES = ("tests/worker/test_celery.py", "tests/docs/test_names.py", "tests/api/test_serve.py")


def collected(*selection):
    command = [sys.executable, "-m", "pytest", *selection, "-n", "0", "--collect-only", "-q"]
    done = subprocess.run([*command, *FILES], cwd=ROOT, capture_output=True, text=True, check=True)
    return set(re.findall(r"^tests/\S+::\S+", done.stdout, re.MULTILINE))


def test_the_two_test_commands_share_out_all_tests_and_the_quick_ones_are_among_the_first():
    first, long, quick = (
        collected(*run.TASKS[it][1][0][3:]) for it in ("test", "test-long", "quick")
    )
    assert first | long == collected()
    assert first.isdisjoint(long)
    assert quick < first
    # Of the tests that need a broker, only the one that is marked quick comes first.
    assert sum("test_celery" in it for it in quick) == 1
    assert any("test_celery" in it for it in long)


def test_an_unknown_task_gives_the_list_of_tasks():
    done = subprocess.run([sys.executable, "run.py", "x"], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 1
    assert all(f"run.py {task} " in done.stderr for task in run.TASKS)

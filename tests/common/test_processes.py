"""Children end with their parents and at their limits, and locks with their holders, everywhere."""

import os
import subprocess
import sys
import time
from contextlib import ExitStack

import psutil
import pytest

from phantomfit_common.calling import Caller, ProcessDied
from phantomfit_common.locks import claim, is_abandoned
from phantomfit_common.processes.memory import watch_memory
from tests.services import alive, wait_for

# It holds a lock, and has a child that has started a program of its own.
PARENT = """
import os, pathlib, subprocess, sys
from phantomfit_common.calling import Caller
from phantomfit_common.locks import locked
with locked(pathlib.Path(sys.argv[1])):
    caller = Caller(os.environ)
    caller.start(lambda: subprocess.Popen([sys.executable, "-c", "while True: pass"]).pid)
    print(os.getpid(), caller.answer().result(), flush=True)
    if sys.platform != "darwin":  # There a thread of the child does the killing.
        caller.start(lambda: sum(range(10**15)))  # This never lets another thread run.
    input()
"""


def test_a_killed_parent_leaves_no_descendant_and_no_lock(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", PARENT, tmp_path], **pipes) as started:
        parent, program = (psutil.Process(int(it)) for it in started.stdout.readline().split())
        family = [parent, *parent.children(recursive=True)]
        assert program in family
        assert not is_abandoned(tmp_path)
        parent.kill()
        wait_for(lambda: not alive(family), "the parent's descendants to end")
    assert is_abandoned(tmp_path)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", [".", "file"])
def test_a_lock_is_held_by_one_at_a_time(tmp_path, name):
    with ExitStack() as first, ExitStack() as second:
        assert claim(tmp_path / name, first)
        assert not claim(tmp_path / name, second)
        first.close()
        assert claim(tmp_path / name, second)


def grow():
    held = []
    for _ in range(40):
        held.append(b"x" * 2**25)
        time.sleep(0.02)


def test_a_child_cannot_pass_its_limit_on_memory():
    caller = Caller(os.environ, memory_mb=600)
    caller.start(grow)
    assert isinstance(caller.answer().error, MemoryError | ProcessDied)
    caller.kill()


def test_the_watch_on_memory_that_macos_and_windows_use_says_why_it_has_ended_a_child():
    caller = Caller(os.environ)
    caller.start(lambda: (watch_memory(300), grow()))
    assert "more memory than its limit" in str(caller.answer().error)

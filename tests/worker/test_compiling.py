"""Processes that start together compile each kernel once."""

import logging
import os
import pickle
import re
import subprocess
import sys
import threading
import time

import numba
import numpy as np

from phantomfit_common import compiling
from phantomfit_common.compiled import compiled
from phantomfit_common.locks import locked
from phantomfit_phantom.simulation import simulate
from phantomfit_phantom.solver import cholesky, dissection
from phantomfit_phantom.solver.multigrid import cycles, galerkin, stiffness
from tests.studies.fits import clinical

# Compiling takes long enough for the others to arrive, and for a message.
SLOW_KERNEL = """
import pathlib, sys, time
from numba.extending import overload
from phantomfit_common.compiled import compiled

def slow(x): ...

@overload(slow)
def _(x):
    time.sleep(2.2)
    return lambda x: 2 * x

twice = compiled(lambda x: slow(x))
folder = pathlib.Path(__file__).parent
(folder / f"{sys.argv[1]}.ready").touch()
while len(list(folder.glob("*.ready"))) < 3:
    time.sleep(0.01)
print(twice(21), len(twice.stats.cache_misses))
"""


def test_one_process_compiles_for_all_and_says_so(tmp_path):
    (script := tmp_path / "kernel.py").write_text(SLOW_KERNEL)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}

    def start(name):
        return subprocess.Popen([sys.executable, script, name], env=env, **pipes)

    answers = sorted(it.communicate() for it in [start(name) for name in "abc"])
    assert [out for out, _ in answers] == ["42 0\n", "42 0\n", "42 1\n"]
    assert answers[-1][1] == compiling.MESSAGE + "\n"
    assert start("later").communicate() == ("42 0\n", "")


def test_a_process_that_hangs_with_the_lock_holds_nobody_for_ever(monkeypatch, caplog):
    monkeypatch.setattr(compiling, "_PATIENCE_SECONDS", 0.3)
    monkeypatch.setattr(compiling, "_QUIET_SECONDS", 0.1)
    monkeypatch.setattr(compiling, "_spent", [])
    monkeypatch.setattr(compiling, "_said", threading.Lock())
    never_cached = time.time_ns()
    kernel = compiled(lambda x: x + never_cached)
    with locked(kernel._cache.lock):
        assert kernel(1) == never_cached + 1
    assert (compiling.__name__, logging.WARNING, compiling.MESSAGE) in caplog.record_tuples


def test_what_is_compiled_ahead_is_what_a_simulation_needs():
    stiffness.compile_ahead.__wrapped__()
    simulate(clinical()[1], {})
    for kernel in (cycles.descend, cholesky._factor, galerkin._multiply, dissection.dissect):
        assert len(kernel.signatures) == 1, kernel


CACHED_KERNEL = """
import sys
if sys.argv[1] == "changed":
    from numba.core import caching
    caching.IndexDataCacheFile.__getattribute__ = lambda self, name: (
        object.__getattribute__(self, name) if sys._getframe(1).f_globals["__name__"][:5] == "numba"
        else object.__getattribute__(self, "renamed")
    )
from phantomfit_common.compiled import compiled

twice = compiled(lambda x: 2 * x)
print(twice(21), len(twice.stats.cache_misses), hasattr(twice._cache, "lock"))
"""


def run_cached_kernel(folder, numba):
    if not (script := folder / "kernel.py").exists():
        script.write_text(CACHED_KERNEL)
    env = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    return subprocess.check_output([sys.executable, script, numba], env=env, text=True).split()


def test_numbas_own_cache_serves_when_its_private_classes_have_changed(tmp_path):
    assert run_cached_kernel(tmp_path, "changed") == ["42", "1", "False"]
    assert run_cached_kernel(tmp_path, "changed") == ["42", "0", "False"]


def test_an_index_that_names_a_class_of_an_earlier_release_is_replaced(tmp_path):
    run_cached_kernel(tmp_path, "as it is")
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(pickle.dumps(numba.__version__) + b"cphantomfit_common.errors\nGone\n.")
    assert run_cached_kernel(tmp_path, "as it is") == ["42", "1", "True"]
    assert run_cached_kernel(tmp_path, "as it is") == ["42", "0", "True"]


def test_a_kernel_holds_all_of_the_kernels_that_it_calls():
    """Otherwise the process that compiles it rounds differently from those that load it."""
    never_cached = time.time_ns()

    @compiled
    def long_callee(x):
        total = float(never_cached)
        for i in range(len(x)):
            for j in range(len(x)):
                total += x[i] * x[j] + x[j] ** 3
        return total

    caller = compiled(lambda x, y: long_callee(x) - long_callee(y))
    caller(np.ones(3), np.ones(4))
    assert not re.search(r"call .*long_callee", caller.inspect_llvm(caller.signatures[0]))

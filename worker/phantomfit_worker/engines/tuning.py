"""The engine whose trial is one run of IPSA or HIPO on the implant in a tuning's file."""

import time
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

from threadpoolctl import ThreadpoolController

from phantomfit_common.errors import EngineError, InputError
from phantomfit_dose.planning.penalties.tuning import Tuning, read_tuning
from phantomfit_phantom.simulation import Simulation

_THREADS = ThreadpoolController()


def run_tuning(name: str, path: Path, parameters: Mapping[str, float]) -> Simulation:
    """Run one trial of the engine `name` on the tuning in `path`.

    Raise `EngineError` on failure.
    """
    try:
        return try_parameters(_tuning(name, path), parameters)
    except InputError as error:
        raise EngineError(str(error)) from error


def try_parameters(tuning: Tuning, parameters: Mapping[str, float]) -> Simulation:
    """Run the tuning's method once, and score its plan."""
    started = time.perf_counter()
    # One thread: the sums then come out the same on any number of workers.
    with _THREADS.limit(limits=1):
        objectives = tuple(tuning.objectives(parameters).tolist())
    return Simulation("completed", time.perf_counter() - started, objectives=objectives)


def try_tuning(name: str, path: Path) -> tuple[str, str]:
    """Test a tuning's engine.

    Return "working" or "broken", and a line that describes the result.
    """
    try:
        lci, lsi = (tuning := _tuning(name, path)).indices(tuning.middle)
    except InputError as error:
        return "broken", str(error)
    return "working", f"LCI {lci:+.2f} and LSI {lsi:+.2f} with middling parameters"


@lru_cache(maxsize=4)
def _tuning(name: str, path: Path) -> Tuning:
    """Read and cache a tuning's file, and check that it belongs to the engine `name`."""
    if (tuning := read_tuning(path)).engine != name:
        raise InputError(f"{path}: is not of the implant that the engine {name} stands for")
    return tuning

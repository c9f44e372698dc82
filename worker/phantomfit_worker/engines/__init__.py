"""The engines that this machine has, by name."""

import shutil
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

from phantomfit_anatomy.grid import Array
from phantomfit_common.errors import EngineError, InputError
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.refinement.rounds import refine
from phantomfit_phantom.simulation import Simulation, simulate
from phantomfit_sofa_adapter import lab, sofa
from phantomfit_sofa_adapter.configuration import lab_engines, sofa_limits, sofa_python


def known_engines() -> list[str]:
    """Every engine that this machine has heard of, whether or not it works."""
    return ["builtin", "sofa", *lab_engines()]


def available_engines() -> list[str]:
    return [name for name in known_engines() if engine_fault(name) is None]


def check_engine(name: str) -> None:
    """Raise `InputError`, with the cause, unless this machine can run the engine."""
    if fault := engine_fault(name):
        raise InputError(f"the engine {name!r} cannot run here: {fault}")


def engine_fault(name: str) -> str | None:
    if name == "builtin":
        return None
    if name != "sofa":
        engine = lab_engines().get(name)
        if engine is None:
            return f"it is none of {', '.join(known_engines())}"
        if engine.command:
            return None if shutil.which(engine.command[0]) else f"no program {engine.command[0]}"
        if not Path(engine.scene or "").is_file():
            return f"no scene file {engine.scene}"
    sofa_limits()
    return _sofa_fault(sofa_python())


@lru_cache
def _sofa_fault(python: str | None) -> str | None:
    """Loading SOFA takes a second, so each interpreter is tried once."""
    try:
        sofa.version()
    except EngineError as error:
        return str(error)
    return None


def run_engine(name: str, phantom: Phantom | None, parameters: Mapping[str, float]) -> Simulation:
    """Run one trial to its end. Raises `EngineError` for the machine's faults."""
    engine = None if name in ("builtin", "sofa") else lab_engines().get(name)
    if engine is None and name not in ("builtin", "sofa"):
        raise EngineError(f"this machine has no engine {name!r}")
    if engine and engine.command:
        return lab.run_command(engine, phantom, parameters)
    if phantom is None:
        raise EngineError(f"the engine {name!r} needs a case")
    if engine:
        return lab.run_scene(engine, phantom, parameters)
    return (
        simulate(phantom, parameters, sofa.solve)
        if name == "sofa"
        else simulate(phantom, parameters)
    )


def run_refinement(name: str, phantom: Phantom, nodes: Array) -> Simulation:
    """Refine a trial from its `nodes` (n, 3). Raises `EngineError` for the machine's faults."""
    if name not in ("builtin", "sofa"):
        raise EngineError(f"the engine {name!r} cannot refine: only builtin and sofa can")
    return refine(phantom, nodes, sofa.solve) if name == "sofa" else refine(phantom, nodes)

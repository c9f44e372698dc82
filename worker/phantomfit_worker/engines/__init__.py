"""Finds and runs this machine's engines: those that a lab has configured, and phantomfit's own.

Each of phantomfit's own engines has a module in this package.
"""

import importlib
import math
import shutil
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Protocol, cast

from phantomfit_anatomy.grid import Array
from phantomfit_common.errors import EngineError, InputError, windows_lacks
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.model import OWN_ENGINES
from phantomfit_phantom.model.arrays import Engine
from phantomfit_phantom.refinement.estimate import Rival
from phantomfit_phantom.refinement.rounds import refine
from phantomfit_phantom.simulation import Simulation, simulate
from phantomfit_phantom.solver.newton import solve
from phantomfit_sofa_adapter import lab
from phantomfit_sofa_adapter.configuration import lab_engines


class _Module(Protocol):
    """The interface of the module of one of phantomfit's own engines."""

    solve: Engine

    def fault(self) -> str | None:
        """Say why the engine cannot run on this machine, or return None if it can."""


def _own(name: str) -> _Module:
    """Import the module of one of phantomfit's own engines."""
    return cast(_Module, importlib.import_module(f"{__name__}.{name}"))


def known_engines() -> list[str]:
    """List the names of phantomfit's and the lab's engines, whether or not they work here."""
    return [*OWN_ENGINES, *lab_engines()]


def available_engines() -> list[str]:
    """List the names of the engines that can run on this machine."""
    return [name for name in known_engines() if engine_fault(name) is None]


def check_engine(name: str) -> None:
    """Raise `InputError`, with the cause, unless this machine can run the engine."""
    if fault := engine_fault(name):
        raise InputError(f"the engine {name!r} cannot run here: {fault}")


def engine_fault(name: str) -> str | None:
    """Say why the engine cannot run on this machine, or return None if it can."""
    if name in OWN_ENGINES:
        return _own(name).fault()
    if (engine := lab_engines().get(name)) is None:
        return f"it is none of {', '.join(known_engines())}"
    if engine.command:
        missing = None if shutil.which(engine.command[0]) else f"no program {engine.command[0]}"
        return windows_lacks("a lab's command") or missing
    if engine.tuning:
        return None if Path(engine.tuning).is_file() else f"no file {engine.tuning}"
    if not Path(engine.scene or "").is_file():
        return f"no scene file {engine.scene}"
    return _own("sofa").fault()


def run_engine(name: str, phantom: Phantom | None, parameters: Mapping[str, float]) -> Simulation:
    """Run one trial to its end. Raises `EngineError` for the machine's faults."""
    engine = None
    if name not in OWN_ENGINES and (engine := lab_engines().get(name)) is None:
        raise EngineError(f"this machine has no engine {name!r}")
    if engine and engine.command:
        return lab.run_command(engine, phantom, parameters)
    if engine and engine.tuning:
        from phantomfit_worker.engines.tuning import run_tuning

        return run_tuning(name, Path(engine.tuning), parameters)
    if phantom is None:
        raise EngineError(f"the engine {name!r} needs a case")
    if engine:
        return lab.run_scene(engine, phantom, parameters)
    return simulate(phantom, parameters, _own(name).solve)


def run_again(
    name: str, phantom: Phantom, parameters: Mapping[str, float], objectives: Sequence[float]
) -> Simulation:
    """Repeat a trial that had these `objectives`, to restore its mesh.

    Trials from earlier releases always used the built-in solver's careful mode, which may reach
    another equilibrium. So if the scores differ, that mode is tried too, and the closer result
    wins.
    """
    result = run_engine(name, phantom, parameters)
    if name != "builtin" or result.objectives == tuple(objectives):
        return result
    careful = simulate(phantom, parameters, partial(solve, careful=True))
    completed = [it for it in (result, careful) if it.objectives]
    return min(completed, key=lambda it: math.dist(it.objectives, objectives), default=result)


def run_refinement(
    name: str,
    phantom: Phantom,
    nodes: Array,
    parameters: Mapping[str, float] | None = None,
    rivals: Sequence[tuple[Mapping[str, float], Array]] = (),
) -> Simulation:
    """Refine a trial from its `nodes` (n, 3) and `parameters`.

    Each of the `rivals` is another trial's parameters and nodes. A trial of a lab's engine is
    refined by the built-in engine. Its moduli belong to another model, so those of the first guess
    are used instead.
    """
    if name not in OWN_ENGINES:
        return refine(
            phantom, nodes, _own("builtin").solve, {}, [Rival({}, it) for _, it in rivals]
        )
    return refine(phantom, nodes, _own(name).solve, parameters, [Rival(*it) for it in rivals])

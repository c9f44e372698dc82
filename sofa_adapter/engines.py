"""The engines that this machine has, by name."""

from collections.abc import Mapping

from phantom.errors import EngineError
from phantom.prepare import Phantom
from phantom.simulation import Simulation, simulate


def available_engines() -> list[str]:
    return ["builtin"]


def run_engine(name: str, phantom: Phantom | None, parameters: Mapping[str, float]) -> Simulation:
    """Run one trial to its end. Raises `EngineError` for the machine's faults."""
    if name not in available_engines():
        raise EngineError(f"this machine has no engine {name!r}")
    if phantom is None:
        raise EngineError(f"the engine {name!r} needs a case")
    return simulate(phantom, parameters)

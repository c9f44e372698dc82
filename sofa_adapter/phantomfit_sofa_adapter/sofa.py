"""Runs a scene file under SOFA's interpreter: the phantom's own, or a lab's."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from phantomfit_common.errors import EngineError, Infeasible
from phantomfit_phantom.model.arrays import ESCAPE_MM, REST_MM, Equilibrium, Model
from phantomfit_sofa_adapter import process
from phantomfit_sofa_adapter.arrays import LINEAR_SOLVER, model_arrays
from phantomfit_sofa_adapter.configuration import PYTHON_VARIABLE, Limits, sofa_limits, sofa_python

SCENE = process.CHILD / "scene.py"
_MOST_STEPS = 300


@dataclass(frozen=True, eq=False)
class SceneRun:
    """The organs' meshes after a scene has run, and the details of the run.

    `organs` has the keys `<organ>_nodes`, `<organ>_nodes_start` and `<organ>_tets`.
    """

    organs: Mapping[str, Any]
    details: Mapping[str, object]


def solve(model: Model, linear_solver: str = LINEAR_SOLVER) -> Equilibrium:
    """Find the model's equilibrium with SOFA. Raises `Infeasible` and `EngineError`."""
    case = model_arrays(model, linear_solver)
    run = run_scene(SCENE, {}, case, sofa_limits(), _MOST_STEPS)
    nodes = np.concatenate([run.organs[f"{organ}_nodes"] for organ in case["organs"]])
    return Equilibrium(nodes, run.details)


def version() -> str:
    """Check that SOFA loads with every plugin that the scene needs, and return its version.

    Raises `EngineError` if it does not.
    """
    with process.trial_folder() as folder:
        result = _start(folder, {"scene": str(SCENE), "probe": True}, Limits(deadline_seconds=300))
    return str(result["sofa_version"])


def run_scene(
    scene: Path,
    parameters: Mapping[str, float],
    case: Mapping[str, Any],
    limits: Limits,
    most_steps: int,
) -> SceneRun:
    """Step a scene until its organs rest. Raises `Infeasible` and `EngineError`."""
    request = {
        "scene": str(scene),
        "parameters": dict(parameters),
        "most_steps": most_steps,
        "rest_mm": REST_MM,
        "escape_mm": ESCAPE_MM,
    }
    with process.trial_folder() as folder:
        np.savez(folder / "case.npz", **case)
        details = _start(folder, request, limits)
        if "infeasible" in details:
            raise Infeasible(details.pop("infeasible"), details)
        if not (folder / "organs.npz").is_file():
            raise EngineError("the scene ended before its organs came to rest", details)
        with np.load(folder / "organs.npz") as organs:
            return SceneRun(dict(organs), details)


def _start(folder: Path, request: Mapping[str, object], limits: Limits) -> dict[str, Any]:
    """Run child/run_scene.py on a request under SOFA's interpreter, and return its result."""
    if (python := sofa_python()) is None:
        raise EngineError(
            f"SOFA is not set up: set {PYTHON_VARIABLE} to a Python that can import it"
        )
    (folder / "input.json").write_text(json.dumps(request), encoding="utf-8")
    result = process.run([python, str(process.CHILD / "run_scene.py")], folder, limits)
    if "error" in result:
        raise EngineError(f"SOFA could not run the scene: {result.pop('error')[:500]}", result)
    return result

"""A lab's own simulator: a SOFA scene whose organs are scored here, or a command that scores."""

import json
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from phantomfit_anatomy.case import ORGANS
from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.errors import EngineError, Infeasible
from phantomfit_phantom import scoring
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.model.parameters import PELVIS, PLACEMENT
from phantomfit_phantom.simulation import Simulation, infeasible, judge
from phantomfit_sofa_adapter import process, sofa
from phantomfit_sofa_adapter.arrays import anatomy_arrays
from phantomfit_sofa_adapter.configuration import LabEngine


def run_scene(engine: LabEngine, phantom: Phantom, parameters: Mapping[str, float]) -> Simulation:
    """Run a lab's SOFA scene with these parameters, then check and score its organs."""
    started = time.perf_counter()
    case, parameters = anatomy_arrays(phantom), _thesis_parameters(parameters)
    try:
        run = sofa.run_scene(Path(engine.scene or ""), parameters, case, engine, engine.most_steps)
    except Infeasible as error:
        return infeasible(error, started)
    given = [it for it in phantom.organs if it in ORGANS or f"{it}_nodes" in run.organs]
    meshes = {organ: _mesh(run, organ) for organ in given}
    # Exports move the phantom's own nodes, so they need the scene to have kept those.
    ours = scoring.organ_meshes(phantom, phantom.nodes)
    kept = all(
        np.array_equal(ours[organ][1], tets) and len(ours[organ][0]) == len(nodes)
        for organ, (nodes, tets) in meshes.items()
    )
    # An optional organ that the scene leaves out stays where it was.
    nodes = np.concatenate([nodes for nodes, _ in {**ours, **meshes}.values()]) if kept else None
    return judge(phantom, meshes, nodes, run.details, started)


def _thesis_parameters(parameters: Mapping[str, float]) -> dict[str, float]:
    """Drop the placement and pelvis parameters, which belong only to phantomfit's own model."""
    ours = {parameter.name for parameter in PLACEMENT + PELVIS}
    return {name: value for name, value in parameters.items() if name not in ours}


def _mesh(run: sofa.SceneRun, organ: str) -> tuple[Array, Indices]:
    """Return an organ's deformed mesh, with each element oriented to start with a positive volume.

    Raises `EngineError` if the scene gave no valid mesh for the organ.
    """
    if f"{organ}_nodes" not in run.organs:
        raise EngineError(f"the scene's organs() gave no {organ}", run.details)
    nodes, start, tets = (
        run.organs[f"{organ}_{name}"] for name in ("nodes", "nodes_start", "tets")
    )
    shaped = nodes.shape[1:] == (3,) and tets.shape[1:] == (4,) and len(tets)
    if not (shaped and tets.min() >= 0 and tets.max() < len(nodes)):
        raise EngineError(f"the scene's {organ} is not nodes (n, 3) and tets (m, 4)", run.details)
    return nodes, np.where(
        tetrahedra.volumes(start, tets)[:, None] < 0, tets[:, [1, 0, 2, 3]], tets
    )


def run_command(
    engine: LabEngine, phantom: Phantom | None, parameters: Mapping[str, float]
) -> Simulation:
    """Run a lab's command with these parameters, and read the objectives that it reports.

    The command reads input.json, and case.npz if there is a phantom, and writes result.json. Raises
    `EngineError` if it fails or its result is malformed.
    """
    started = time.perf_counter()
    with process.trial_folder() as folder:
        given = dict(parameters) if phantom is None else _thesis_parameters(parameters)
        request = json.dumps({"parameters": given})
        (folder / "input.json").write_text(request, encoding="utf-8")
        if phantom is not None:
            target: dict[str, Any] = {
                f"{organ}_target": m.voxels for organ, m in phantom.target.items()
            }
            target |= {"target_origin": phantom.grid.origin, "target_axes": phantom.grid.axes}
            np.savez_compressed(folder / "case.npz", **anatomy_arrays(phantom), **target)
        result = process.run(engine.command or (), folder, engine)

    details = {"log": result["log"]}
    if result.get("infeasible"):
        reason = str(result["infeasible"]).replace("\0", "")[:500]
        return infeasible(Infeasible(reason, details), started)
    values, constraints = result.get("objectives"), result.get("constraints")
    if phantom is None and isinstance(values, list) and isinstance(constraints, list):
        values = values + constraints
    if not (isinstance(values, list) and values and all(type(v) in (int, float) for v in values)):
        raise EngineError(
            'result.json has neither "objectives", a list of numbers, nor "infeasible"', details
        )
    if not all(abs(value) <= sys.float_info.max for value in values):
        return infeasible(Infeasible("an objective is not a finite number", details), started)
    objectives = tuple(map(float, values))
    dice = {}
    if phantom is not None:
        if len(objectives) != len(ORGANS) or not all(0 <= value <= 1 for value in objectives):
            raise EngineError(
                f"on a case, the objectives are 1 − Dice of {' and '.join(ORGANS)}", details
            )
        dice = {organ: 1 - value for organ, value in zip(ORGANS, objectives, strict=True)}
    return Simulation(
        "completed", time.perf_counter() - started, None, objectives, dice, None, details
    )

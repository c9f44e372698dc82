"""One simulation: build the model, let an engine solve it, check the result and score it."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from threadpoolctl import ThreadpoolController

from phantomfit_anatomy.case import ORGANS
from phantomfit_anatomy.grid import Array
from phantomfit_common.cores import side_by_side
from phantomfit_common.errors import Infeasible
from phantomfit_phantom import scoring
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.model.arrays import Engine
from phantomfit_phantom.model.mechanics import build_model
from phantomfit_phantom.model.parameters import complete_parameters
from phantomfit_phantom.solver.newton import solve

MOST_OVERLAP = 0.02

_THREADS = ThreadpoolController()


@dataclass(frozen=True, eq=False)
class Simulation:
    """The result of one trial. An infeasible one has a `reason`, and no scores or nodes.

    `objectives` are the values to minimize: for a phantom, 1 − Dice of each of `ORGANS`. `dice`
    covers the optional organs too. `nodes` (n, 3) are the phantom's deformed nodes. `details` can
    be serialized as JSON, and `seconds` is the time taken to solve and score. `arrays` are stored
    with the nodes.
    """

    status: Literal["completed", "infeasible"]
    seconds: float
    reason: str | None = None
    objectives: tuple[float, ...] = ()
    dice: Mapping[str, float] = field(default_factory=dict)
    nodes: Array | None = None
    details: Mapping[str, object] = field(default_factory=dict)
    arrays: Mapping[str, Array] = field(default_factory=dict)


def simulate(
    phantom: Phantom, parameters: Mapping[str, float], engine: Engine = solve
) -> Simulation:
    """Deform the phantom with these parameters, and score the result.

    Missing parameters take their defaults. Raises `InputError` and `EngineError`.
    """
    values = complete_parameters(parameters)
    started = time.perf_counter()
    # One thread for BLAS: its sums then come out the same on any number of workers.
    with _THREADS.limit(limits=1):
        try:
            rest = engine(build_model(phantom, values))
        except Infeasible as error:
            return infeasible(error, started)
        nodes = rest.nodes[: len(phantom.nodes)]
        return judge(phantom, scoring.organ_meshes(phantom, nodes), nodes, rest.details, started)


def infeasible(error: Infeasible, started: float) -> Simulation:
    """Make the result of an infeasible trial. `started` is its `time.perf_counter()` reading."""
    return Simulation(
        "infeasible", time.perf_counter() - started, str(error), details=error.details
    )


def judge(
    phantom: Phantom,
    meshes: scoring.Meshes,
    nodes: Array | None,
    details: Mapping[str, object],
    started: float,
) -> Simulation:
    """Check and score deformed organs, whichever engine made them.

    `started` is the `time.perf_counter()` reading at the start of the trial.
    """
    try:
        details = {**details, "overlap": _check(meshes)}
    except Infeasible as error:
        return infeasible(Infeasible(str(error), details), started)
    scores = side_by_side(lambda it: scoring.dice(*meshes[it], phantom.target[it]), meshes)
    dice = dict(zip(meshes, scores, strict=True))
    objectives = tuple(1 - dice[organ] for organ in ORGANS)
    if optional := {organ: score for organ, score in dice.items() if organ not in ORGANS}:
        details = {**details, "dice": optional}
    seconds = time.perf_counter() - started
    return Simulation("completed", seconds, None, objectives, dice, nodes, details)


def _check(meshes: scoring.Meshes) -> float:
    """Return the organs' overlap. Raises `Infeasible` if they diverge, invert or intersect."""
    for organ, (nodes, tets) in meshes.items():
        if not np.isfinite(nodes).all() or np.ptp(nodes, axis=0).max() > 1000:
            raise Infeasible(f"the simulation diverged in the {organ}")
        if inverted := np.count_nonzero(tetrahedra.volumes(nodes, tets) <= 0):
            raise Infeasible(f"elements inverted: {inverted} in the {organ}")
    overlap = scoring.overlap(meshes)
    if overlap >= MOST_OVERLAP:
        raise Infeasible(f"the organs intersect, by {overlap:.1%} of the smaller one")
    return overlap

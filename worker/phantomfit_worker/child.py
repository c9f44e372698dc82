"""The simulation child: takes requests from its worker, one at a time, and answers with outcomes.

Before an outcome it may send None, which says that it is compiling.
"""

import io
import random
import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING

import numpy as np

from phantomfit_common import compiling
from phantomfit_common.cores import threads
from phantomfit_common.errors import EngineError
from phantomfit_optimizer.algorithm import Array
from phantomfit_studies.outcome import Outcome

if TYPE_CHECKING:
    from phantomfit_dose.planning.penalties.tuning import Tuning
    from phantomfit_phantom.meshed import Phantom


@dataclass(frozen=True, eq=False)
class SimulationOptions:
    """The number of threads for a simulation, and what a refinement or a resimulation needs.

    With `nodes` (n, 3), the request refines the trial that has those nodes. With `objectives`, it
    repeats the trial that had them. `rivals` are the parameters and the nodes of trials that fit as
    well as the one to refine.
    """

    threads: int = 1
    nodes: Array | None = None
    objectives: Sequence[float] | None = None
    rivals: Sequence[tuple[dict[str, float], Array]] = ()


@dataclass(frozen=True, eq=False)
class SimulationRequest:
    """One simulation for the child process to run.

    `subject` is a serialized phantom or a tuning's implant. It is None if the child already holds
    it, or if none is needed.
    """

    engine: str
    parameters: dict[str, float]
    case_id: int | None = None
    subject: bytes | None = None
    is_tuning: bool = False
    problem: str | None = None
    delay_seconds: list[float] | None = None
    model: int | None = None
    options: SimulationOptions = field(default_factory=SimulationOptions)


def main(connection: Connection) -> None:
    """Answer each request on the connection with an `Outcome`, until the process is ended."""
    phantom = tuning = None
    compiling.announce = lambda: connection.send(None)
    while True:
        request: SimulationRequest = connection.recv()
        try:
            if request.subject is not None and request.is_tuning:
                from phantomfit_dose.planning.penalties.tuning import read_tuning

                tuning = read_tuning(io.BytesIO(request.subject))
            elif request.subject is not None:
                from phantomfit_phantom.meshed import Phantom

                phantom = Phantom.from_bytes(request.subject)
                phantom = phantom.in_model(request.model or phantom.model)
            if request.problem is not None and request.engine == "builtin":
                outcome = evaluate_problem(request, request.problem)
            else:
                with threads(request.options.threads):
                    outcome = _simulate(request, phantom if request.case_id else None, tuning)
        except EngineError as error:
            outcome = Outcome("failed", reason=str(error), details=error.details)
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
            outcome = Outcome("failed", reason=reason, details={"log": traceback.format_exc()})
        connection.send(outcome)


def evaluate_problem(
    request: SimulationRequest, name: str, sleep: Callable[[float], None] = time.sleep
) -> Outcome:
    """Evaluate the named test problem, after any delay that the request asks for."""
    from phantomfit_optimizer.problems import get_problem

    x = np.array(list(request.parameters.values()))
    started = time.perf_counter()
    if request.delay_seconds:
        sleep(random.Random(x.tobytes()).uniform(*request.delay_seconds))
    objectives = [float(value) for value in get_problem(name, len(x)).evaluate(x)]
    return Outcome("completed", objectives, seconds=time.perf_counter() - started)


def _simulate(
    request: SimulationRequest, phantom: "Phantom | None", tuning: "Tuning | None"
) -> Outcome:
    """Run the tuning, refinement, resimulation or ordinary trial that the request asks for."""
    from phantomfit_worker.engines import run_again, run_engine, run_refinement

    if tuning and request.is_tuning:
        from phantomfit_worker.engines.tuning import try_parameters

        simulation = try_parameters(tuning, request.parameters)
    elif phantom and request.options.nodes is not None:
        nodes, rivals = request.options.nodes, request.options.rivals
        simulation = run_refinement(request.engine, phantom, nodes, request.parameters, rivals)
    elif phantom and request.options.objectives:
        simulation = run_again(
            request.engine, phantom, request.parameters, request.options.objectives
        )
    else:
        simulation = run_engine(request.engine, phantom, request.parameters)
    completed = simulation.status == "completed"
    return Outcome(
        status=simulation.status,
        objectives=list(simulation.objectives) if completed else (),
        reason=simulation.reason or None,
        seconds=simulation.seconds,
        details=simulation.details,
        nodes=simulation.nodes if completed else None,
        arrays=simulation.arrays,
    )

"""The worker's side of a simulation child, which is kept between trials to save its start-up."""

import time
from collections.abc import Callable

from phantomfit_common import compiling
from phantomfit_studies.errors import NotFoundError
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.storage.records import BUILTIN, TUNING, Lease
from phantomfit_worker.child import SimulationOptions, SimulationRequest, evaluate_problem
from phantomfit_worker.watched_child import WatchedChild


class Simulator:
    """Runs one slot's trials in a child process, which keeps its phantom between trials.

    `load_subject` reads what a lease's trial simulates: its phantom, or a tuning's implant.
    """

    def __init__(self, load_subject: Callable[[Lease], bytes]) -> None:
        self._load_subject = load_subject
        self._child = WatchedChild(
            "phantomfit_worker.child", "the simulation", lambda _: compiling.announce()
        )
        self._subject_held: tuple[object, ...] | None = None

    def run(
        self, lease: Lease, seconds: float, wanted: Callable[[], bool], options: SimulationOptions
    ) -> Outcome | None:
        """Simulate the trial for at most `seconds`. Return None early once `wanted()` is false."""
        study = lease.study
        needed = held = self._subject_held if self._child.is_alive else None
        if study.case_id or study.engine == TUNING:
            needed = (study.case_id, study.model) if study.case_id else (TUNING, study.id)
        try:
            subject = None if needed == held else self._load_subject(lease)
        except NotFoundError as error:
            return Outcome("failed", reason=str(error))
        request = SimulationRequest(
            engine=study.engine,
            parameters=study.values(lease.trial.parameters),
            case_id=study.case_id,
            subject=subject,
            is_tuning=study.engine == TUNING,
            problem=study.problem,
            delay_seconds=study.delay_seconds,
            model=study.model,
            options=options,
        )
        outcome = self._child.run(request, seconds, wanted)
        self._subject_held = needed
        return outcome

    def close(self) -> None:
        self._child.close()


class InThreadSimulator:
    """Runs a test problem in the slot's own thread, so that a thousand slots fit on one machine."""

    def __init__(self, simulator: Callable[[], Simulator]) -> None:
        self._make_simulator = simulator
        self._simulator: Simulator | None = None

    def run(
        self, lease: Lease, seconds: float, wanted: Callable[[], bool], options: SimulationOptions
    ) -> Outcome | None:
        """Evaluate a test problem in this thread, or pass any other trial to a `Simulator`."""
        study = lease.study
        if study.problem is None or study.engine != BUILTIN:
            self._simulator = self._simulator or self._make_simulator()
            return self._simulator.run(lease, seconds, wanted, options)

        def sleep(delay: float) -> None:
            end = time.monotonic() + delay
            while wanted() and (left := end - time.monotonic()) > 0:
                time.sleep(min(left, 1.0))

        request = SimulationRequest(
            BUILTIN, lease.trial.parameters, delay_seconds=study.delay_seconds
        )
        outcome = evaluate_problem(request, study.problem, sleep)
        return outcome if wanted() else None

    def close(self) -> None:
        if self._simulator:
            self._simulator.close()

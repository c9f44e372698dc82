"""The frozen copies of rows that the life cycle returns. Times are seconds since 1970."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple

from phantomfit_anatomy.case import MODELS
from phantomfit_studies.states import StudyState, TrialState, WorkerState
from phantomfit_studies.storage.tables import DEFAULT_PROJECT, TrialRow

BUILTIN = "builtin"
EXTERNAL = "external"
"""The engine of a study whose trials an outside program asks for and tells."""

# No lab's engine can have a colon in its name.
JOBS = "phantomfit:jobs"
"""The engine of the study whose trials are one job's runs."""
TUNING = "phantomfit:tuning"
"""The engine of a tuning that a job has started, and whose implant is among that job's files."""
TUNING_FILE = "tuning.npz"
JOB_ENGINES = (JOBS, TUNING)
"""The engines that every worker of a server has, in addition to its own."""

PROPOSED = "algorithm"
INHERITED = "inherited"
HAND_PICKED = "user"
REFINEMENT = "refinement"
RESIMULATION = "resimulation"

MODEL = MODELS[-1]
"""The phantom's model in a new study, unless its case asks for another."""


class Variable(NamedTuple):
    """A parameter's range in one study, which may be narrowed, or fixed where `low == high`.

    The search starts between `initial_low` and `initial_high`, with a trial at `start` if there is
    one. A point may leave out a variable that has a `default`. An `idle` variable has no effect, so
    it is fixed, but a point may still give it another value. All values are in the variable's own
    unit, even if it is searched on a `log` scale. With `choices`, a value is an index into them.
    """

    name: str
    low: float
    high: float
    initial_low: float
    initial_high: float
    unit: str = ""
    log: bool = False
    idle: bool = False
    start: float | None = None
    default: float | None = None
    integer: bool = False
    choices: Sequence[str] | None = None

    @property
    def fixed(self) -> bool:
        return self.low == self.high

    def takes(self, value: float) -> bool:
        """Say whether the value is in range, and is a whole number if the variable is discrete."""
        return self.low <= value <= self.high and not ((self.integer or self.choices) and value % 1)

    def stored(self) -> dict[str, Any]:
        """Return the fields to store as JSON, leaving out `integer` and `choices` if unset."""
        return {k: v for k, v in self._asdict().items() if v or k not in ("integer", "choices")}


class Verdict(NamedTuple):
    """The judgement on trial number `trial`, together with its refinement if `refined`.

    `notes` say how sure the fit is. Unlike the `reasons`, they do not count against it.
    """

    level: Literal["good", "doubtful", "poor"]
    reasons: list[str]
    trial: int | None
    refined: bool
    notes: Sequence[str] = []


@dataclass(frozen=True)
class StoredCase:
    """A stored case's name, digest and other metadata, without its geometry or phantom."""

    id: int
    name: str
    digest: str
    initial_dice: dict[str, float]
    created_at: float
    organs: list[str]
    part: str | None
    project: str = DEFAULT_PROJECT
    model: int | None = None
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Study:
    """A study's settings, state and counts of trials, at one revision.

    Each trial takes one place in `budget` and is counted under its state. The exception is the
    trials `inherited` from the study `start_from`, which use no budget and are counted separately.

    `reason` says why the study halted, or why a running one is not moving. Every change to the
    study or to one of its trials raises `revision`. `refining` counts the refinements and
    resimulations that have not ended. There is no `verdict` while the study runs, nor until a
    change has been judged. With `patience`, the search ends once so many trials in a row have not
    improved the fit, and `ended_early` then says so.
    """

    id: int
    name: str
    case_id: int | None
    problem: str | None
    delay_seconds: list[float] | None
    variables: tuple[Variable, ...]
    objectives: list[str]
    engine: str
    algorithm: str
    options: dict[str, Any]
    seed: int
    budget: int
    batch_size: int
    overlap: bool
    start_from: int | None
    state: StudyState
    reason: str | None
    revision: int
    chosen_trial: int | None
    chosen_note: str | None
    created_at: float
    ended_at: float | None
    inherited: int
    queued: int
    running: int
    completed: int
    infeasible: int
    failed: int
    cancelled: int
    model: int
    refine: bool
    refining: int
    verdict: Verdict | None
    project: str = DEFAULT_PROJECT
    priority: int = 0
    warning: str | None = None
    constraints: list[str] = field(default_factory=list)
    patience: int | None = None
    ended_early: str | None = None

    @property
    def outputs(self) -> list[str]:
        """The names of what a simulation returns: the objectives, then the constraints."""
        return self.objectives + self.constraints

    def discrete(self, parameters: Mapping[str, float]) -> dict[str, int | str]:
        """Return the integer parameters as `int`, and the categorical ones as choice names."""
        return {
            it.name: it.choices[int(parameters[it.name])]
            if it.choices
            else int(parameters[it.name])
            for it in self.variables
            if it.integer or it.choices
        }

    def values(self, parameters: Mapping[str, float]) -> dict[str, Any]:
        """Return all parameters as a simulator takes them, with the discrete ones converted."""
        return {**parameters, **self.discrete(parameters)}

    @property
    def has_work(self) -> bool:
        """Whether workers have anything to do for it, now or once it is resumed."""
        return self.state in (StudyState.RUNNING, StudyState.PAUSED) or self.refining > 0

    @property
    def finishing(self) -> bool:
        """Whether the search has stopped, but a refinement or the verdict is still to come."""
        stopped = self.state not in (StudyState.RUNNING, StudyState.PAUSED)
        return stopped and self.case_id is not None and (self.refining > 0 or not self.verdict)

    @property
    def evaluations(self) -> int:
        """The number of trials that are completed or infeasible."""
        return self.completed + self.infeasible

    @property
    def ended(self) -> int:
        """The number of trials that are completed, infeasible, failed or cancelled."""
        return self.evaluations + self.failed + self.cancelled

    @property
    def planned(self) -> int:
        """The number of places in the budget that trials have taken, whatever their state."""
        return self.ended + self.queued + self.running

    @property
    def trials(self) -> int:
        """The number of all its trials, including inherited ones. They are numbered from 0."""
        return self.planned + self.inherited

    @classmethod
    def of(cls, row: Any) -> "Study":
        """Build the record from a `StudyRow`, or from a query's row with the same columns."""
        values = {it.name: getattr(row, it.name) for it in fields(cls)}
        values["variables"] = tuple(Variable(**item) for item in row.variables)
        values["constraints"] = row.constraints or []
        values["verdict"] = Verdict(**row.verdict) if row.verdict else None
        return cls(**values)


@dataclass(frozen=True, slots=True)
class Trial:
    """One simulation with one set of parameters, and its result so far.

    `number` counts from 0 within the study. `batch` is None unless the algorithm proposed the
    trial. `parameters` include the fixed ones. `objectives` are minimized, finite, in the study's
    order, and present only once it has completed. `worker`, `slot` and `started_at` describe the
    last attempt. `other_dice` has the Dice scores of the optional organs. If the study has
    constraints, `outputs` has every returned value, even if a constraint is violated.

    A refinement is returned in this form too, with the number of its trial in `refines`.
    """

    id: int
    study_id: int
    number: int
    revision: int
    batch: int | None
    origin: str
    tag: dict[str, Any] | None
    parameters: dict[str, float]
    state: TrialState
    objectives: list[float] | None
    reason: str | None
    seconds: float | None
    worker: str | None
    slot: int | None
    attempts: int
    queued_at: float
    started_at: float | None
    ended_at: float | None
    other_dice: dict[str, float] | None = None
    refines: int | None = None
    outputs: dict[str, float] | None = None

    @property
    def label(self) -> str:
        """The trial's name in messages, such as "trial 7" or "trial 7's refinement"."""
        if self.refines is None:
            return f"trial {self.number}"
        return f"trial {self.refines}'s {self.origin}"

    @classmethod
    def of(cls, row: TrialRow) -> "Trial":
        return cls(*(getattr(row, it.name) for it in fields(cls)))


@dataclass(frozen=True)
class TrialPage:
    """One page of trials, in the order of their last change. Poll again with `since=cursor`."""

    study: Study
    items: list[Trial]
    cursor: int
    more: bool


@dataclass(frozen=True)
class Lease:
    """The right to report a trial's result. It lasts until `ends_at`, unless it is renewed."""

    study: Study
    trial: Trial
    token: str
    ends_at: float


@dataclass(frozen=True)
class WorkerStatus:
    """A registered worker, with its capacity and its health.

    `kind` is "local" or "celery". `running` counts the trials that it holds. `set_aside` says, by
    engine, why it is given no trial, and `jobs_set_aside` says why it is given no job.
    """

    name: str
    kind: str
    host: str
    pid: int
    engines: list[str]
    slots: int
    started_at: float
    last_seen_at: float
    last_claim_at: float | None
    running: int
    state: WorkerState
    release: str | None
    set_aside: dict[str, str]
    trouble: str | None
    jobs_set_aside: str | None = None

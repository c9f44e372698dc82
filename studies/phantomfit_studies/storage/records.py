"""What the life cycle hands out: frozen copies of rows. Times are seconds since 1970."""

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
"""Every worker of a server has these, beside its own."""

PROPOSED = "algorithm"
INHERITED = "inherited"
HAND_PICKED = "user"
REFINEMENT = "refinement"
RESIMULATION = "resimulation"

MODEL = MODELS[-1]
"""The phantom's model in a new study, unless its case asks for another."""


class Variable(NamedTuple):
    """A parameter as one study sees it: perhaps narrowed, and fixed where `low == high`.

    The search starts between `initial_low` and `initial_high`, with a trial at `start` if there is
    one. A point may leave out a variable that has a `default`. An `idle` one has no effect, so it
    is fixed, and yet a point may give it another value. All values are in the variable's own unit,
    also where it is searched on a `log` scale. With `choices`, a value is a place among them.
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
        return self.low <= value <= self.high and not ((self.integer or self.choices) and value % 1)

    def stored(self) -> dict[str, Any]:
        """Without the kinds that it is not of."""
        return {k: v for k, v in self._asdict().items() if v or k not in ("integer", "choices")}


class Verdict(NamedTuple):
    """On trial number `trial`, with its refinement if `refined`.

    `notes` say how sure the fit is. Unlike the `reasons`, they do not count against it.
    """

    level: Literal["good", "doubtful", "poor"]
    reasons: list[str]
    trial: int | None
    refined: bool
    notes: Sequence[str] = []


@dataclass(frozen=True)
class StoredCase:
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
    """Each trial takes one place in `budget` and is counted under its state, but for those
    `inherited` from the study `start_from`, which cost nothing and are counted apart.

    `reason` says why the study halted, or why a running one is not moving. Every change to the
    study or to one of its trials raises `revision`. `refining` counts the refinements that have not
    ended. There is no `verdict` while the study runs, nor until a change has been judged.
    With `patience`, the search ends once so many trials in a row have not improved the fit,
    and `ended_early` then says so.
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
        """What a simulation returns, in order."""
        return self.objectives + self.constraints

    def discrete(self, parameters: Mapping[str, float]) -> dict[str, int | str]:
        """The integer and categorical ones, as a simulator takes them."""
        return {
            it.name: it.choices[int(parameters[it.name])]
            if it.choices
            else int(parameters[it.name])
            for it in self.variables
            if it.integer or it.choices
        }

    def values(self, parameters: Mapping[str, float]) -> dict[str, Any]:
        """All of them, as a simulator takes them."""
        return {**parameters, **self.discrete(parameters)}

    @property
    def has_work(self) -> bool:
        """Whether workers have anything to do for it, now or once it is resumed."""
        return self.state in (StudyState.RUNNING, StudyState.PAUSED) or self.refining > 0

    @property
    def finishing(self) -> bool:
        """It has stopped, but a refinement or the verdict is still to come."""
        stopped = self.state not in (StudyState.RUNNING, StudyState.PAUSED)
        return stopped and self.case_id is not None and (self.refining > 0 or not self.verdict)

    @property
    def evaluations(self) -> int:
        return self.completed + self.infeasible

    @property
    def ended(self) -> int:
        return self.evaluations + self.failed + self.cancelled

    @property
    def planned(self) -> int:
        """Places in the budget that are taken."""
        return self.ended + self.queued + self.running

    @property
    def trials(self) -> int:
        """All that it has, which are numbered from 0."""
        return self.planned + self.inherited

    @classmethod
    def of(cls, row: Any) -> "Study":
        """From a `StudyRow`, or a row of its columns."""
        values = {it.name: getattr(row, it.name) for it in fields(cls)}
        values["variables"] = tuple(Variable(**item) for item in row.variables)
        values["constraints"] = row.constraints or []
        values["verdict"] = Verdict(**row.verdict) if row.verdict else None
        return cls(**values)


@dataclass(frozen=True, slots=True)
class Trial:
    """`number` counts from 0 within the study; `batch` is None unless the algorithm proposed it.

    `parameters` include the fixed ones. `objectives` are minimized, finite, in the study's order,
    and present only when completed. `worker`, `slot` and `started_at` are of the last attempt.
    `other_dice` is of the optional organs. With constraints, `outputs` has all that was returned,
    also if one is broken. A refinement is handed out in this form too, with the number of its trial
    in `refines`.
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
        if self.refines is None:
            return f"trial {self.number}"
        return f"trial {self.refines}'s {self.origin}"

    @classmethod
    def of(cls, row: TrialRow) -> "Trial":
        return cls(*(getattr(row, it.name) for it in fields(cls)))


@dataclass(frozen=True)
class TrialPage:
    """Trials in the order of their last change. Ask again with `since=cursor`."""

    study: Study
    items: list[Trial]
    cursor: int
    more: bool


@dataclass(frozen=True)
class Lease:
    """The right to end a trial, until `ends_at` unless renewed."""

    study: Study
    trial: Trial
    token: str
    ends_at: float


@dataclass(frozen=True)
class WorkerStatus:
    """`kind` is "local" or "celery"; `running` counts the trials that it holds. `set_aside` says,
    by engine, why it is given no trial, and `jobs_set_aside` why it is given no job.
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

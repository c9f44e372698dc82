"""The REST API's response models, which the client also returns. Times are seconds since 1970."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, computed_field

from phantomfit_anatomy.organ_titles import organ_title
from phantomfit_anatomy.organs import ORGAN_TABLE, Part
from phantomfit_studies.choices import choice_tag
from phantomfit_studies.states import Role, StudyState, TrialState, WorkerState

GEOMETRY_FILE = "geometry.npz"
"""A zip with only this file holds a case that the client has read, in its stored format."""


class Model(BaseModel):
    """The base class of the REST API's response models, which are immutable."""

    # Unknown keys are ignored, so that a client can read a later server's answers.
    model_config = ConfigDict(
        frozen=True, from_attributes=True, json_schema_serialization_defaults_required=True
    )


class FieldError(Model):
    """What is wrong with one field of a request."""

    field: str
    message: str


class Problem(Model):
    """An error response, in the format of RFC 9457."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str = Field(description="One line for the user, naming the cause.")
    errors: list[FieldError] = []


class Case(Model):
    """A stored case: the geometry of a source, a target and an applicator."""

    id: int
    name: str
    digest: str = Field(description="Of the geometry. The same geometry is stored once.")
    initial_dice: dict[str, float] = Field(description="By organ, before any deformation.")
    organs: list[str] = Field(default=[], description="The two searched ones, then any others.")
    part: Part | None = Field(
        default=None,
        description="How much of the vagina-uterus was drawn. Null for a case that only studies "
        "of model 1 have used.",
    )
    project: str = "default"
    created_at: float
    warnings: list[str] = Field(
        default=[], description="What the server noticed when it read the files."
    )

    @computed_field  # type: ignore[prop-decorator]
    @property
    def organ_titles(self) -> dict[str, str]:
        """The clinical name of each organ, such as HR-CTV where that is the part that was drawn."""
        return {it: organ_title(it, self.part) for it in self.initial_dice if it in ORGAN_TABLE}


class UploadedCase(Case):
    """A case that has just been uploaded.

    Its `warnings` are those of this upload, and use the files' own names.
    """

    existed: bool = Field(
        default=False, description="The project had this geometry already, under this `name`."
    )


class CaseList(Model):
    """The cases in the token's projects, newest first."""

    items: list[Case]


class Variable(Model):
    """A parameter's range in one study. It is fixed where `low` equals `high`."""

    name: str
    low: float
    high: float
    unit: str
    log: bool = Field(default=False, description="It is searched on a logarithmic scale.")
    idle: bool = Field(default=False, description="It has no effect on this case, so it is fixed.")
    integer: bool = False
    choices: list[str] | None = Field(
        default=None, description="Of a categorical one, whose values count them from 0."
    )


class Verdict(Model):
    """A judgement of how far to trust a study's fit.

    The fit is the chosen trial, or else the one with the best mean Dice.
    """

    level: Literal["good", "doubtful", "poor"]
    reasons: list[str] = Field(description="Each says what was found, and what to try.")
    trial: int | None = Field(description="The one that was judged. Null if none completed.")
    refined: bool = Field(description="Whether its completed refinement was judged with it.")
    notes: list[str] = Field([], description="How sure the fit is, and what would make it surer.")


class Study(Model):
    """One search for the best parameters: its settings, its state and its counts of trials.

    The counts by trial state leave out the `inherited` trials, which use no budget.
    """

    id: int
    name: str
    state: StudyState
    reason: str | None = Field(description="Why it halted, or why a running study is not moving.")
    revision: int = Field(description="Rises with every change to the study or its trials.")
    case_id: int | None
    problem: str | None
    delay_seconds: list[float] | None
    variables: list[Variable]
    objectives: list[str] = Field(description="Their names. For a case, the organs.")
    constraints: list[str] = Field(default=[], description="Outputs that must be at most 0.")
    engine: str
    algorithm: str
    options: dict[str, Any]
    seed: int
    budget: int
    batch_size: int
    overlap: bool
    start_from: int | None
    chosen_trial: int | None
    chosen_note: str | None
    created_at: float
    ended_at: float | None
    evaluations: int = Field(description="Completed and infeasible trials together.")
    queued: int
    running: int
    completed: int
    infeasible: int
    failed: int
    cancelled: int
    inherited: int
    model: int = Field(
        default=1,
        description="The phantom's model, which a study keeps. 1 takes every case for a whole "
        "vagina-uterus, and has the thesis's ten parameters only. 2 holds the organs by springs, "
        "and 3 sets them in tissue.",
    )
    refine: bool = Field(default=False, description="It refines its fit when it completes.")
    refining: int = Field(
        default=0, description="Refinements and resimulations that are queued or running."
    )
    verdict: Verdict | None = Field(
        default=None,
        description="For a case. Null while the study runs, and for seconds after a change.",
    )
    finishing: bool = Field(
        default=False, description="It has stopped, but a refinement or the verdict is to come."
    )
    project: str = "default"
    priority: int = Field(default=0, description="Within its project, higher ones go first.")
    patience: int | None = Field(
        default=None, description="The search ends after so many trials without a better fit."
    )
    ended_early: str | None = Field(
        default=None, description="Says why, if it did. The budget was lowered to its trials."
    )

    @computed_field  # type: ignore[prop-decorator]
    @property
    def choice_tag(self) -> str:
        """A tag that changes with the chosen trial and its note. Pass it as `expected_choice`."""
        return choice_tag(self.chosen_trial, self.chosen_note)


class StudyList(Model):
    """One page of studies, newest first."""

    items: list[Study]
    more: bool = Field(description="Ask again with `before` set to the last id.")


class Trial(Model):
    """One simulation with one set of parameters.

    `worker`, `slot` and `started_at` describe its last attempt.
    """

    number: int = Field(description="Counts from 0 within the study.")
    state: TrialState
    revision: int
    parameters: dict[str, float] = Field(
        description="The fixed ones too. A categorical one is the place of its choice, from 0."
    )
    discrete: dict[str, int | str] = Field(
        default={}, description="The integer parameters as whole numbers, and the choices by name."
    )
    objectives: list[float] | None = Field(
        description="Minimized, finite and in the study's order. Null unless completed."
    )
    dice: dict[str, float] | None = Field(description="For a case: 1 − objective, by organ.")
    other_dice: dict[str, float] = Field(
        default={}, description="Of the optional organs, which are not objectives."
    )
    outputs: dict[str, float] | None = Field(
        default=None,
        description="With constraints: those and the objectives by name, also if one is broken.",
    )
    reason: str | None = Field(description="Why it is infeasible, failed or queued again.")
    batch: int | None
    origin: str = Field(description="Such as algorithm, user or inherited.")
    tag: dict[str, Any] | None
    seconds: float | None
    attempts: int
    worker: str | None
    slot: int | None
    queued_at: float
    started_at: float | None
    ended_at: float | None

    @property
    def values(self) -> dict[str, Any]:
        """The parameters as a simulator takes them: integers as `int`, and choices by name."""
        return {**self.parameters, **self.discrete}


class TrialDetails(Trial):
    """A trial, with the further details that its engine reported."""

    details: dict[str, Any] = Field(description="What the engine reported beside the objectives.")


class TrialList(Model):
    items: list[Trial]


class TrialPage(TrialList):
    """One page of trials, with the cursor from which to poll for further changes.

    A poll gives trials in the order of their last change, and gives a trial again whenever it
    changes.
    """

    cursor: int = Field(description="Pass it as `since` in the next request.")
    more: bool = Field(description="More changes are waiting.")
    revision: int = Field(description="The study's.")
    state: StudyState = Field(description="The study's.")


class Front(TrialList):
    """The completed trials that no other dominates, in ascending order of the first objective."""

    best_trial: int | None = Field(description="The least sum of objectives: the best mean Dice.")
    revision: int


class Refinement(Model):
    """A last deformation that corrects a trial, so that its surfaces match the target's.

    It runs as a trial does, but uses no budget.
    """

    trial: int = Field(description="The number of the trial that it starts from.")
    state: TrialState
    dice: dict[str, float] | None = Field(description="Of every organ. Null unless completed.")
    reason: str | None = Field(description="Why it is infeasible, failed or queued again.")
    seconds: float | None
    attempts: int
    worker: str | None
    queued_at: float
    started_at: float | None
    ended_at: float | None


class RefinementDetails(Refinement):
    """A refinement, with the further details that its engine reported."""

    details: dict[str, Any] = Field(description="What the engine reported.")


class OrganUncertainty(Model):
    """The mean and the maximum of the 95% radius over one organ, in mm."""

    mean_mm: float
    max_mm: float


class Uncertainty(Model):
    """The radius within which a refined field's error lies, with a probability of 95%.

    For a refinement of phantom model 1 or 2, `organs` is empty and `picture` is null.
    """

    organs: dict[str, OrganUncertainty]
    picture: str | None = Field(description="A PNG of the radius in three planes, in Base64.")


class RefinementList(Model):
    items: list[Refinement] = Field(description="By trial.")


class DroppedMeshes(Model):
    """The number of meshes that were dropped, and their total size in bytes."""

    meshes: int
    bytes: int


class Resimulation(Model):
    """A repeated simulation that restores a trial's dropped mesh.

    It ends as infeasible if the engine now gives different scores.
    """

    state: TrialState
    reason: str | None


class HypervolumeStep(Model):
    """The hypervolume that had been reached after a number of evaluations."""

    evaluations: int = Field(description="Inherited trials are not counted.")
    trial: int
    hypervolume: float


class Hypervolume(Model):
    """The growth of a study's hypervolume, taking its trials in the order of their numbers.

    Each item is a step at which the hypervolume rose. The curve is flat between the steps.
    """

    items: list[HypervolumeStep]
    evaluations: int = Field(description="Where the curve ends.")
    reference: list[float] | None = Field(description="Null until there is a result to scale by.")
    exact: bool = Field(description="False with over four objectives, where it is estimated.")
    revision: int


class OrganMetrics(Model):
    """The overlap, surface distances and volumes of one deformed organ and the target's."""

    dice: float
    hd95_mm: float | None = Field(description="Null where the organ has left the target's grid.")
    mean_surface_distance_mm: float | None
    volume_cc: float
    target_volume_cc: float


class Metrics(Model):
    """How well a trial or a refinement matches the target, by organ."""

    organs: dict[str, OrganMetrics]


class Lease(Model):
    """The right to report a trial's result. It lasts until `ends_at`, unless it is renewed."""

    trial: Trial
    token: str
    ends_at: float


class Offer(Model):
    """The response to `ask`: a lease on the next trial, if one is waiting."""

    lease: Lease | None = Field(description="Null if no trial is waiting.")
    state: StudyState = Field(description="The study's. Ask again while it is running or paused.")


class Renewal(Model):
    """The new end time of a renewed lease."""

    ends_at: float | None = Field(description="Null means that the lease is over: stop simulating.")


class Receipt(Model):
    """The response to `tell` or `release`: whether it was accepted, and the trial as it is now."""

    accepted: bool = Field(description="False if the lease was over, so that nothing changed.")
    trial: Trial


class Worker(Model):
    """A process that runs trials and jobs, with its capacity and its health."""

    name: str
    state: WorkerState = Field(description="A stalled worker answers, but leaves trials waiting.")
    kind: str
    host: str
    pid: int
    engines: list[str]
    slots: int
    running: int
    started_at: float
    last_seen_at: float
    last_claim_at: float | None
    release: str | None = Field(default=None, description="Its version, and a digest of its code.")
    set_aside: dict[str, str] = Field(
        default={},
        description="By engine, why it is given no trial. Set aside for all, it counts as stalled.",
    )
    trouble: str | None = Field(default=None, description="Why it cannot store a result.")
    jobs_set_aside: str | None = Field(default=None, description="Why it is given no job.")


class WorkerList(Model):
    items: list[Worker]


class Caller(Model):
    """The token that the request was sent with."""

    name: str
    scope: Literal["read", "write"] = Field(description="read if it is a viewer everywhere.")
    projects: dict[str, Role] = Field(default={}, description="Its role in each.")
    expires_at: float | None = None


class Project(Model):
    """A project that the token can see, with its quotas and how much of each it has used.

    The quotas count stored `cases`, the `trials` in its studies' budgets, and the workers' `slots`
    in use.
    """

    name: str
    role: Role = Field(description="The token's.")
    quotas: dict[str, int | None] = Field(description="Null is no limit.")
    used: dict[str, int]
    keep_days: float = Field(
        default=30, description="A job's files and result are deleted so long after their upload."
    )


class ProjectList(Model):
    items: list[Project]


class AuditEntry(Model):
    """One entry in the audit log: who did what, and when."""

    id: int
    at: float
    project: str
    who: str = Field(description="A token's name, or the system's user who ran a command.")
    token_id: int | None
    action: Literal["read", "export", "change", "delete"]
    what: str = Field(description="A request's method and path, or what the command did.")
    status: int | None = Field(description="The request's. From 400 on, it was refused.")
    case_id: int | None
    study_id: int | None
    job_id: int | None = None


class AuditPage(Model):
    """One page of the audit log, newest first."""

    items: list[AuditEntry]
    more: bool = Field(description="Ask again with `before` set to the last id.")


class Parameter(Model):
    """One of the phantom's parameters, with its limits, unit and default value."""

    name: str
    low: float
    high: float
    unit: str
    default: float


class Catalog(Model):
    """The algorithms, test problems, phantom parameters and limits of this server."""

    version: str
    algorithms: list[str]
    default_algorithm: str
    problems: list[str]
    parameters: list[Parameter] = Field(description="The phantom's ten, from the thesis.")
    placement: list[Parameter] = Field(
        default=[], description="Its other parameters. Each has no effect at its default."
    )
    limits: dict[str, int]


class Health(Model):
    """The response to a health check that passed."""

    status: Literal["ok"] = "ok"

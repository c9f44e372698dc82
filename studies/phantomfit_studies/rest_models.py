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
    digest: str = Field(
        description="A hash of the case's geometry. A project stores the same geometry only once."
    )
    initial_dice: dict[str, float] = Field(
        description="Each organ's Dice (0 to 1) before any deformation."
    )
    organs: list[str] = Field(
        default=[],
        description="The organs' names: first the two whose Dice the search optimizes, then any "
        "others.",
    )
    part: Part | None = Field(
        default=None,
        description="Which part of the vagina-uterus was contoured. Null for a case that has only "
        "been used by studies of phantom model 1.",
    )
    project: str = "default"
    created_at: float
    warnings: list[str] = Field(default=[], description="Warnings from reading the case's files.")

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
        default=False,
        description="Whether the project already had this geometry. If so, this is the existing "
        "case, with its original `name`.",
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
    log: bool = Field(default=False, description="Whether it is searched on a logarithmic scale.")
    idle: bool = Field(
        default=False,
        description="Whether the parameter is fixed because it has no effect on this case.",
    )
    integer: bool = False
    choices: list[str] | None = Field(
        default=None,
        description="The names of a categorical parameter's choices. Its value is an index into "
        "this list, from 0. Null for other parameters.",
    )


class Verdict(Model):
    """A judgement of how far to trust a study's fit.

    The fit is the chosen trial, or else the one with the best mean Dice.
    """

    level: Literal["good", "doubtful", "poor"]
    reasons: list[str] = Field(
        description="The reasons for `level`. Each says what was found, and what to try."
    )
    trial: int | None = Field(
        description="The number of the trial that was judged. Null if no trial completed."
    )
    refined: bool = Field(
        description="Whether the verdict also covers the trial's completed refinement."
    )
    notes: list[str] = Field(
        [],
        description="Notes on how certain the fit is, and what would make it more so. They do not "
        "affect `level`.",
    )


class Study(Model):
    """One search for the best parameters: its settings, its state and its counts of trials.

    The counts by trial state leave out the `inherited` trials, which use no budget.
    """

    id: int
    name: str
    state: StudyState
    reason: str | None = Field(
        description="Why the study halted, or why a running study is making no progress."
    )
    revision: int = Field(
        description="A counter that rises with every change to the study or its trials."
    )
    case_id: int | None
    problem: str | None
    delay_seconds: list[float] | None
    variables: list[Variable]
    objectives: list[str] = Field(
        description="The objectives' names. For a case, these are the names of organs."
    )
    constraints: list[str] = Field(
        default=[],
        description="The names of the outputs that must be at most 0 for a trial to be feasible.",
    )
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
    evaluations: int = Field(description="The number of completed or infeasible trials.")
    queued: int
    running: int
    completed: int
    infeasible: int
    failed: int
    cancelled: int
    inherited: int
    model: int = Field(
        default=1,
        description="The version of the phantom model, which never changes within a study. Model "
        "1 treats every case as a whole vagina-uterus, and has only the ten original parameters. "
        "Model 2 holds the organs with springs, and model 3 embeds them in tissue.",
    )
    refine: bool = Field(
        default=False, description="Whether the study's fit is refined when the study completes."
    )
    refining: int = Field(
        default=0,
        description="The number of refinements and resimulations that are queued or running.",
    )
    verdict: Verdict | None = Field(
        default=None,
        description="How far to trust the fit, for a study of a case. Null while the study runs, "
        "and for a few seconds after a change.",
    )
    finishing: bool = Field(
        default=False,
        description="Whether the search has stopped, but a refinement or the verdict is still to "
        "come.",
    )
    project: str = "default"
    priority: int = Field(
        default=0, description="Within a project, studies with a higher priority run first."
    )
    patience: int | None = Field(
        default=None,
        description="The number of trials in a row without a better fit after which the search "
        "ends early. Null if there is no such limit.",
    )
    ended_early: str | None = Field(
        default=None,
        description="Why the search ended early, or null if it did not. If it did, `budget` was "
        "lowered to the number of trials used.",
    )

    @computed_field  # type: ignore[prop-decorator]
    @property
    def choice_tag(self) -> str:
        """A tag that changes with the chosen trial and its note. Pass it as `expected_choice`."""
        return choice_tag(self.chosen_trial, self.chosen_note)


class StudyList(Model):
    """One page of studies, newest first."""

    items: list[Study]
    more: bool = Field(
        description="Whether there is another page. To get it, set `before` to the last id on "
        "this one."
    )


class Trial(Model):
    """One simulation with one set of parameters.

    `worker`, `slot` and `started_at` describe its last attempt.
    """

    number: int = Field(description="The trial's number within its study, counting from 0.")
    state: TrialState
    revision: int
    parameters: dict[str, float] = Field(
        description="The value of every parameter, including fixed ones, in its own unit. A "
        "categorical parameter's value is the index of its choice, from 0."
    )
    discrete: dict[str, int | str] = Field(
        default={},
        description="The integer parameters as whole numbers, and the categorical ones as the "
        "names of their choices.",
    )
    objectives: list[float] | None = Field(
        description="The objectives' values, in the order of the study's `objectives`. They are "
        "finite, and lower is better. Null unless the trial completed."
    )
    dice: dict[str, float] | None = Field(
        description="For a study of a case, the Dice (0 to 1) of each organ that is an objective. "
        "It equals 1 − objective."
    )
    other_dice: dict[str, float] = Field(
        default={},
        description="The Dice (0 to 1) of each optional organ. These are not objectives.",
    )
    outputs: dict[str, float] | None = Field(
        default=None,
        description="For a study with constraints, the value of each objective and constraint by "
        "name, even if a constraint is violated.",
    )
    reason: str | None = Field(description="Why it is infeasible, failed or queued again.")
    batch: int | None
    origin: str = Field(
        description="Where the trial came from, such as `algorithm`, `user` (queued by hand) or "
        "`inherited` (from an earlier study)."
    )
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

    cursor: int = Field(description="The value to pass as `since` in the next request.")
    more: bool = Field(description="Whether there are more changes to fetch after this page.")
    revision: int = Field(description="The study's revision, which rises with every change.")
    state: StudyState = Field(description="The study's state.")


class Front(TrialList):
    """The completed trials that no other dominates, in ascending order of the first objective."""

    best_trial: int | None = Field(
        description="The number of the trial with the lowest sum of objectives. For a case, that "
        "is the best mean Dice. Null if no trial has completed."
    )
    revision: int


class Refinement(Model):
    """A last deformation that corrects a trial, so that its surfaces match the target's.

    It runs as a trial does, but uses no budget.
    """

    trial: int = Field(description="The number of the trial that it starts from.")
    state: TrialState
    dice: dict[str, float] | None = Field(
        description="Each organ's Dice (0 to 1) after the refinement. Null unless it completed."
    )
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
    items: list[Refinement] = Field(
        description="The refinements, in the order of their trials' numbers."
    )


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

    evaluations: int = Field(
        description="The number of completed or infeasible trials up to this step, not counting "
        "inherited ones."
    )
    trial: int
    hypervolume: float


class Hypervolume(Model):
    """The growth of a study's hypervolume, taking its trials in the order of their numbers.

    Each item is a step at which the hypervolume rose. The curve is flat between the steps.
    """

    items: list[HypervolumeStep]
    evaluations: int = Field(description="The number of evaluations at which the curve ends.")
    reference: list[float] | None = Field(
        description="The reference point, with one value for each objective. Null if it has to be "
        "derived from results and there are none yet."
    )
    exact: bool = Field(
        description="Whether the hypervolumes are exact. With more than four objectives, they are "
        "estimates."
    )
    revision: int


class OrganMetrics(Model):
    """The overlap, surface distances and volumes of one deformed organ and the target's."""

    dice: float
    hd95_mm: float | None = Field(
        description="The 95th percentile of the distance between the two surfaces, in mm. Null if "
        "the deformed organ has left the target's voxel grid."
    )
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

    lease: Lease | None = Field(
        description="The lease on the next trial. Null if no trial is waiting."
    )
    state: StudyState = Field(
        description="The study's state. Keep asking for trials while it is running or paused."
    )


class Renewal(Model):
    """The new end time of a renewed lease."""

    ends_at: float | None = Field(
        description="When the lease now ends, in seconds since 1970. Null means that the lease is "
        "over, so stop simulating."
    )


class Receipt(Model):
    """The response to `tell` or `release`: whether it was accepted, and the trial as it is now."""

    accepted: bool = Field(
        description="Whether the request took effect. False if the lease was already over, in "
        "which case nothing changed."
    )
    trial: Trial


class Worker(Model):
    """A process that runs trials and jobs, with its capacity and its health."""

    name: str
    state: WorkerState = Field(
        description="The worker's state. A stalled worker still responds, but does not take "
        "waiting trials."
    )
    kind: str
    host: str
    pid: int
    engines: list[str]
    slots: int
    running: int
    started_at: float
    last_seen_at: float
    last_claim_at: float | None
    release: str | None = Field(
        default=None, description="The worker's version of phantomfit, with a hash of its code."
    )
    set_aside: dict[str, str] = Field(
        default={},
        description="The engines whose trials this worker is not being given, each with the "
        "reason. If this lists all of its engines, the worker counts as stalled.",
    )
    trouble: str | None = Field(
        default=None, description="Why the worker cannot store results, or null if it can."
    )
    jobs_set_aside: str | None = Field(
        default=None, description="Why the worker is barred from jobs, or null if it is not."
    )


class WorkerList(Model):
    items: list[Worker]


class Caller(Model):
    """The token that the request was sent with."""

    name: str
    scope: Literal["read", "write"] = Field(
        description="`read` if the token is a viewer in all of its projects, and otherwise `write`."
    )
    projects: dict[str, Role] = Field(
        default={}, description="The token's role in each project, by project name."
    )
    expires_at: float | None = None


class Project(Model):
    """A project that the token can see, with its quotas and how much of each it has used.

    The quotas count stored `cases`, the `trials` in its studies' budgets, and the workers' `slots`
    in use.
    """

    name: str
    role: Role = Field(description="The role that your token has in this project.")
    quotas: dict[str, int | None] = Field(
        description="The project's limits on `cases`, `trials` and `slots`. Null means no limit."
    )
    used: dict[str, int]
    keep_days: float = Field(
        default=30,
        description="The number of days after its upload at which a job's files and result are "
        "deleted.",
    )


class ProjectList(Model):
    items: list[Project]


class AuditEntry(Model):
    """One entry in the audit log: who did what, and when."""

    id: int
    at: float
    project: str
    who: str = Field(
        description="The name of the token, or of the operating-system user who ran a command."
    )
    token_id: int | None
    action: Literal["read", "export", "change", "delete"]
    what: str = Field(description="A request's method and path, or what the command did.")
    status: int | None = Field(
        description="The HTTP status of the response. 400 or above means that the request was "
        "refused or failed. Null for a command."
    )
    case_id: int | None
    study_id: int | None
    job_id: int | None = None


class AuditPage(Model):
    """One page of the audit log, newest first."""

    items: list[AuditEntry]
    more: bool = Field(
        description="Whether there is another page. To get it, set `before` to the last id on "
        "this one."
    )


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
    parameters: list[Parameter] = Field(description="The phantom's ten original parameters.")
    placement: list[Parameter] = Field(
        default=[],
        description="The phantom's other parameters. Each has no effect at its default value.",
    )
    limits: dict[str, int]


class Health(Model):
    """The response to a health check that passed."""

    status: Literal["ok"] = "ok"

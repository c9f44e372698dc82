"""Defines the database's tables. Times are seconds since 1970 on the database's clock.

A change here needs a migration; a test compares the two on SQLite and on PostgreSQL.
"""

from enum import StrEnum
from typing import Any, ClassVar

from sqlalchemy import (
    JSON,
    BigInteger,
    Double,
    Enum,
    ForeignKey,
    Index,
    Integer,
    MetaData,
    Text,
    UniqueConstraint,
    false,
)
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from phantomfit_studies.states import JobState, Role, StudyState, TrialState

MAX_ID = 2**31 - 1
DEFAULT_PROJECT = "default"
DEFAULT_KEEP_DAYS = 30

# Without this SQLite reuses a deleted row's id, which an old link or queue message may still name.
_NEVER_REUSE_IDS = {"sqlite_autoincrement": True}


def _by_value(states: type[StrEnum]) -> Enum:
    """Make a column type that stores an enum's values as plain strings."""
    return Enum(states, native_enum=False, length=16, values_callable=lambda s: list(map(str, s)))


class Base(DeclarativeBase):
    """The base class of all tables, with the naming convention and the column types."""

    metadata = MetaData(
        naming_convention={
            "pk": "pk_%(table_name)s",
            "fk": "fk_%(table_name)s_%(column_0_name)s",
            "uq": "uq_%(table_name)s_%(column_0_N_name)s",
            "ix": "ix_%(table_name)s_%(column_0_N_name)s",
        }
    )
    type_annotation_map: ClassVar[dict[Any, Any]] = {
        str: Text,
        float: Double,
        StudyState: _by_value(StudyState),
        TrialState: _by_value(TrialState),
        JobState: _by_value(JobState),
        Role: _by_value(Role),
    }


def _json() -> Mapped[Any]:
    return mapped_column(JSON(none_as_null=True))


def _project() -> Mapped[str]:
    # No foreign key, which SQLite cannot add to a table. A project is never renamed or deleted.
    return mapped_column(server_default=DEFAULT_PROJECT, default=DEFAULT_PROJECT, index=True)


class ProjectRow(Base):
    """A project and its quotas.

    A quota of None means no limit. A job's files are deleted `keep_days` days after their upload.
    """

    __tablename__ = "projects"

    name: Mapped[str] = mapped_column(primary_key=True)
    created_at: Mapped[float]
    max_cases: Mapped[int | None]
    max_trials: Mapped[int | None]
    max_slots: Mapped[int | None]
    keep_days: Mapped[float] = mapped_column(server_default=str(DEFAULT_KEEP_DAYS))


class CaseRow(Base):
    """A case, with its geometry in `archive` and its meshed `phantom`.

    `model` is the phantom model that the case's new studies use. A case stored by an earlier
    release has none until such a study is created, which also stores the `upgraded_phantom`. The
    `phantom` stays as it is. A case of the first model has no `part`.
    """

    __tablename__ = "cases"
    __table_args__ = _NEVER_REUSE_IDS

    id: Mapped[int] = mapped_column(primary_key=True)
    digest: Mapped[str] = mapped_column(unique=True)
    name: Mapped[str]
    initial_dice: Mapped[dict[str, float]] = _json()
    created_at: Mapped[float]
    archive: Mapped[bytes] = mapped_column(deferred=True)
    phantom: Mapped[bytes] = mapped_column(deferred=True)
    part: Mapped[str | None]
    model: Mapped[int | None]
    upgraded_phantom: Mapped[bytes | None] = mapped_column(deferred=True)
    warnings: Mapped[list[str] | None] = _json()
    project: Mapped[str] = _project()


class StudyRow(Base):
    """A study's settings, state and counters. `records.Study` explains the fields."""

    __tablename__ = "studies"
    __table_args__ = _NEVER_REUSE_IDS

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]
    idempotency_key: Mapped[str | None] = mapped_column(unique=True)
    request_digest: Mapped[str]
    project: Mapped[str] = _project()

    case_id: Mapped[int | None] = mapped_column(ForeignKey("cases.id"), index=True)
    problem: Mapped[str | None]
    delay_seconds: Mapped[list[float] | None] = _json()
    variables: Mapped[list[dict[str, Any]]] = _json()
    objectives: Mapped[list[str]] = _json()
    constraints: Mapped[list[str] | None] = _json()
    engine: Mapped[str]
    algorithm: Mapped[str]
    options: Mapped[dict[str, Any]] = _json()
    seed: Mapped[int] = mapped_column(BigInteger)
    budget: Mapped[int]
    patience: Mapped[int | None]
    ended_early: Mapped[str | None]
    batch_size: Mapped[int]
    overlap: Mapped[bool]
    start_from: Mapped[int | None]
    model: Mapped[int] = mapped_column(server_default="1")
    refine: Mapped[bool] = mapped_column(server_default=false())
    priority: Mapped[int] = mapped_column(server_default="0")

    state: Mapped[StudyState] = mapped_column(index=True)
    reason: Mapped[str | None]
    revision: Mapped[int]
    chosen_trial: Mapped[int | None]
    chosen_note: Mapped[str | None]
    verdict: Mapped[dict[str, Any] | None] = _json()
    created_at: Mapped[float]
    ended_at: Mapped[float | None]
    served_at: Mapped[float | None]
    # Why its trials do not finish, until one does. The coordinator adds it to the `reason`.
    warning: Mapped[str | None]

    # `LockedStudy` maintains these, so that neither a poll nor an idle step has to count trials.
    batches: Mapped[int] = mapped_column(default=0)
    inherited: Mapped[int] = mapped_column(default=0)
    queued: Mapped[int] = mapped_column(default=0)
    running: Mapped[int] = mapped_column(default=0)
    completed: Mapped[int] = mapped_column(default=0)
    infeasible: Mapped[int] = mapped_column(default=0)
    failed: Mapped[int] = mapped_column(default=0)
    cancelled: Mapped[int] = mapped_column(default=0)
    failures_in_a_row: Mapped[int] = mapped_column(default=0)
    refining: Mapped[int] = mapped_column(default=0, server_default="0")


class TrialRow(Base):
    """A trial, a refinement or a resimulation.

    A row with a negative `number` refines the trial that `refines` names, or restores its mesh.
    """

    __tablename__ = "trials"
    __table_args__ = (
        UniqueConstraint("study_id", "number"),
        UniqueConstraint("study_id", "point_digest"),
        Index(None, "study_id", "revision"),
        Index(None, "state", "study_id", "id"),
        _NEVER_REUSE_IDS,
    )

    id: Mapped[int] = mapped_column(primary_key=True)
    study_id: Mapped[int] = mapped_column(ForeignKey("studies.id", ondelete="CASCADE"))
    number: Mapped[int]
    revision: Mapped[int]
    batch: Mapped[int | None]
    origin: Mapped[str]
    tag: Mapped[dict[str, Any] | None] = _json()
    parameters: Mapped[dict[str, float]] = _json()
    point_digest: Mapped[str]
    refines: Mapped[int | None]

    state: Mapped[TrialState]
    objectives: Mapped[list[float] | None] = _json()
    other_dice: Mapped[dict[str, float] | None] = _json()
    outputs: Mapped[dict[str, float] | None] = _json()
    reason: Mapped[str | None]
    seconds: Mapped[float | None]
    worker: Mapped[str | None]
    slot: Mapped[int | None]
    attempts: Mapped[int] = mapped_column(default=0)
    queued_at: Mapped[float]
    started_at: Mapped[float | None]
    ended_at: Mapped[float | None]

    lease_token: Mapped[str | None] = mapped_column("token")
    lease_seconds: Mapped[float | None]
    lease_ends_at: Mapped[float | None]
    errors: Mapped[int] = mapped_column(default=0)
    lost_leases: Mapped[int] = mapped_column(default=0)
    failed_on: Mapped[str | None]
    failures: Mapped[list[dict[str, Any]] | None] = _json()


class ResultRow(Base):
    """The bulky part of a trial, which no poll reads. Its `nodes` may have been `dropped`."""

    __tablename__ = "results"

    trial_id: Mapped[int] = mapped_column(
        ForeignKey("trials.id", ondelete="CASCADE"), primary_key=True
    )
    details: Mapped[dict[str, Any]] = _json()
    nodes: Mapped[bytes | None]
    dropped: Mapped[bool] = mapped_column(server_default=false(), default=False)


class AnalysisRow(Base):
    """A study's latest analysis of one kind.

    Its trials start at the number `first_trial`, and it proposes them until `until` places of the
    budget are taken.
    """

    __tablename__ = "analyses"

    study_id: Mapped[int] = mapped_column(
        ForeignKey("studies.id", ondelete="CASCADE"), primary_key=True
    )
    kind: Mapped[str] = mapped_column(primary_key=True)
    first_trial: Mapped[int]
    until: Mapped[int]
    plan: Mapped[dict[str, Any]] = _json()


class FrontRow(Base):
    """A study's front as it was at `revision`: each member's number and objectives."""

    __tablename__ = "fronts"

    study_id: Mapped[int] = mapped_column(
        ForeignKey("studies.id", ondelete="CASCADE"), primary_key=True
    )
    revision: Mapped[int]
    members: Mapped[list[Any]] = _json()


class JobRow(Base):
    """An operation that runs on the workers.

    Each run of it on a worker is a trial of the study `study_id`, which users never see. So a job
    has the same leases, retries, fair shares and quotas as trials do. `runs_taken` counts the runs
    whose results have been acted on, and `area` names the storage area with the files that the last
    of them left. `outcome` is None until the job has ended.
    """

    __tablename__ = "jobs"
    __table_args__ = _NEVER_REUSE_IDS

    id: Mapped[int] = mapped_column(primary_key=True)
    study_id: Mapped[int] = mapped_column(ForeignKey("studies.id", ondelete="CASCADE"), unique=True)
    parent_id: Mapped[int | None] = mapped_column(index=True)
    project: Mapped[str] = _project()
    name: Mapped[str]
    operation: Mapped[str]
    options: Mapped[dict[str, Any]] = _json()
    created_at: Mapped[float]
    uploaded_at: Mapped[float]

    runs_taken: Mapped[int] = mapped_column(default=0)
    area: Mapped[str | None]
    progress: Mapped[dict[str, Any] | None] = _json()

    outcome: Mapped[JobState | None] = mapped_column(index=True)
    reason: Mapped[str | None]
    result: Mapped[dict[str, Any] | None] = _json()
    artifacts: Mapped[list[str] | None] = _json()
    ended_at: Mapped[float | None]
    expired_at: Mapped[float | None]


class JobStudyRow(Base):
    """A study that a job needs a copy of, in the given `folder` on its worker.

    Either the job has `started` the study, or the user has named it. `engine` is the engine's name
    in the copy. There is no foreign key to the study, so that a job can report that it was deleted.
    """

    __tablename__ = "job_studies"

    job_id: Mapped[int] = mapped_column(ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True)
    folder: Mapped[str] = mapped_column(primary_key=True)
    study_id: Mapped[int] = mapped_column(index=True)
    started: Mapped[bool]
    waits: Mapped[bool]
    engine: Mapped[str]


class JobFileRow(Base):
    """One part of a job's file. An `area` is a folder: the upload, or what one run has left."""

    __tablename__ = "job_files"

    job_id: Mapped[int] = mapped_column(ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True)
    area: Mapped[str] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(primary_key=True)
    part: Mapped[int] = mapped_column(primary_key=True)
    data: Mapped[bytes]


class WorkerRow(Base):
    """A registered worker.

    `succeeded_on` is the engine of its last attempt, or None if that failed. `trouble` says why it
    cannot store a result.
    """

    __tablename__ = "workers"

    name: Mapped[str] = mapped_column(primary_key=True)
    kind: Mapped[str]
    host: Mapped[str]
    pid: Mapped[int]
    engines: Mapped[list[str]] = _json()
    slots: Mapped[int]
    lease_seconds: Mapped[float]
    started_at: Mapped[float]
    last_seen_at: Mapped[float]
    last_claim_at: Mapped[float | None]
    last_result_at: Mapped[float | None]
    stopped_at: Mapped[float | None]
    release: Mapped[str | None]
    succeeded_on: Mapped[str | None]
    trouble: Mapped[str | None]


class FaultRow(Base):
    """Counts the trials that failed at `place`, a host or a worker, and then ran elsewhere."""

    __tablename__ = "faults"

    place: Mapped[str] = mapped_column(primary_key=True)
    engine: Mapped[str] = mapped_column(primary_key=True)
    count: Mapped[int]
    reason: Mapped[str]
    at: Mapped[float]


class ServerRow(Base):
    """A registered server, with its release and the time at which its coordinator last stepped."""

    __tablename__ = "servers"

    name: Mapped[str] = mapped_column(primary_key=True)
    release: Mapped[str]
    started_at: Mapped[float]
    stepped_at: Mapped[float]


class TokenRow(Base):
    """A bearer token. Only the digest of its secret is stored."""

    __tablename__ = "tokens"
    __table_args__ = _NEVER_REUSE_IDS

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]
    digest: Mapped[str] = mapped_column(unique=True)
    created_at: Mapped[float]
    revoked_at: Mapped[float | None]
    expires_at: Mapped[float | None]
    requests_per_second: Mapped[int | None]


class GrantRow(Base):
    """A token's role in one project."""

    __tablename__ = "grants"

    token_id: Mapped[int] = mapped_column(ForeignKey("tokens.id"), primary_key=True)
    project: Mapped[str] = mapped_column(ForeignKey("projects.name"), primary_key=True)
    role: Mapped[Role]


class AuditRow(Base):
    """An entry in the audit log.

    It has no foreign keys, so it outlives the things that it names.
    """

    __tablename__ = "audit"
    __table_args__ = (Index(None, "project", "id"), _NEVER_REUSE_IDS)

    id: Mapped[int] = mapped_column(BigInteger().with_variant(Integer, "sqlite"), primary_key=True)
    at: Mapped[float]
    project: Mapped[str]
    who: Mapped[str]
    token_id: Mapped[int | None]
    action: Mapped[str]
    what: Mapped[str]
    status: Mapped[int | None]
    case_id: Mapped[int | None]
    study_id: Mapped[int | None]
    job_id: Mapped[int | None]

"""The states of studies, trials, jobs and workers, and the roles of tokens."""

from enum import StrEnum


class StudyState(StrEnum):
    """The state of a study. A user pauses or cancels it; an error halts it until it is resumed."""

    RUNNING = "running"
    PAUSED = "paused"
    HALTED = "halted"
    COMPLETED = "completed"
    CANCELLED = "cancelled"


class TrialState(StrEnum):
    """The state of a trial.

    A trial is infeasible if its parameters give no valid result, and failed if its attempts kept
    ending in errors.
    """

    QUEUED = "queued"
    RUNNING = "running"
    COMPLETED = "completed"
    INFEASIBLE = "infeasible"
    FAILED = "failed"
    CANCELLED = "cancelled"


class JobState(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    COMPLETED = "completed"
    FAILED = "failed"
    CANCELLED = "cancelled"


class WorkerState(StrEnum):
    """The state of a worker.

    A stalled worker still answers but takes no trials. A lost one has stopped answering without
    shutting down.
    """

    IDLE = "idle"
    BUSY = "busy"
    STALLED = "stalled"
    LOST = "lost"
    STOPPED = "stopped"


class Role(StrEnum):
    """A token's role in one project.

    A viewer may read and export, a member may also create and change, and an owner may also delete
    and read the audit log.
    """

    VIEWER = "viewer"
    MEMBER = "member"
    OWNER = "owner"

    def covers(self, other: "Role") -> bool:
        """Say whether this role allows everything that `other` allows."""
        return list(Role).index(self) >= list(Role).index(other)


PENDING = (TrialState.QUEUED, TrialState.RUNNING)

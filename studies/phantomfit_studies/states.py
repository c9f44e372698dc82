"""The states of studies, trials and workers."""

from enum import StrEnum


class StudyState(StrEnum):
    RUNNING = "running"
    PAUSED = "paused"
    HALTED = "halted"
    COMPLETED = "completed"
    CANCELLED = "cancelled"


class TrialState(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    COMPLETED = "completed"
    INFEASIBLE = "infeasible"
    FAILED = "failed"
    CANCELLED = "cancelled"


class WorkerState(StrEnum):
    IDLE = "idle"
    BUSY = "busy"
    STALLED = "stalled"
    LOST = "lost"
    STOPPED = "stopped"


PENDING = (TrialState.QUEUED, TrialState.RUNNING)

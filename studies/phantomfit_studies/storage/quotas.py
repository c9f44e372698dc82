"""Counts what a project has used, and checks that it stays within its quotas."""

import zlib
from typing import Literal

from sqlalchemy import Select, case, func, select
from sqlalchemy.orm import Session

from phantomfit_studies.errors import ConflictError, NotFoundError
from phantomfit_studies.states import StudyState, TrialState
from phantomfit_studies.storage.records import EXTERNAL
from phantomfit_studies.storage.tables import (
    DEFAULT_PROJECT,
    CaseRow,
    ProjectRow,
    StudyRow,
    TrialRow,
)

Quota = Literal["cases", "trials", "slots"]

_PROJECT_LOCKS = 0x70726F6A
# A cancelled study will never use the rest of its budget.
_TRIALS = StudyRow.inherited + case(
    (
        StudyRow.state == StudyState.CANCELLED,
        StudyRow.completed + StudyRow.infeasible + StudyRow.failed,
    ),
    else_=StudyRow.budget,
)
_USED: dict[Quota, tuple[Select[int], type[CaseRow | StudyRow]]] = {
    "cases": (select(func.count(CaseRow.id)), CaseRow),
    "trials": (select(func.coalesce(func.sum(_TRIALS), 0)), StudyRow),
    "slots": (
        select(func.count(TrialRow.id))
        .join(StudyRow)
        .where(TrialRow.state == TrialState.RUNNING, StudyRow.engine != EXTERNAL),
        StudyRow,
    ),
}


def project_row(session: Session, name: str) -> ProjectRow:
    """Return the project's row, or raise `NotFoundError`."""
    if not name.isprintable() or (row := session.get(ProjectRow, name)) is None:
        raise NotFoundError(f"there is no project {name!r}")
    return row


def scoped(project: str, key: str) -> str:
    """Return the stored form of a key that need be unique only within its project."""
    return key if project == DEFAULT_PROJECT else f"{project}:{key}"


def used(session: Session, project: str, quota: Quota) -> int:
    """Count the cases, trials or slots that the project is using."""
    query, table = _USED[quota]
    return int(session.execute(query.where(table.project == project)).scalar_one())


def room(session: Session, project: str, quota: Quota) -> int | None:
    """Return how much of the quota is left, or None if there is no limit.

    If there is a limit, other writers that check it wait until this transaction ends.
    """
    most: int | None = getattr(project_row(session, project), f"max_{quota}")
    if most is None:
        return None
    if session.get_bind().dialect.name == "postgresql":
        # Use an advisory lock, since only a role that may change the quotas can lock the row.
        key = zlib.crc32(f"{project} {quota}".encode()) >> 1
        session.execute(select(func.pg_advisory_xact_lock(_PROJECT_LOCKS, key)))
    return most - used(session, project, quota)


def require_within(session: Session, project: str, quota: Quota) -> None:
    """Raise `ConflictError` if the project is over its quota.

    Call this after making the change, in the same transaction, so that the error rolls it back.
    """
    if (left := room(session, project, quota)) is not None and left < 0:
        most = getattr(project_row(session, project), f"max_{quota}")
        raise ConflictError(
            f"project {project} would have {most - left} {quota}, and its quota is {most}: "
            "delete some, or ask the operator for more"
        )

"""Creates and lists projects, which own cases and studies, and sets their quotas."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import get_args

from sqlalchemy import select
from sqlalchemy.exc import IntegrityError

from phantomfit_common.errors import InputError
from phantomfit_studies.access.audit import note_command
from phantomfit_studies.errors import ConflictError
from phantomfit_studies.storage.database import Database, now
from phantomfit_studies.storage.quotas import Quota, project_row, used
from phantomfit_studies.storage.tables import DEFAULT_KEEP_DAYS, MAX_ID, ProjectRow

MOST_KEEP_DAYS = 36500

_NAME = re.compile(r"[a-z0-9][a-z0-9_.-]{0,63}")


@dataclass(frozen=True)
class Project:
    """A project with its quotas and how much of each it has used.

    `quotas` and `used` have the keys `cases`, `trials` and `slots`. A quota of None means no limit.
    A job's upload, artifacts and result are deleted `keep_days` days after the upload.
    """

    name: str
    created_at: float
    quotas: dict[Quota, int | None]
    used: dict[Quota, int]
    keep_days: float


def create_project(
    database: Database,
    name: str,
    quotas: Mapping[Quota, int | None] | None = None,
    keep_days: float | None = None,
) -> None:
    """Create a project, or raise `ConflictError` if the name is taken."""
    keep_days = _checked_days(DEFAULT_KEEP_DAYS if keep_days is None else keep_days)
    if not _NAME.fullmatch(name):
        raise InputError("a project's name is 1 to 64 small letters, digits and the signs _ . -")
    try:
        with database.write() as session:
            row = ProjectRow(name=name, created_at=now(session), keep_days=keep_days)
            session.add(row)
            note_command(session, name, "change", f"created the project{_apply(row, quotas or {})}")
    except IntegrityError:
        raise ConflictError(f"there is a project {name} already") from None


def set_quotas(database: Database, name: str, quotas: Mapping[Quota, int | None]) -> None:
    """Change the given quotas of a project. None removes a limit.

    A project that is over a new quota keeps what it has, but can add no more.
    """
    with database.write() as session:
        changes = _apply(project_row(session, name), quotas)
        note_command(session, name, "change", f"set quotas{changes}")


def set_retention(database: Database, name: str, keep_days: float) -> None:
    """Set how many days a project keeps the files of its jobs, including its existing jobs."""
    with database.write() as session:
        project_row(session, name).keep_days = _checked_days(keep_days)
        note_command(session, name, "change", f"set the retention to {keep_days:g} days")


def _checked_days(keep_days: float) -> float:
    if not 0 < keep_days <= MOST_KEEP_DAYS:
        raise InputError(f"files can be kept for more than 0 and at most {MOST_KEEP_DAYS} days")
    return keep_days


def list_projects(database: Database, names: Collection[str] | None = None) -> list[Project]:
    """List the named projects, or all of them, in the order of their names."""
    query = select(ProjectRow).order_by(ProjectRow.name)
    if names is not None:
        query = query.where(ProjectRow.name.in_(names))
    with database.read() as session:
        return [
            Project(
                row.name,
                row.created_at,
                {quota: getattr(row, f"max_{quota}") for quota in get_args(Quota)},
                {quota: used(session, row.name, quota) for quota in get_args(Quota)},
                row.keep_days,
            )
            for row in session.scalars(query).all()
        ]


def _apply(row: ProjectRow, quotas: Mapping[Quota, int | None]) -> str:
    """Check the quotas and set them on the row. Return a description for the audit log."""
    for quota, most in quotas.items():
        if most is not None and not 0 <= most <= MAX_ID:
            raise InputError(f"a quota of {quota} must lie between 0 and {MAX_ID}")
        setattr(row, f"max_{quota}", most)
    return "".join(f", {key} {'unlimited' if it is None else it}" for key, it in quotas.items())

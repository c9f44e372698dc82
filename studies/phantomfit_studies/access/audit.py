"""The audit log: who read, exported, changed or deleted what. Entries are only ever added."""

import getpass
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Literal

from sqlalchemy import insert, select
from sqlalchemy.orm import Session

from phantomfit_common.folders import user_number
from phantomfit_studies.storage.database import Database, now
from phantomfit_studies.storage.tables import MAX_ID, AuditRow

Action = Literal["read", "export", "change", "delete"]


@dataclass(frozen=True)
class Entry:
    """One entry in the audit log.

    For a request, `who` is the token's name, `what` is the method and path, and `status` is the
    HTTP status of the response. A command that works directly on the database has no token and no
    status.
    """

    at: float
    project: str
    who: str
    action: Action
    what: str
    token_id: int | None = None
    status: int | None = None
    case_id: int | None = None
    study_id: int | None = None
    id: int | None = None
    job_id: int | None = None


def record(database: Database, entries: Sequence[Entry]) -> None:
    """Append entries to the audit log, in one transaction."""
    rows = [{key: it for key, it in asdict(entry).items() if key != "id"} for entry in entries]
    with database.write() as session:
        session.execute(insert(AuditRow), rows)


def note_command(session: Session, project: str, action: Action, what: str) -> None:
    """Add an audit entry for a command, under the name of the operating system's user.

    The entry is written in the same transaction as the change that it describes.
    """
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = str(user_number())
    who = f"system user {user}"
    session.add(AuditRow(at=now(session), project=project, who=who, action=action, what=what))


def read_audit(
    database: Database,
    projects: Collection[str] | None = None,
    *,
    study_id: int | None = None,
    before: int | None = None,
    limit: int = 100,
) -> list[Entry]:
    """Read one page of the audit log, newest first.

    `before` is the id of the last entry on the previous page.
    """
    query = select(*(getattr(AuditRow, field.name) for field in fields(Entry)))
    if projects is not None:
        query = query.where(AuditRow.project.in_(projects))
    if study_id is not None:
        query = query.where(AuditRow.study_id == (study_id if 0 < study_id <= MAX_ID else 0))
    if before is not None and before < 2**63:
        query = query.where(AuditRow.id < max(before, 0))
    with database.read() as session:
        rows = session.execute(query.order_by(AuditRow.id.desc()).limit(limit))
        return [Entry(*row) for row in rows]

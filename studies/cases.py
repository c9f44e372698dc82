"""Cases in the database, each beside its meshed phantom, so that all workers use one mesh."""

from typing import TYPE_CHECKING

from sqlalchemy import select
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session

from phantom.case import Case
from studies.database import Database, now
from studies.errors import ConflictError, NotFoundError
from studies.records import StoredCase
from studies.storable import plain_text
from studies.tables import MAX_ID, CaseRow, StudyRow

if TYPE_CHECKING:
    from phantom.prepare import Phantom


def add_case(
    database: Database, case: Case, name: str, phantom: "Phantom | None" = None
) -> StoredCase:
    """Stores a case, meshing it unless `phantom` is given, which takes seconds.

    The same geometry again gives the case that was stored first.
    """
    from phantom.case_archive import case_digest, case_to_bytes
    from phantom.prepare import prepare
    from phantom.scoring import initial_dice

    digest = case_digest(case)
    if stored := find_case(database, digest):
        return stored
    phantom = phantom or prepare(case)
    row = CaseRow(
        digest=digest,
        name=plain_text(name),
        initial_dice={organ: float(dice) for organ, dice in initial_dice(phantom).items()},
        archive=case_to_bytes(case),
        phantom=phantom.to_bytes(),
    )
    try:
        with database.write() as session:
            row.created_at = now(session)
            session.add(row)
    except IntegrityError:
        if stored := find_case(database, digest):
            return stored
        raise
    return _record(row)


def find_case(database: Database, digest: str) -> StoredCase | None:
    with database.read() as session:
        row = session.scalar(select(CaseRow).where(CaseRow.digest == digest))
        return _record(row) if row else None


def get_case(database: Database, case_id: int) -> StoredCase:
    with database.read() as session:
        return _record(case_row(session, case_id))


def list_cases(database: Database) -> list[StoredCase]:
    """Newest first."""
    with database.read() as session:
        return list(map(_record, session.scalars(select(CaseRow).order_by(CaseRow.id.desc()))))


def load_case(database: Database, case_id: int) -> Case:
    from phantom.case_archive import case_from_bytes

    with database.read() as session:
        archive = case_row(session, case_id).archive
    return case_from_bytes(archive)


def phantom_bytes(database: Database, case_id: int) -> bytes:
    with database.read() as session:
        return case_row(session, case_id).phantom


def load_phantom(database: Database, case_id: int) -> "Phantom":
    from phantom.prepare import Phantom

    return Phantom.from_bytes(phantom_bytes(database, case_id))


def delete_case(database: Database, case_id: int) -> None:
    with database.write() as session:
        row = case_row(session, case_id, lock=True)
        if user := session.scalar(select(StudyRow.id).where(StudyRow.case_id == case_id).limit(1)):
            raise ConflictError(f"case {case_id} is used by study {user}: delete that first")
        session.delete(row)


def case_row(session: Session, case_id: int, *, lock: bool = False) -> CaseRow:
    row = session.get(CaseRow, case_id, with_for_update=lock) if 0 < case_id <= MAX_ID else None
    if row is None:
        raise NotFoundError(f"there is no case {case_id}")
    return row


def _record(row: CaseRow) -> StoredCase:
    return StoredCase(row.id, row.name, row.digest, row.initial_dice, row.created_at)

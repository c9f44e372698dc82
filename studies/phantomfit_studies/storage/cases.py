"""Stores cases in the database, each with its meshed phantom, so that all workers use one mesh."""

import hashlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

from sqlalchemy import select, update
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session

from phantomfit_anatomy.case import Case
from phantomfit_anatomy.organ_titles import organ_name
from phantomfit_anatomy.organs import Part, in_order
from phantomfit_studies.errors import ConflictError, NotFoundError
from phantomfit_studies.storage.database import Database, now
from phantomfit_studies.storage.quotas import require_within, scoped
from phantomfit_studies.storage.records import MODEL, StoredCase, Study
from phantomfit_studies.storage.storable import plain_text
from phantomfit_studies.storage.tables import DEFAULT_PROJECT, MAX_ID, CaseRow, StudyRow

if TYPE_CHECKING:
    from phantomfit_phantom.meshed import Phantom

_PROJECT = ContextVar("project", default=DEFAULT_PROJECT)
# A case with fine voxels takes hundreds of megabytes, so concurrent users share one object.
_CASES_IN_USE = WeakValueDictionary[bytes, Case]()


@contextmanager
def in_project(project: str) -> Iterator[None]:
    """Add cases to this project, and find them in it, within the block.

    The code that reads case files therefore need not know about projects.
    """
    earlier = _PROJECT.set(project)
    try:
        yield
    finally:
        _PROJECT.reset(earlier)


def add_case(
    database: Database,
    case: Case,
    name: str | None,
    phantom: "Phantom | None" = None,
    warnings: Sequence[str] = (),
) -> StoredCase:
    """Store a case. Unless `phantom` is given, it is meshed first, which takes seconds.

    If the project already has the same geometry, that case is returned. The `warnings` from reading
    its files must name no file and no patient.
    """
    from phantomfit_anatomy.case.archive import case_digest, case_to_bytes
    from phantomfit_phantom.preparation.prepare import prepare
    from phantomfit_phantom.scoring import initial_dice

    digest = case_digest(case)
    if stored := find_case(database, digest):
        return upgrade_case(database, stored.id)
    phantom = phantom or prepare(case)
    row = CaseRow(
        project=_PROJECT.get(),
        digest=scoped(_PROJECT.get(), digest),
        name=plain_text(name or _default_name(case, phantom.part)),
        initial_dice={organ: float(dice) for organ, dice in initial_dice(phantom).items()},
        warnings=list(map(plain_text, warnings)),
        archive=case_to_bytes(case),
        phantom=phantom.to_bytes(),
        part=phantom.part if phantom.model > 1 else None,
        model=phantom.model if phantom.model == (case.model or MODEL) else None,
    )
    _CASES_IN_USE[hashlib.sha256(row.archive).digest()] = case
    try:
        with database.write() as session:
            row.created_at = now(session)
            session.add(row)
            session.flush()
            require_within(session, row.project, "cases")
    except IntegrityError:
        if stored := find_case(database, digest):
            return stored
        raise
    return _record(row)


def _default_name(case: Case, part: Part) -> str:
    """Name a case by its organs, as in "cervix 32 cc, bladder, rectum".

    A file's name is never used, since it is often the patient's.
    """
    drawn = organ_name("vagina_uterus", part)
    others = (organ for organ in case.organs if organ != "vagina_uterus")
    return ", ".join([f"{drawn} {case.target['vagina_uterus'].volume_cc:.0f} cc", *others])


def upgrade_case(database: Database, case_id: int) -> StoredCase:
    """Give a case a phantom of the present model, on the same mesh, if it has none yet."""
    if (stored := get_case(database, case_id)).model is not None:
        return stored
    from phantomfit_phantom.preparation.prepare import upgraded

    phantom = upgraded(load_phantom(database, case_id), load_case(database, case_id))
    first = update(CaseRow).where(CaseRow.id == case_id, CaseRow.model.is_(None))
    with database.write() as session:
        values = {"part": phantom.part, "model": phantom.model}
        session.execute(first.values(upgraded_phantom=phantom.to_bytes(), **values))
    return get_case(database, case_id)


def find_case(database: Database, digest: str) -> StoredCase | None:
    """Return the current project's case with this digest of its geometry, or None."""
    with database.read() as session:
        row = session.scalar(select(CaseRow).filter_by(digest=scoped(_PROJECT.get(), digest)))
        return _record(row) if row else None


def get_case(database: Database, case_id: int) -> StoredCase:
    """Return a case's record, without its geometry, or raise `NotFoundError`."""
    with database.read() as session:
        return _record(case_row(session, case_id))


def list_cases(database: Database, projects: Collection[str] | None = None) -> list[StoredCase]:
    """List the cases of the given projects, or of all projects, newest first."""
    query = select(CaseRow).order_by(CaseRow.id.desc())
    if projects is not None:
        query = query.where(CaseRow.project.in_(projects))
    with database.read() as session:
        return list(map(_record, session.scalars(query)))


def load_case(database: Database, case_id: int) -> Case:
    """Load a case's geometry, sharing the object with any caller that already holds it."""
    from phantomfit_anatomy.case.archive import case_from_bytes

    with database.read() as session:
        archive = case_row(session, case_id).archive
    key = hashlib.sha256(archive).digest()
    if (case := _CASES_IN_USE.get(key)) is None:
        case = _CASES_IN_USE[key] = case_from_bytes(archive)
    return case


def phantom_bytes(database: Database, case_id: int, model: int = MODEL) -> bytes:
    """Return the case's serialized phantom that holds `model`, if the case has such a phantom.

    It may hold a later model too.
    """
    with database.read() as session:
        row = case_row(session, case_id)
        return (model > 1 and row.upgraded_phantom) or row.phantom


def load_phantom(database: Database, case_id: int, model: int = MODEL) -> "Phantom":
    """Load the case's phantom in the given model.

    Every model has the same mesh, so `model` matters only for simulating, refining or judging.
    """
    from phantomfit_phantom.meshed import Phantom

    return Phantom.from_bytes(phantom_bytes(database, case_id, model)).in_model(model)


def study_phantom(database: Database, study: Study) -> "Phantom":
    """Load the phantom of the study's case, in the study's model."""
    assert study.case_id is not None
    return load_phantom(database, study.case_id, study.model)


def delete_case(database: Database, case_id: int) -> None:
    """Delete a case, or raise `ConflictError` if a study still uses it."""
    with database.write() as session:
        row = case_row(session, case_id, lock=True)
        if user := session.scalar(select(StudyRow.id).where(StudyRow.case_id == case_id).limit(1)):
            raise ConflictError(f"case {case_id} is used by study {user}: delete that first")
        session.delete(row)


def case_row(session: Session, case_id: int, *, lock: bool = False) -> CaseRow:
    """Return the case's row, locked if `lock` is true, or raise `NotFoundError`."""
    row = session.get(CaseRow, case_id, with_for_update=lock) if 0 < case_id <= MAX_ID else None
    if row is None:
        raise NotFoundError(f"there is no case {case_id}")
    return row


def _record(row: CaseRow) -> StoredCase:
    organs = list(in_order(row.initial_dice))
    digest = row.digest.rpartition(":")[2]
    return StoredCase(
        row.id,
        row.name,
        digest,
        row.initial_dice,
        row.created_at,
        organs,
        row.part,
        row.project,
        row.model,
        row.warnings or (),
    )

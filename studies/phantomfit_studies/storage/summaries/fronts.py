"""Computes a study's front from a stored front and the results that have come in since.

A completed trial never changes again, so the stored front is never wrong, only out of date. The
coordinator updates it, so that storing a result does not have to.
"""

from collections.abc import Iterable
from contextlib import suppress
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import func, select
from sqlalchemy.exc import IntegrityError

from phantomfit_studies.states import TrialState
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import get_study, numbered_trials
from phantomfit_studies.storage.records import Study, Trial
from phantomfit_studies.storage.tables import FrontRow, StudyRow, TrialRow

MOST_BEHIND = 600
"""The most revisions by which a stored front may lag before it is updated. A trial takes three."""
PAGE_REVISIONS = 10_000

Member = tuple[int, list[float]]


class Front(NamedTuple):
    """The numbers and objectives of the completed trials that no other dominated at `revision`."""

    revision: int
    members: list[Member]


def read_front(database: Database, study: Study) -> Front:
    """Compute the study's front as of `study.revision`, or of a later revision."""
    with database.read() as session:
        row = session.get(FrontRow, study.id)
        revision, members = (row.revision, row.members) if row else (0, [])
    while revision < study.revision:
        reached = min(revision + PAGE_REVISIONS, study.revision)
        query = select(TrialRow.number, TrialRow.objectives).where(
            TrialRow.study_id == study.id,
            TrialRow.revision.between(revision + 1, reached),
            TrialRow.state == TrialState.COMPLETED,
            TrialRow.refines.is_(None),
        )
        with database.read() as session:
            new = session.connection().execute(query).all()
        revision, members = reached, _unbeaten([*members, *new]) if new else members
    return Front(revision, [(number, objectives) for number, objectives in members])


def front_trials(database: Database, study: Study) -> list[Trial]:
    """Return the trials on the study's front, as `front_of` would, without reading all trials."""
    numbers = [number for number, _ in read_front(database, study).members]
    return sorted(numbered_trials(database, study.id, numbers), key=lambda it: it.objectives or [])


def next_behind(database: Database) -> int | None:
    """Return the id of the newest study whose stored front lags by over `MOST_BEHIND` revisions."""
    behind = StudyRow.revision - func.coalesce(FrontRow.revision, 0) > MOST_BEHIND
    query = select(StudyRow.id).outerjoin(FrontRow).where(behind)
    with database.read() as session:
        return session.scalar(query.order_by(StudyRow.id.desc()).limit(1))


def store_front(database: Database, study_id: int) -> None:
    """Bring the study's stored front up to date."""
    front = read_front(database, get_study(database, study_id))
    # Another server may have stored one first, or the study may have been deleted.
    with suppress(IntegrityError), database.write() as session:
        session.merge(FrontRow(study_id=study_id, revision=front.revision, members=front.members))


def _unbeaten(candidates: Iterable[Any]) -> list[Any]:
    """Return the (number, objectives) pairs that no other dominates, in order of number."""
    from phantomfit_optimizer.indicators import front_mask

    ordered = sorted(candidates, key=lambda it: it[0])  # of equals, the first stays
    return list(compress(ordered, front_mask(np.array([it[1] for it in ordered], dtype=float))))

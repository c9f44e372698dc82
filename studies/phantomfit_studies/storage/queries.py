"""Reads studies and trials. Nothing here takes a lock."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields
from itertools import compress
from typing import Any

import numpy as np
from sqlalchemy import ColumnElement, Text, bindparam, cast, select
from sqlalchemy.orm import Session

from phantomfit_optimizer.algorithm import Array
from phantomfit_studies.errors import MeshDroppedError, NotFoundError
from phantomfit_studies.states import StudyState, TrialState
from phantomfit_studies.storage.changes import MOST_VALUES, study_row
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.records import JOBS, Study, Trial, TrialPage
from phantomfit_studies.storage.storable import plain_text, unpack
from phantomfit_studies.storage.tables import MAX_ID, CaseRow, ResultRow, StudyRow, TrialRow

# Every poll runs this query, so it is built once and bypasses the ORM.
_STUDY = select(*(getattr(StudyRow, field.name) for field in fields(Study))).where(
    StudyRow.id == bindparam("id")
)
_TRIALS = select(*(getattr(TrialRow, field.name) for field in fields(Trial))).where(
    TrialRow.refines.is_(None)
)


def get_study(database: Database, study_id: int) -> Study:
    """Return the study with this id, or raise `NotFoundError`."""
    with database.read() as session:
        known = {"id": study_id if 0 < study_id <= MAX_ID else 0}
        row = session.connection().execute(_STUDY, known).one_or_none()
    if row is None:
        raise NotFoundError(f"there is no study {study_id}")
    return Study.of(row)


def list_studies(
    database: Database,
    *,
    state: StudyState | None = None,
    before: int | None = None,
    limit: int | None = None,
    projects: Collection[str] | None = None,
    search: str = "",
    verdict: str | None = None,
) -> list[Study]:
    """List the studies that match the filters, newest first.

    `before` is the id of the last study on the previous page. Each word of `search` must be a
    study's id, or part of its name or of its case's name. `verdict` is a verdict's level.
    """
    query = select(StudyRow).where(StudyRow.engine != JOBS)
    query = query.order_by(StudyRow.id.desc()).limit(limit)
    if projects is not None:
        query = query.where(StudyRow.project.in_(projects))
    if state is not None:
        query = query.where(StudyRow.state == state)
    if verdict is not None:
        query = query.where(StudyRow.verdict["level"].as_string() == verdict)
    query = query.where(*map(_matches, plain_text(search).split()))
    if before is not None and before <= MAX_ID:
        query = query.where(StudyRow.id < max(before, 0))
    with database.read() as session:
        return list(map(Study.of, session.scalars(query)))


def studies_at_work(database: Database) -> list[Study]:
    """List the studies that are running or have a refinement that may run, oldest first."""
    refining = (StudyRow.refining > 0) & (StudyRow.state != StudyState.PAUSED)
    query = select(StudyRow).where((StudyRow.state == StudyState.RUNNING) | refining)
    with database.read() as session:
        return list(map(Study.of, session.scalars(query.order_by(StudyRow.id))))


def poll_trials(
    database: Database, study_id: int, *, since: int = 0, limit: int | None = None
) -> TrialPage:
    """Return a page of the trials that changed after revision `since`, in the order of change.

    No two trials of a study share a revision, so a page can end at any trial.
    """
    with database.read() as session:
        study = Study.of(study_row(session, study_id))
        if since >= study.revision:
            return TrialPage(study, [], study.revision, more=False)
        # The upper bound makes the page a function of the study's revision, fit for an ETag. A
        # trial that has changed again since lies beyond the cursor, and comes with the next poll.
        query = _TRIALS.where(
            TrialRow.study_id == study_id,
            TrialRow.revision > max(since, 0),
            TrialRow.revision <= study.revision,
        ).order_by(TrialRow.revision)
        rows = session.execute(query if limit is None else query.limit(limit + 1)).all()
    items = [Trial(*row) for row in rows[:limit]]
    more = len(rows) > len(items)
    return TrialPage(study, items, items[-1].revision if more else study.revision, more)


def list_trials(database: Database, study_id: int) -> list[Trial]:
    """List all of the study's trials in order of number, without refinements."""
    with database.read() as session:
        study_row(session, study_id)
        return _trials(session, study_id)


def numbered_trials(database: Database, study_id: int, numbers: Sequence[int]) -> list[Trial]:
    """Return those of the trials with these numbers that exist, in order of number."""
    ordered = sorted(numbers)
    parts = (ordered[at : at + MOST_VALUES] for at in range(0, len(ordered), MOST_VALUES))
    with database.read() as session:
        return [
            it for part in parts for it in _trials(session, study_id, TrialRow.number.in_(part))
        ]


def trial_range(database: Database, study_id: int, first: int, end: int) -> list[Trial]:
    """Return the trials numbered from `first` up to but not including `end`, in order."""
    with database.read() as session:
        return _trials(session, study_id, TrialRow.number.between(first, end - 1))


def get_trial(database: Database, study_id: int, number: int) -> Trial:
    """Return the study's trial with this number, or raise `NotFoundError`."""
    with database.read() as session:
        study_row(session, study_id)
        found = 0 <= number <= MAX_ID and _trials(session, study_id, TrialRow.number == number)
    if not found:
        raise NotFoundError(f"study {study_id} has no trial {number}")
    return found[0]


def trial_details(database: Database, trial: Trial) -> dict[str, Any]:
    """Return what the engine reported beside the objectives."""
    with database.read() as session:
        return session.scalar(select(ResultRow.details).where(ResultRow.trial_id == trial.id)) or {}


def trial_nodes(database: Database, trial: Trial) -> Array | None:
    """Return the deformed phantom's nodes (n, 3), or None if the engine gave none.

    Raise `MeshDroppedError` if they have been dropped.
    """
    return trial_arrays(database, trial).get("nodes")


def trial_arrays(database: Database, trial: Trial) -> Mapping[str, Array]:
    """Return the trial's stored arrays by name: the "nodes", and any stored beside them.

    Raise `MeshDroppedError` if they have been dropped.
    """
    query = select(ResultRow.nodes, ResultRow.dropped).where(ResultRow.trial_id == trial.id)
    with database.read() as session:
        packed, dropped = session.execute(query).first() or (None, False)
    if dropped:
        raise MeshDroppedError(
            f"the mesh of trial {trial.number} was dropped to save space: choose the trial, or run "
            f"`phantomfit study resimulate {trial.study_id} {trial.number}`"
        )
    return {} if packed is None else unpack(packed)


def front_of(trials: list[Trial]) -> list[Trial]:
    """Return the completed trials that no other dominates, sorted by their objectives.

    If several have equal objectives, only the first is kept.
    """
    from phantomfit_optimizer.indicators import front_mask

    completed = [trial for trial in trials if trial.state is TrialState.COMPLETED]
    kept = front_mask(np.array([trial.objectives for trial in completed], dtype=float))
    return sorted(compress(completed, kept), key=lambda trial: trial.objectives or [])


def _matches(word: str) -> ColumnElement[bool]:
    """Build the SQL condition that a word is a study's id, or is in its name or its case's."""
    cases = select(CaseRow.id).where(CaseRow.name.icontains(word, autoescape=True))
    named = StudyRow.name.icontains(word, autoescape=True) | StudyRow.case_id.in_(cases)
    return named | (cast(StudyRow.id, Text) == word)


def _trials(session: Session, study_id: int, *conditions: ColumnElement[bool]) -> list[Trial]:
    query = _TRIALS.where(TrialRow.study_id == study_id, *conditions).order_by(TrialRow.number)
    return [Trial(*row) for row in session.execute(query)]

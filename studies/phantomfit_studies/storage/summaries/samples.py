"""Reads representative parts of a large study, without reading the rest."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic_core import from_json
from sqlalchemy import ColumnElement, Text, case, cast, func, select

from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_optimizer.algorithm import Array
from phantomfit_studies.states import TrialState
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import numbered_trials, trial_range
from phantomfit_studies.storage.records import INHERITED, Study, Trial
from phantomfit_studies.storage.summaries.fronts import PAGE_REVISIONS, read_front
from phantomfit_studies.storage.tables import AnalysisRow, TrialRow

WHOLE_UP_TO = 10_000
EVENLY = 3000
LATEST = 1000
"""The number of latest trials shown, and the most failed, running or per-analysis trials shown."""


class Evaluations(NamedTuple):
    """The completed and infeasible trials as arrays, in order of number.

    `f` (n, m) holds the objectives, which are NaN for an infeasible trial.
    """

    numbers: NDArray[np.int64]
    inherited: NDArray[np.bool_]
    f: Array


def shown_trials(database: Database, study: Study, also: Iterable[int] = ()) -> list[Trial]:
    """Select the trials that a page draws, in order of number.

    A study of up to `WHOLE_UP_TO` trials is shown whole. For a larger one, the selection has the
    whole front, the chosen and refined trials, those in `also`, an even sample, and up to `LATEST`
    each of the latest, failed and running trials and of each analysis's trials.
    """
    if study.trials <= WHOLE_UP_TO:
        return trial_range(database, study.id, 0, study.trials)
    numbers = {*also, *_evenly(range(study.trials), EVENLY)}
    numbers.update(range(study.trials - study.queued)[-LATEST:])
    numbers.update(number for number, _ in read_front(database, study).members)
    numbers.update([] if study.chosen_trial is None else [study.chosen_trial])
    own = TrialRow.study_id == study.id
    with database.read() as session:
        followed = select(TrialRow.refines).where(own, TrialRow.number < 0)
        numbers.update(it for it in session.scalars(followed) if it is not None)
        for state in (TrialState.FAILED, TrialState.RUNNING):
            some = select(TrialRow.number).where(own, TrialRow.state == state).limit(LATEST)
            numbers.update(session.scalars(some))
        for row in session.scalars(select(AnalysisRow).filter_by(study_id=study.id)):
            numbers.update(range(row.first_trial, row.until + study.inherited)[:LATEST])
    return numbered_trials(database, study.id, list(numbers))


def completed_sample(database: Database, study: Study) -> tuple[list[Trial], int]:
    """Return an even sample of the completed trials, and the number of all completed trials."""
    query = select(TrialRow.number).where(*_own(study), TrialRow.state == TrialState.COMPLETED)
    with database.read() as session:
        numbers = sorted(session.connection().scalars(query))
    return numbered_trials(database, study.id, _evenly(numbers, EVENLY)), len(numbers)


def evaluations(
    database: Database, study: Study, known: Evaluations | None = None, since: int = 0
) -> Evaluations:
    """Read the study's evaluations as of `study.revision`.

    `known` holds the evaluations as of revision `since`, so that only later ones need be read.
    """
    count = len(study.objectives)
    parts = [known or Evaluations(np.zeros(0, int), np.zeros(0, bool), np.zeros((0, count)))]
    # Fetch the objectives as text, so that a whole page of them is parsed in one call.
    text = func.coalesce(cast(TrialRow.objectives, Text), "null")
    query = select(TrialRow.number, TrialRow.origin == INHERITED, text).where(
        *_own(study), TrialRow.state.in_((TrialState.COMPLETED, TrialState.INFEASIBLE))
    )
    for start in range(since, study.revision, PAGE_REVISIONS):
        page = TrialRow.revision.between(start + 1, min(start + PAGE_REVISIONS, study.revision))
        with database.read() as session:
            rows = session.connection().execute(query.where(page)).all()
        if rows:
            numbers, inherited, texts = zip(*rows, strict=True)
            values = from_json(f"[{','.join(texts)}]")
            f = np.array([it or [np.nan] * count for it in values], dtype=float)
            parts.append(Evaluations(np.array(numbers), np.array(inherited, dtype=bool), f))
    if len(parts) == 1:
        return parts[0]
    joined = Evaluations(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    # Results come nearly in order, so only the end needs sorting.
    least = min(part.numbers.min() for part in parts[1:])
    start = np.searchsorted(parts[0].numbers, least)
    order = np.argsort(joined.numbers[start:])
    for column in joined:
        column[start:] = column[start:][order]
    return joined


def other_organs(database: Database, study: Study) -> list[str]:
    """List the organs that any trial has in its `other_dice`, in the standard order."""
    text = cast(TrialRow.other_dice, Text)
    found = (func.max(case((text.contains(f'"{it}"', autoescape=True), 1))) for it in ORGAN_TABLE)
    query = select(*found).where(*_own(study), TrialRow.other_dice.is_not(None))
    with database.read() as session:
        return [
            it for it, has in zip(ORGAN_TABLE, session.execute(query).one(), strict=True) if has
        ]


def _own(study: Study) -> tuple[ColumnElement[bool], ...]:
    """Build the SQL conditions that select the study's trials, without its refinements."""
    return TrialRow.study_id == study.id, TrialRow.refines.is_(None)


def _evenly(numbers: range | list[int], most: int) -> list[int]:
    """Pick at most `most` of the numbers, spread evenly and always in the same way."""
    if len(numbers) <= most:
        return list(numbers)
    # Pick one at random from each interval. A fixed stride would keep hitting the same position in
    # a batch.
    edges = np.linspace(0, len(numbers), most + 1).astype(int)
    return [numbers[at] for at in np.random.default_rng(0).integers(edges[:-1], edges[1:])]

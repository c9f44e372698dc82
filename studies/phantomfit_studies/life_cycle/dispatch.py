"""Tells a queue about queued trials, and again about those whose messages it lost."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Protocol

from sqlalchemy import select, update

from phantomfit_studies.states import TrialState
from phantomfit_studies.storage.changes import CLAIMABLE
from phantomfit_studies.storage.database import CLOCK, Database
from phantomfit_studies.storage.frozen_rows import EXTERNAL
from phantomfit_studies.storage.tables import StudyRow, TrialRow


class Queue(Protocol):
    """One line of messages for each engine. Both methods may raise `UnavailableError`."""

    def send(self, engine: str, trial_ids: Sequence[int]) -> None: ...

    def backlog(self, engine: str) -> int:
        """How many messages no worker has taken yet."""
        ...


def dispatch(database: Database, queue: Queue, resend_seconds: float) -> int:
    """Returns the number of messages sent.

    Messages are sent again only if the queue holds fewer than it should, so they do not pile up
    while workers are busy or absent.
    """
    due = TrialRow.sent_at.is_(None) | (TrialRow.sent_at < CLOCK - resend_seconds)
    fresh: dict[str, list[int]] = defaultdict(list)
    sent: dict[str, dict[int, bool]] = defaultdict(dict)
    with database.read() as session:
        for trial_id, engine, sent_at, is_due in session.execute(
            select(TrialRow.id, StudyRow.engine, TrialRow.sent_at, due)
            .join(StudyRow)
            .where(CLAIMABLE, StudyRow.engine != EXTERNAL)
        ):
            if sent_at is None:
                fresh[engine].append(trial_id)
            else:
                sent[engine][trial_id] = is_due

    count = 0
    for engine in fresh.keys() | sent.keys():
        trial_ids = fresh[engine]
        overdue = [trial_id for trial_id, is_due in sent[engine].items() if is_due]
        if overdue and queue.backlog(engine) < len(sent[engine]):
            trial_ids += overdue
        if not trial_ids:
            continue
        # Marked first, so that of two servers one sends. If sending then fails, it is a loss
        # like any other.
        mine = select(TrialRow.id).where(
            TrialRow.id.in_(trial_ids), TrialRow.state == TrialState.QUEUED, due
        )
        with database.write() as session:
            marked = session.scalars(
                update(TrialRow)
                .where(TrialRow.id.in_(mine.with_for_update(skip_locked=True)))
                .values(sent_at=CLOCK)
                .returning(TrialRow.id)
                .execution_options(synchronize_session=False)
            ).all()
        queue.send(engine, sorted(marked))
        count += len(marked)
    return count

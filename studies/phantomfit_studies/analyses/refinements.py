"""Starts and reads refinements, which deform a completed trial's surfaces onto the target's.

A refinement is a row among its study's trials, so it is claimed, leased, retried and cancelled as
they are. Its `refines` is the number of the trial that it starts from. It uses no budget, and the
queries that read trials leave it out.
"""

from sqlalchemy import select

from phantomfit_studies.errors import ConflictError, NotFoundError
from phantomfit_studies.states import PENDING, TrialState
from phantomfit_studies.storage.changes import locked, refinement_number, study_row
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import get_study, get_trial, trial_nodes
from phantomfit_studies.storage.records import REFINEMENT, Study, Trial
from phantomfit_studies.storage.tables import MAX_ID, TrialRow


def start_refinement(database: Database, study_id: int, number: int) -> Trial:
    """Queue the refinement of a completed trial, and return it.

    A trial is refined only once. Asking again returns the same refinement, and retries it only if
    it failed or was cancelled.
    """
    trial = get_trial(database, study_id, number)
    if get_study(database, study_id).case_id is None:
        raise ConflictError(f"study {study_id} is not of a case, so it has nothing to refine")
    if trial.state is not TrialState.COMPLETED:
        raise ConflictError(f"trial {number} is {trial.state}, so it cannot be refined")
    trial_nodes(database, trial)  # Raises MeshDroppedError if the mesh was dropped.
    with locked(database, study_id) as locked_study:
        if (row := locked_study.refine(number)) is None:
            raise ConflictError(
                f"trial {number} cannot be refined: its engine gave no deformed phantom"
            )
        return Trial.of(row)


def set_refining(database: Database, study_id: int, refine: bool) -> Study:
    """Set whether the study refines its fit when it completes.

    Turning this on for a completed study queues the refinement at once. Turning it off cancels all
    unfinished refinements.
    """
    with locked(database, study_id) as locked_study:
        if locked_study.study.refine != refine:
            locked_study.study.refine = refine
            locked_study.touch()
        if refine:
            locked_study.refine_fit()
        else:
            for row in locked_study.trials(
                TrialRow.origin == REFINEMENT, TrialRow.state.in_(PENDING)
            ):
                locked_study.move(row, TrialState.CANCELLED)
        return locked_study.record()


def list_refinements(database: Database, study_id: int) -> list[Trial]:
    """List the study's refinements, in the order of their trials' numbers."""
    query = select(TrialRow).where(TrialRow.study_id == study_id, TrialRow.number < 0)
    query = query.where(TrialRow.origin == REFINEMENT)
    with database.read() as session:
        study_row(session, study_id)
        return list(map(Trial.of, session.scalars(query.order_by(TrialRow.refines))))


def find_refinement(database: Database, study_id: int, number: int) -> Trial | None:
    """Return the refinement of trial `number`, or None if it has none."""
    if not (0 < study_id <= MAX_ID and 0 <= number <= MAX_ID):
        return None
    query = select(TrialRow).filter_by(
        study_id=study_id, number=refinement_number(number), origin=REFINEMENT
    )
    with database.read() as session:
        row = session.scalar(query)
        return Trial.of(row) if row else None


def get_refinement(database: Database, study_id: int, number: int) -> Trial:
    """Return the refinement of trial `number`, or raise `NotFoundError`."""
    if refinement := find_refinement(database, study_id, number):
        return refinement
    get_trial(database, study_id, number)
    raise NotFoundError(f"trial {number} of study {study_id} has not been refined")


def get_result(database: Database, study_id: int, number: int, *, refined: bool) -> Trial:
    """Return trial `number`, or its refinement if `refined` is true."""
    return (get_refinement if refined else get_trial)(database, study_id, number)

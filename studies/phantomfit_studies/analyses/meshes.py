"""Drops the meshes that are unlikely to be wanted, and simulates one again on request.

A mesh makes up nearly all of a trial's stored size, and the study's engine can reproduce it.
"""

from typing import NamedTuple

from sqlalchemy import func, select, update

from phantomfit_studies.analyses.alternative_fits import get_alternative_fits
from phantomfit_studies.analyses.rounds import SMOOTH_FRONT
from phantomfit_studies.errors import ConflictError, NotFoundError
from phantomfit_studies.states import TrialState
from phantomfit_studies.storage.changes import locked, resimulation_number
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import get_study, get_trial
from phantomfit_studies.storage.records import REFINEMENT, Study, Trial
from phantomfit_studies.storage.summaries.fronts import Front, read_front
from phantomfit_studies.storage.tables import ResultRow, TrialRow

AT_ONCE = 500
"""The most meshes dropped in one transaction, during which the study's results must wait."""

_IS_SMOOTHED = TrialRow.origin == SMOOTH_FRONT
_REFINED = select(TrialRow.refines).where(TrialRow.number < 0, TrialRow.origin == REFINEMENT)


class Dropped(NamedTuple):
    """The number of meshes that were dropped, and their total size in bytes."""

    meshes: int
    bytes: int


def meshes_in_use(database: Database, study: Study) -> set[int]:
    """Give the numbers of the trials whose meshes `drop_meshes` would keep."""
    kept = _shown(database, study.id, read_front(database, study))
    own = TrialRow.study_id == study.id
    with database.read() as session:
        kept.update(session.scalars(select(TrialRow.number).where(own, _IS_SMOOTHED)))
        refined = session.scalars(_REFINED.where(own))
        return kept | {it for it in (*refined, study.chosen_trial) if it is not None}


def _shown(database: Database, study_id: int, front: Front) -> set[int]:
    """Return the numbers of the trials that are on the front or in an alternative fit."""
    fits = get_alternative_fits(database, study_id).fits
    return {number for number, _ in front.members} | {it for fit in fits for it in fit.trials}


def drop_meshes(database: Database, study_id: int) -> Dropped:
    """Drop the meshes of a study's completed trials, to save space.

    Meshes are kept for the trials on the front, the chosen trial, those with a refinement, and
    those that an analysis shows.
    """
    study = get_study(database, study_id)
    front = read_front(database, study)
    kept = _shown(database, study_id, front)
    own = TrialRow.study_id == study_id
    with database.read() as session:
        found = session.execute(
            select(TrialRow.number, TrialRow.id)
            .join(ResultRow)
            .where(own, TrialRow.number >= 0, TrialRow.state == TrialState.COMPLETED)
            .where(TrialRow.revision <= front.revision, ~_IS_SMOOTHED)
            .where(ResultRow.nodes.is_not(None))
        ).all()
    meshes = size = 0
    for at in range(0, len(found), AT_ONCE):
        with locked(database, study_id) as locked_study:
            spared = {
                *kept,
                locked_study.study.chosen_trial,
                *locked_study.session.scalars(_REFINED.where(own)),
            }
            ids = [key for number, key in found[at : at + AT_ONCE] if number not in spared]
            chosen = ResultRow.trial_id.in_(ids), ResultRow.nodes.is_not(None)
            sizes = locked_study.session.scalars(
                select(func.length(ResultRow.nodes)).where(*chosen)
            ).all()
            locked_study.session.execute(
                update(ResultRow).where(*chosen).values(nodes=None, dropped=True)
            )
            meshes, size = meshes + len(sizes), size + sum(sizes)
    return Dropped(meshes, size)


def start_resimulation(database: Database, study_id: int, number: int) -> Trial:
    """Queue a simulation that restores a trial's dropped mesh, and return it.

    Like a refinement, it uses no budget. Asking again retries one that failed.
    """
    get_trial(database, study_id, number)
    with locked(database, study_id) as locked_study:
        (trial,) = locked_study.trials(TrialRow.number == number)
        if (row := locked_study.resimulate(trial)) is None:
            raise ConflictError(
                f"trial {number} still has its mesh, so there is nothing to restore"
            )
        return Trial.of(row)


def get_resimulation(database: Database, study_id: int, number: int) -> Trial:
    """Return the simulation that restores the trial's mesh, or raise `NotFoundError`."""
    get_trial(database, study_id, number)
    query = select(TrialRow).filter_by(study_id=study_id, number=resimulation_number(number))
    with database.read() as session:
        if (row := session.scalar(query)) is None:
            raise NotFoundError(f"trial {number} of study {study_id} has not been simulated again")
        return Trial.of(row)

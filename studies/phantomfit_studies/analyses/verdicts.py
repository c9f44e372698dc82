"""Judges a study's fit. That takes seconds, so the verdict is stored until the fit changes.

`LockedStudy` clears the verdict at every such change, and the coordinator judges the studies that
have none.
"""

import logging

from sqlalchemy import func, select

from phantomfit_studies.analyses.deformations import find_deformation
from phantomfit_studies.analyses.refinements import find_refinement
from phantomfit_studies.analyses.rounds import ALTERNATIVE_FITS, SMOOTH_FRONT
from phantomfit_studies.errors import (
    ConflictError,
    MeshDroppedError,
    NotFoundError,
    UnavailableError,
)
from phantomfit_studies.states import StudyState, TrialState
from phantomfit_studies.storage.cases import study_phantom
from phantomfit_studies.storage.changes import locked
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import get_study, get_trial, trial_details, trial_nodes
from phantomfit_studies.storage.records import Study, Verdict
from phantomfit_studies.storage.summaries.fronts import front_trials
from phantomfit_studies.storage.tables import StudyRow, TrialRow
from phantomfit_studies.trial_tables import dice_of, fit_trial

log = logging.getLogger(__name__)

_FIRST_MODEL = (
    "This study keeps the first model, which takes what was drawn for a whole vagina-uterus and "
    "allows no shift or roll. Start a new study of the case."
)


def get_verdict(database: Database, study_id: int) -> Verdict:
    """Return the study's stored verdict, or else judge its fit now.

    A new verdict is stored, unless the study is running or has changed in the meantime.
    """
    study = get_study(database, study_id)
    require_case(study)
    if study.verdict:
        return study.verdict
    verdict = _judge(database, study)
    if study.state is not StudyState.RUNNING:
        with locked(database, study_id) as locked_study:
            if locked_study.study.revision == study.revision:
                locked_study.study.verdict = verdict._asdict()
                locked_study.touch()
    return verdict


def give_up_judging(database: Database, study_id: int, cause: str) -> None:
    """Store a "doubtful" verdict that says why the fit could not be judged.

    Nothing changes if the study is running or already has a verdict.
    """
    with locked(database, study_id) as locked_study:
        if (
            locked_study.study.state is not StudyState.RUNNING
            and locked_study.study.verdict is None
        ):
            reasons = [_unjudged(f"it {cause}")]
            locked_study.study.verdict = Verdict("doubtful", reasons, None, refined=False)._asdict()
            locked_study.touch()


def _unjudged(cause: str) -> str:
    return f"The fit could not be judged ({cause}): check its contours by eye."


def require_case(study: Study) -> None:
    """Raise `ConflictError` unless the study is of a case, since only those have verdicts."""
    if study.case_id is None:
        raise ConflictError(f"study {study.id} is not of a case, so it has no verdict")


def next_to_judge(database: Database) -> int | None:
    """Return the id of the newest study of a case that is not running and has no verdict."""
    query = select(StudyRow.id).where(
        StudyRow.case_id.is_not(None),
        StudyRow.state != StudyState.RUNNING,
        StudyRow.verdict.is_(None),
    )
    with database.read() as session:
        return session.scalar(query.order_by(StudyRow.id.desc()).limit(1))


def _judge(database: Database, study: Study) -> Verdict:
    """Judge the chosen trial, or else the best one, together with its completed refinement."""
    from phantomfit_phantom.validation.verdict import judge_fit, notes_on
    from phantomfit_phantom.validation.weighed import Weighed

    chosen = (
        [] if study.chosen_trial is None else [get_trial(database, study.id, study.chosen_trial)]
    )
    trial = fit_trial(study, chosen or front_trials(database, study))
    number = trial.number if trial else None
    refinement = None if number is None else find_refinement(database, study.id, number)
    state = refinement.state if refinement else None
    refined = refinement if state is TrialState.COMPLETED else None
    notes: list[str] = []
    try:
        parameters, infeasible_share = (
            trial.parameters if trial else {},
            _infeasible_share(database, study),
        )
        ranges = {it.name: (it.low, it.high) for it in study.variables if not it.fixed}
        shape, weighed = find_deformation(database, study, refined), None
        if refined and shape and shape.uncertainty:
            weighed = Weighed(shape, trial_details(database, refined))
            notes = notes_on(weighed, parameters, ranges, infeasible_share)
        level, reasons = judge_fit(
            study_phantom(database, study),
            trial_nodes(database, trial) if trial else None,
            refined=shape.nodes if shape else None,
            refinement_failure=(
                refinement.reason if refinement and state is TrialState.INFEASIBLE else None
            ),
            parameters=parameters,
            ranges=ranges,
            infeasible_share=infeasible_share,
            dice=(dice_of(study, trial) if trial else None) or {},
            weighed=weighed,
        )
    except (NotFoundError, UnavailableError):
        raise
    # Choosing the trial queued a resimulation, whose end clears this verdict.
    except MeshDroppedError:
        level, reasons = "doubtful", [_unjudged("its mesh has not been simulated again")]
    except Exception as error:
        # Otherwise the coordinator would try this study for ever, and judge no older one.
        log.exception("study %d could not be judged", study.id)
        level, reasons = "doubtful", [_unjudged(type(error).__name__)]
    if study.state is StudyState.CANCELLED:
        reasons = [_for_cancelled_study(reason) for reason in reasons]
    if study.model == 1 and level != "good":
        reasons = [*reasons, _FIRST_MODEL]
    return Verdict(level, reasons, number, refined is not None, notes)


def _for_cancelled_study(reason: str) -> str:
    """Replace the advice to raise the budget by the advice to continue in a new study.

    A cancelled study's budget cannot be raised, but a new study can take over its trials.
    """
    advice = "continue the search in a new study"
    reason = reason.replace("raise the budget", advice)
    return reason.replace("Raise the budget", advice.capitalize())


def _infeasible_share(database: Database, study: Study) -> float:
    """Return the share of the search's evaluated trials that were infeasible.

    The trials of analyses are left out, since they probe poor regions on purpose.
    """
    query = select(TrialRow.state, func.count()).filter_by(study_id=study.id, refines=None)
    query = query.where(TrialRow.origin.not_in((SMOOTH_FRONT, ALTERNATIVE_FITS)))
    with database.read() as session:
        counts = dict(session.execute(query.group_by(TrialRow.state)).all())
    infeasible = counts.get(TrialState.INFEASIBLE, 0)
    return infeasible / (infeasible + counts.get(TrialState.COMPLETED, 0) or 1)

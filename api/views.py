"""Turns the life cycle's records into the API's models."""

from api import models
from studies.database import Database
from studies.export import all_dice_of, dice_of
from studies.queries import trial_details
from studies.records import Study, Trial
from studies.refinements import list_refinements

_OF_TRIALS = [name for name in models.Trial.model_fields if name not in ("dice", "other_dice")]
_OF_REFINEMENTS = [name for name in models.Refinement.model_fields if name not in ("trial", "dice")]


def study_view(study: Study) -> models.Study:
    return models.Study.model_validate(study)


def trial_view(study: Study, trial: Trial) -> models.Trial:
    stored = {name: getattr(trial, name) for name in _OF_TRIALS}
    return models.Trial(dice=dice_of(study, trial), other_dice=trial.other_dice or {}, **stored)


def refinement_view(study: Study, refinement: Trial) -> models.Refinement:
    assert refinement.refines is not None
    stored = {name: getattr(refinement, name) for name in _OF_REFINEMENTS}
    dice = all_dice_of(study, refinement)
    return models.Refinement(trial=refinement.refines, dice=dice, **stored)


def refinement_details(
    database: Database, study: Study, refinement: Trial
) -> models.RefinementDetails:
    view = refinement_view(study, refinement)
    return models.RefinementDetails(**dict(view), details=trial_details(database, refinement))


def refinement_list(database: Database, study: Study) -> models.RefinementList:
    found = list_refinements(database, study.id)
    return models.RefinementList(items=[refinement_view(study, it) for it in found])

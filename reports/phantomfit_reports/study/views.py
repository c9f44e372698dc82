"""Converts stored studies, trials and refinements into the API's models."""

import base64
from typing import TYPE_CHECKING

from phantomfit_studies import rest_models
from phantomfit_studies.analyses.refinements import list_refinements
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import trial_details
from phantomfit_studies.storage.records import Study, Trial
from phantomfit_studies.trial_tables import all_dice_of, dice_of

if TYPE_CHECKING:
    from phantomfit_phantom.exports.kinds import Deformation

_DERIVED = ("dice", "other_dice", "discrete")
_OF_TRIALS = [name for name in rest_models.Trial.model_fields if name not in _DERIVED]
_OF_REFINEMENTS = [
    name for name in rest_models.Refinement.model_fields if name not in ("trial", "dice")
]


def study_view(study: Study) -> rest_models.Study:
    return rest_models.Study.model_validate(study)


def trial_view(study: Study, trial: Trial) -> rest_models.Trial:
    """Convert a trial into the API's model, adding its Dice and its discrete parameters' values."""
    stored = {name: getattr(trial, name) for name in _OF_TRIALS}
    return rest_models.Trial(
        dice=dice_of(study, trial),
        other_dice=trial.other_dice or {},
        discrete=study.discrete(trial.parameters),
        **stored,
    )


def refinement_view(study: Study, refinement: Trial) -> rest_models.Refinement:
    """Convert a refinement into the API's model, with the number of the trial that it refines."""
    assert refinement.refines is not None
    stored = {name: getattr(refinement, name) for name in _OF_REFINEMENTS}
    dice = all_dice_of(study, refinement)
    return rest_models.Refinement(trial=refinement.refines, dice=dice, **stored)


def refinement_details(
    database: Database, study: Study, refinement: Trial
) -> rest_models.RefinementDetails:
    """Convert a refinement into the API's model, together with its stored details."""
    view = refinement_view(study, refinement)
    return rest_models.RefinementDetails(**dict(view), details=trial_details(database, refinement))


def uncertainty_view(refined: "Deformation") -> rest_models.Uncertainty:
    """Give each organ's mean and largest 95% radius, and the picture as base64 if there is one."""
    picture = (
        base64.b64encode(refined.uncertainty_picture).decode() if refined.uncertainty else None
    )
    organs = {
        organ: rest_models.OrganUncertainty(mean_mm=radii.mean(), max_mm=radii.max())
        for organ, radii in refined.organ_radii_mm.items()
    }
    return rest_models.Uncertainty(organs=organs, picture=picture)


def refinement_list(database: Database, study: Study) -> rest_models.RefinementList:
    """List a study's refinements as the API's model."""
    found = list_refinements(database, study.id)
    return rest_models.RefinementList(items=[refinement_view(study, it) for it in found])

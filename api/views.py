"""Turns the life cycle's records into the API's models."""

from api import models
from studies.export import dice_of
from studies.records import Study, Trial

_STORED = [name for name in models.Trial.model_fields if name not in ("dice", "other_dice")]


def study_view(study: Study) -> models.Study:
    return models.Study.model_validate(study)


def trial_view(study: Study, trial: Trial) -> models.Trial:
    stored = {name: getattr(trial, name) for name in _STORED}
    return models.Trial(dice=dice_of(study, trial), **stored)

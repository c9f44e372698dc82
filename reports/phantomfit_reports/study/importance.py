"""Which of a study's parameters matter, for the API and the report."""

import numpy as np
from pydantic import BaseModel, Field
from threadpoolctl import threadpool_limits

from phantomfit_studies.search_space.optimizer_view import coordinates_of
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.records import Study
from phantomfit_studies.storage.summaries.samples import completed_sample


class ObjectiveImportance(BaseModel):
    """How much each parameter affects one objective."""

    shares: dict[str, float] = Field(
        description="Each searched parameter's share of the total effect on this objective. The "
        "shares sum to 1."
    )
    explained: float = Field(
        description="The leave-one-out R² of the surrogate from which the shares are estimated. "
        "Below 0.5, do not trust the shares."
    )


class StudyImportance(BaseModel):
    """How much each parameter affects each of a study's objectives."""

    trials: int = Field(description="The number of completed trials in the study.")
    least_trials: int = Field(description="The number of completed trials needed for an estimate.")
    objectives: dict[str, ObjectiveImportance] = Field(
        description="The estimate for each objective, by name. An objective is left out if there "
        "are too few trials, or if it has the same value in all of them."
    )


def study_importance(database: Database, study: Study) -> StudyImportance:
    """Estimate each searched parameter's effect on each objective, from the completed trials."""
    from phantomfit_optimizer.analyses.importance import LEAST_POINTS, importance

    free = [variable for variable in study.variables if not variable.fixed]
    names = [variable.name for variable in free]
    completed, count = completed_sample(database, study)
    x = coordinates_of(study, [trial.parameters for trial in completed])
    f = np.array([trial.objectives for trial in completed]).reshape(-1, len(study.objectives))
    objectives = {}
    for objective, y in zip(study.objectives, f.T, strict=True):
        with threadpool_limits(1):  # on matrices this small, threads cost more than they save
            found = importance(x, y, [bool(it.choices) for it in free])
        if found:
            objectives[objective] = ObjectiveImportance(
                shares=dict(zip(names, found.shares.tolist(), strict=True)),
                explained=found.explained,
            )
    return StudyImportance(trials=count, least_trials=LEAST_POINTS, objectives=objectives)

"""Picks a trial's rivals: the trials that fit as well, but with the most different parameters."""

from contextlib import suppress

import numpy as np
from sqlalchemy import select

from phantomfit_optimizer.algorithm import Array
from phantomfit_studies.errors import MeshDroppedError
from phantomfit_studies.states import TrialState
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import numbered_trials, trial_nodes
from phantomfit_studies.storage.records import Study, Trial
from phantomfit_studies.storage.tables import TrialRow

DICE_TOLERANCE = 0.01
"""Trials whose Dice scores differ by no more than this are equally good."""

# Each rival needs a refinement correction of its own, so few are used. They are chosen among the
# study's last `_CANDIDATES` completed trials.
_MOST_RIVALS, _CANDIDATES = 2, 2000


def rivals_of(
    database: Database, study: Study, trial: Trial
) -> list[tuple[dict[str, float], Array]]:
    """Return the parameters and the deformed nodes (n, 3) of each of the trial's rivals.

    The list is empty for phantom models before the third, which do not use rivals.
    """
    if study.model < 3 or trial.objectives is None:
        return []
    query = select(TrialRow.number, TrialRow.objectives).filter_by(
        study_id=study.id, refines=None, state=TrialState.COMPLETED
    )
    with database.read() as session:
        rows = session.execute(query.order_by(TrialRow.number.desc()).limit(_CANDIDATES)).all()
    limits = np.add(trial.objectives, DICE_TOLERANCE)
    numbers = [number for number, own in rows if number != trial.number and (own <= limits).all()]
    trials = [trial, *numbered_trials(database, study.id, numbers)]
    points = np.array([[it.parameters[name] for name in trial.parameters] for it in trials], float)
    points /= np.ptp(points, axis=0) + 1e-12
    distances, rivals = np.linalg.norm(points - points[0], axis=1), []
    for _ in range(min(_MOST_RIVALS, len(numbers))):
        farthest = distances.argmax()
        distances = np.minimum(distances, np.linalg.norm(points - points[farthest], axis=1))
        with suppress(MeshDroppedError):
            if (nodes := trial_nodes(database, trials[farthest])) is not None:
                rivals.append((trials[farthest].parameters, nodes))
    return rivals

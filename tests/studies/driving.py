"""Drives a study by hand, as a coordinator and a worker would."""

import tempfile
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np

from phantomfit_optimizer.problems import get_problem
from phantomfit_studies.life_cycle import leases
from phantomfit_studies.life_cycle.control import create_study
from phantomfit_studies.life_cycle.proposer import Proposer
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.search_space.spec import StudySpec
from phantomfit_studies.settings import folder_url
from phantomfit_studies.states import TrialState
from phantomfit_studies.storage.queries import get_study, list_trials
from phantomfit_studies.storage.schema import open_database
from phantomfit_studies.storage.tables import Base


def start(database, **spec):
    """A study of ZDT1 with its first batch queued."""
    study = create_study(database, StudySpec(**{"problem": "zdt1", "budget": 20} | spec))
    propose(database, study)
    return get_study(database, study.id)


def propose(database, study):
    return Proposer(database, study.id).propose()


def claim(database, worker="w", seconds=600, **narrowing):
    return leases.claim(database, worker, ["builtin"], seconds, **narrowing)


def report(database, lease, outcome=None):
    if outcome is None:
        x = np.array(list(lease.trial.parameters.values()))
        outcome = Outcome("completed", get_problem("zdt1", len(x)).evaluate(x))
    return leases.report(database, lease.trial.id, lease.token, outcome)


def finish(database, study, outcome=None):
    """Runs trials until none is left to run."""
    while (lease := claim(database, study_id=study.id)) or propose(database, study):
        if lease:
            report(database, lease, outcome)
    return sound(database, study)


def sound(database, study):
    """The study as it is now, after checking what must always hold."""
    study, trials = get_study(database, study.id), list_trials(database, study.id)
    own = Counter(trial.state for trial in trials if trial.origin != "inherited")
    assert own == Counter({state: getattr(study, state) for state in TrialState})
    assert own.total() <= study.budget
    assert [trial.number for trial in trials] == list(range(own.total() + study.inherited))
    assert len({tuple(trial.parameters.values()) for trial in trials}) == len(trials)
    assert len({trial.revision for trial in trials}) == len(trials)
    assert all((trial.objectives is not None) == (trial.state == "completed") for trial in trials)
    return study


def results(database, study):
    return [(it.parameters, it.state, it.objectives) for it in list_trials(database, study.id)]


def stored_bytes(database):
    """Every value in every table, to search in. Files stay bytes, which a dump would encode."""
    with database.read() as session:
        rows = [row for it in Base.metadata.sorted_tables for row in session.execute(it.select())]
    values = (value for row in rows for value in row)
    return b"\n".join(it if isinstance(it, bytes) else str(it).encode() for it in values)


def undisturbed(**spec):
    """The results of a study that runs one trial at a time, in a database of its own."""
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(open_database(folder_url(Path(folder)))) as database,
    ):
        return results(database, finish(database, start(database, **spec)))

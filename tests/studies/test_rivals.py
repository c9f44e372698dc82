"""Which trials a refinement is given as equally good ones."""

from dataclasses import replace

from phantomfit_studies.analyses.rivals import rivals_of
from phantomfit_studies.storage.queries import get_study, get_trial
from tests.studies.driving import claim, propose, report
from tests.studies.fits import scored, start_fit


def test_they_score_as_well_and_come_with_their_own_nodes(database):
    study = start_fit(database, budget=4, refine=False)
    for number, dice in enumerate((0.95, 0.9, 0.945, 0.93)):
        outcome, lease = (
            scored(dice),
            claim(database) or (propose(database, study) and claim(database)),
        )
        report(database, lease, replace(outcome, nodes=outcome.nodes + number))
    study, trials = (
        get_study(database, study.id),
        [get_trial(database, study.id, n) for n in range(4)],
    )
    ((parameters, nodes),) = rivals_of(database, study, trials[0])
    assert parameters == trials[2].parameters
    assert (nodes == scored(1).nodes + 2).all()
    assert len(rivals_of(database, study, trials[1])) == 2
    assert rivals_of(database, replace(study, model=2), trials[0]) == []

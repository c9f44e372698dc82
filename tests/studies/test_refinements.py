"""The life cycle of refinements and verdicts, on both databases."""

import pytest
from sqlalchemy import exc, text

from phantomfit_studies.analyses.refinements import (
    get_refinement,
    list_refinements,
    start_refinement,
)
from phantomfit_studies.analyses.verdicts import get_verdict
from phantomfit_studies.errors import ConflictError, NotFoundError, UnavailableError
from phantomfit_studies.life_cycle import control, leases
from phantomfit_studies.life_cycle.coordinator import Coordinator
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.storage.queries import front_of, get_study, list_trials, poll_trials
from phantomfit_studies.trial_tables import trials_csv
from tests.studies.driving import claim, propose, report, sound, start
from tests.studies.fits import scored, start_fit

FAILED = Outcome("failed", reason="out of memory")


def run(database, *outcomes):
    for outcome in outcomes:
        assert report(database, claim(database), outcome)


def fitted(database, **spec):
    """A completed study whose best trial is 1."""
    study = start_fit(database, **spec)
    run(database, scored(0.5), scored(0.75))
    return get_study(database, study.id)


def states(database, study):
    return {it.refines: it.state for it in list_refinements(database, study.id)}


def judged(database, study):
    Coordinator(database, 600).step()
    return get_study(database, study.id).verdict


def test_a_completed_study_refines_its_best_trial_outside_its_budget(database):
    study = fitted(database)
    assert (study.state, study.refining, study.finishing) == ("completed", 1, True)
    lease = claim(database)
    assert lease.trial.refines == 1
    assert lease.trial.parameters == list_trials(database, study.id)[1].parameters
    assert report(database, lease, scored(0.875))

    after = sound(database, study)
    assert (after.completed, after.refining, after.ended_at) == (2, 0, study.ended_at)
    assert after.revision > study.revision
    assert [trial.number for trial in front_of(list_trials(database, study.id))] == [1]
    assert [trial.number for trial in poll_trials(database, study.id).items] == [0, 1]
    refinement = get_refinement(database, study.id, 1)
    assert (refinement.objectives, refinement.other_dice["rectum"]) == ([0.125, 0.125], 0.875)
    assert start_refinement(database, study.id, 1) == refinement
    assert claim(database) is None

    heir = start_fit(database, start_from=study.id)
    assert (heir.inherited, states(database, heir)) == (2, {})
    header, first, *_ = trials_csv(heir, list_trials(database, heir.id)).splitlines()
    assert dict(zip(header.split(","), first.split(","), strict=True))["dice_rectum"] == "0.5"


def test_each_completion_refines_the_chosen_trial_or_the_new_best(database):
    study = fitted(database)
    run(database, scored(0.9))
    for budget, chosen, refined in ((3, None, 2), (4, 0, 0)):
        control.choose_trial(database, study.id, chosen)
        control.extend_study(database, study.id, budget)
        propose(database, study)
        run(database, scored(0.6 + budget / 16))
        assert states(database, study)[refined] == "queued"
        run(database, scored(0.9))
    assert states(database, study) == dict.fromkeys((0, 1, 2), "completed")
    assert sound(database, study).completed == 4


def test_a_refinement_is_retried_like_a_trial_and_cannot_halt_its_study(database):
    study = fitted(database)
    late = claim(database, seconds=-1)
    assert leases.expire_leases(database) == 1
    assert not report(database, late, scored(0.9))
    for _ in range(2):
        run(database, FAILED, FAILED, FAILED)
        assert (states(database, study), claim(database)) == ({1: "failed"}, None)
        assert start_refinement(database, study.id, 1).state == "queued"
    run(database, Outcome("infeasible", reason="elements inverted"))
    refinement = start_refinement(database, study.id, 1)
    assert (refinement.state, refinement.attempts) == ("infeasible", 8)
    study = sound(database, study)
    assert (study.state, study.failed, study.infeasible, study.refining) == ("completed", 0, 0, 0)


def test_a_refinement_is_paused_and_cancelled_with_its_study(database):
    study = start_fit(database)
    run(database, scored(0.5))
    held = claim(database)
    start_refinement(database, study.id, 0)
    control.pause_study(database, study.id)
    assert claim(database) is None
    report(database, held, scored(0.75))

    lease = claim(database)
    assert control.cancel_study(database, study.id).state == "completed"
    assert leases.renew(database, lease.trial.id, lease.token) is None
    assert states(database, study) == {0: "cancelled", 1: "cancelled"}
    with pytest.raises(ConflictError, match="is completed"):
        control.cancel_study(database, study.id)
    start_refinement(database, study.id, 1)
    assert claim(database).trial.refines == 1
    control.delete_study(database, study.id)


def test_only_a_completed_trial_with_a_shape_is_refined(database):
    assert fitted(database, refine=False).refining == 0
    study = start_fit(database)
    run(database, Outcome("infeasible"), Outcome("completed", (0.1, 0.1)))
    assert get_study(database, study.id).refining == 0
    for study_id, number, error, cause in (
        (study.id, 0, ConflictError, "trial 0 is infeasible"),
        (study.id, 1, ConflictError, "no deformed phantom"),
        (study.id, -1, NotFoundError, "no trial -1"),
        (start(database).id, 0, ConflictError, "not of a case"),
    ):
        with pytest.raises(error, match=cause):
            start_refinement(database, study_id, number)


def test_a_refinement_that_no_worker_serves_says_so(database):
    study = fitted(database)
    Coordinator(database, 600).step()
    assert get_study(database, study.id).reason == "no worker with engine builtin is running"
    claim(database)
    assert get_study(database, study.id).reason is None


def test_a_worker_of_the_first_schema_cannot_claim(database):
    missing = pytest.raises((exc.ProgrammingError, UnavailableError), match="lease_token")
    with missing, database.read() as session:
        session.execute(text("SELECT lease_token FROM trials"))


def test_the_verdict_is_stored_and_follows_the_fit(database):
    study = fitted(database)
    verdict = judged(database, study)
    assert (verdict.level, verdict.trial, verdict.refined) == ("poor", 1, False)
    revision = get_study(database, study.id).revision
    assert get_verdict(database, study.id) == verdict
    assert get_study(database, study.id).revision == revision

    run(database, scored(0.9))
    assert get_study(database, study.id).finishing
    assert judged(database, study)[2:] == (1, True, [])
    assert not get_study(database, study.id).finishing
    assert control.choose_trial(database, study.id, 0).verdict is None
    assert judged(database, study)[2:] == (0, False, [])
    start_refinement(database, study.id, 0)
    run(database, Outcome("infeasible", reason="the springs tore it"))
    assert "the springs tore it" in " ".join(judged(database, study).reasons)

    control.choose_trial(database, study.id, None)
    control.extend_study(database, study.id, 3)
    assert get_verdict(database, study.id).trial == 1
    assert judged(database, study) is None
    run(database, scored(0.875))
    assert judged(database, study).trial == 2


def test_a_study_with_no_result_is_poor(database):
    study = start_fit(database)
    run(database, Outcome("infeasible"), Outcome("infeasible"))
    verdict = judged(database, study)
    assert (verdict.level, verdict.trial) == ("poor", None)

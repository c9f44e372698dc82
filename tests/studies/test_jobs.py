"""A job's life cycle. The tests take the parts of the coordinator and the worker themselves."""

import hashlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from sqlalchemy import func, select, update

from phantomfit_common.errors import InputError
from phantomfit_studies.access.projects import create_project, set_quotas, set_retention
from phantomfit_studies.errors import ConflictError, NotFoundError
from phantomfit_studies.life_cycle import leases
from phantomfit_studies.life_cycle.control import cancel_study, create_study, delete_study
from phantomfit_studies.life_cycle.coordinator import Coordinator
from phantomfit_studies.life_cycle.jobs import control, retention
from phantomfit_studies.life_cycle.jobs.advancing import advance_job
from phantomfit_studies.life_cycle.jobs.control import NewJob, submit_job
from phantomfit_studies.life_cycle.jobs.queries import artifacts_of, get_job, list_jobs
from phantomfit_studies.life_cycle.jobs.runs import note_progress, run_of
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.search_space.spec import StudySpec
from phantomfit_studies.settings import folder_url
from phantomfit_studies.storage import job_files
from phantomfit_studies.storage.queries import get_study, list_studies, list_trials
from phantomfit_studies.storage.records import JOBS, TUNING
from phantomfit_studies.storage.schema import open_database
from phantomfit_studies.storage.tables import JobFileRow, JobRow, TrialRow
from tests.studies.driving import propose, report


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / hashlib.sha256(content).hexdigest()
        path.write_bytes(content)
        return path

    return write


def submit(database, project="default", files=(), **more):
    return submit_job(database, project, NewJob("dose", "A job", {}, dict(files), **more))


def take(database, worker="w", engine=JOBS):
    return leases.claim(database, worker, [engine], 600)


def end_run(database, lease, files=(), **details):
    """Store a run's files and report it, as a worker does. Says whether that was accepted."""
    run, files = run_of(database, lease), dict(files)
    job_files.store_files(database, run.job_id, run.area, files)
    details |= {"area": run.area, "artifacts": list(files)}
    return report(database, lease, Outcome("completed", details=details))


def content(database, job_id, area, name):
    return b"".join(job_files.stored_parts(database, job_id, area, name))


def stored_areas(database):
    with database.read() as session:
        return set(session.scalars(select(JobFileRow.area)))


def lose_leases(database):
    with database.write() as session:
        session.execute(update(TrialRow).values(lease_ends_at=1))
    leases.expire_leases(database)


def test_a_job_is_queued_runs_and_leaves_its_result_and_files(database, file, monkeypatch):
    monkeypatch.setattr(job_files, "PART_BYTES", 4)
    sent = {"a/RP.dcm": b"two parts", "even": b"12345678", "empty": b""}
    job_id = submit(database, files={name: file(it) for name, it in sent.items()})
    assert get_job(database, job_id).state == "queued"
    assert list_studies(database) == []
    assert take(database, engine="builtin") is None

    lease = take(database)
    assert {name: content(database, job_id, "upload", name) for name in sent} == sent
    note_progress(database, job_id, {"text": "Summing", "done": 1, "total": 4})
    job = get_job(database, job_id)
    assert (job.state, job.progress.text, job.progress.total) == ("running", "Summing", 4)
    with pytest.raises(ConflictError, match="has not completed"):
        artifacts_of(database, job_id)

    assert end_run(database, lease, {"dvh.csv": file(b"1,2")}, result={"d90": 7.5})
    Coordinator(database, 600).step()
    job = get_job(database, job_id)
    assert (job.state, job.result, job.artifacts) == ("completed", {"d90": 7.5}, ["dvh.csv"])
    assert content(database, job_id, artifacts_of(database, job_id)[0], "dvh.csv") == b"1,2"
    with pytest.raises(ConflictError, match="has completed"):
        control.cancel_job(database, job_id)


def test_a_worker_that_lost_its_lease_changes_neither_result_nor_files(database, file):
    job_id = submit(database)
    frozen = take(database, "frozen")
    lose_leases(database)
    assert end_run(database, take(database), {"a": file(b"second")}, result={"by": "second"})
    assert not end_run(database, frozen, {"a": file(b"frozen")}, result={"by": "frozen"})
    with ThreadPoolExecutor(4) as coordinators:
        list(coordinators.map(lambda _: advance_job(database, job_id), range(4)))
    area, _ = artifacts_of(database, job_id)
    assert get_job(database, job_id).result == {"by": "second"}
    assert (content(database, job_id, area, "a"), stored_areas(database)) == (b"second", {area})


@pytest.mark.parametrize(("status", "attempts"), [("infeasible", 1), ("failed", 3)])
def test_bad_input_fails_at_once_and_a_crash_is_tried_again(database, status, attempts):
    job_id = submit(database)
    for _ in range(attempts):
        assert not advance_job(database, job_id)
        report(database, take(database), Outcome(status, reason="the cause"))
    advance_job(database, job_id)
    job = get_job(database, job_id)
    assert (job.state, job.reason, take(database)) == ("failed", "the cause", None)


def ask_for_study(database, job_id, folder):
    """End the job's run with a study that is set up in its folder. Gives the server's study."""
    with closing(open_database(folder_url(folder))) as own:
        create_study(own, StudySpec(problem="zdt1", budget=3, algorithm="random"))
    files = {"fit/phantomfit.db": folder / "phantomfit.db"}
    assert end_run(database, take(database), files, studies=["fit"])
    with ThreadPoolExecutor(3) as coordinators:
        list(coordinators.map(lambda _: advance_job(database, job_id), range(3)))
    (study,) = list_studies(database)
    assert get_job(database, job_id).studies == [study.id]
    return study


def test_a_job_frees_its_slot_for_its_study_and_then_runs_on_a_copy(database, tmp_path):
    job_id = submit(database)
    study = ask_for_study(database, job_id, tmp_path / "first")
    assert not advance_job(database, job_id)
    assert take(database) is None
    propose(database, study)
    for done in range(3):
        progress = get_job(database, job_id).progress
        assert (progress.done, progress.total) == (done, 3)
        report(database, take(database, engine=TUNING))

    assert advance_job(database, job_id)
    run = run_of(database, take(database))
    job_files.fetch_files(database, job_id, run.copies, tmp_path / "second")
    with closing(open_database(folder_url(tmp_path / "second/out/fit"))) as copy:
        assert get_study(copy, study.id).engine == "builtin"
        assert list_trials(copy, study.id) == list_trials(database, study.id)


@pytest.mark.parametrize(("end", "why"), [(cancel_study, "cancelled"), (delete_study, "deleted")])
def test_a_job_fails_with_the_study_that_it_waits_for(database, tmp_path, end, why):
    job_id = submit(database)
    end(database, ask_for_study(database, job_id, tmp_path / "fit").id)
    advance_job(database, job_id)
    job = get_job(database, job_id)
    assert (job.state, why in job.reason) == ("failed", True)


def test_cancelling_and_deleting_reach_a_jobs_studies(database, tmp_path, file):
    job_id = submit(database, files={"a": file(b"voxels")})
    study = ask_for_study(database, job_id, tmp_path / "fit")
    control.cancel_job(database, job_id)
    control.cancel_job(database, job_id)
    assert get_job(database, job_id).state == get_study(database, study.id).state == "cancelled"
    control.delete_job(database, job_id)
    with database.read() as session:
        assert session.scalar(select(func.count(TrialRow.id))) == 0
    assert (list_studies(database), stored_areas(database)) == ([], set())
    with pytest.raises(NotFoundError):
        get_job(database, job_id)


def test_a_cancelled_run_is_told_to_stop_and_its_result_is_dropped(database):
    job_id, lease = submit(database), take(database)
    control.cancel_job(database, job_id)
    assert leases.renew(database, lease.trial.id, lease.token) is None
    assert not end_run(database, lease, result={})
    assert not advance_job(database, job_id)
    assert get_job(database, job_id).state == "cancelled"


def test_a_cohort_waits_for_its_parts_and_takes_turns_with_another_project(database):
    create_project(database, "lab")
    patients = [NewJob("course", f"P{it}", {}) for it in range(3)]
    cohort = submit_job(database, "default", NewJob("cohort", "All", {}, parts=patients))
    first = take(database)
    other = submit(database, "lab")
    assert [it.id for it in list_jobs(database, ["default"])] == [cohort]
    assert run_of(database, take(database)).job_id == other

    parts = get_job(database, cohort).parts
    end_run(database, first, result={"d90": 1})
    report(database, take(database), Outcome("infeasible", reason="no plan"))
    Coordinator(database, 600).step()
    assert not advance_job(database, cohort)
    assert get_job(database, cohort).progress.done == 2
    control.cancel_job(database, parts[2])
    assert advance_job(database, cohort)
    gathered = content(database, cohort, run_of(database, take(database)).copies, "parts.json")
    assert gathered.count(b'"result": null') == 2
    assert b'{"d90": 1}' in gathered
    assert b"no plan" in gathered


def test_a_projects_quotas_hold_for_its_jobs(database, tmp_path):
    set_quotas(database, "default", {"trials": 2, "slots": 1})
    first, _ = submit(database), submit(database)
    with pytest.raises(ConflictError, match="its quota is 2"):
        submit(database)
    lease = take(database)
    assert take(database) is None

    with closing(open_database(folder_url(tmp_path / "fit"))) as own:
        create_study(own, StudySpec(problem="zdt1", budget=3))
    end_run(database, lease, {"phantomfit.db": tmp_path / "fit/phantomfit.db"}, studies=["."])
    advance_job(database, first)
    assert "its quota is 2" in get_job(database, first).reason
    assert list_studies(database) == []


def test_files_and_results_go_when_the_rule_says_and_reuse_does_not_keep_them(database, file):
    def expire_all():
        while job_id := retention.next_to_expire(database):
            retention.expire_job(database, job_id)

    done = submit(database, files={"CT.dcm": file(b"voxels")})
    end_run(database, take(database), {"eqd2.dcm": file(b"doses")}, result={"d90": 1})
    advance_job(database, done)
    with database.write() as session:
        session.execute(update(JobRow).values(uploaded_at=JobRow.uploaded_at - 2 * 86400))
    reusing, fresh = submit(database, upload_of=done), submit(database)
    assert content(database, reusing, "upload", "CT.dcm") == b"voxels"
    expire_all()
    assert not get_job(database, done).expired

    set_retention(database, "default", 1.5)
    expire_all()
    jobs = [get_job(database, it) for it in (done, reusing, fresh)]
    assert [(it.state, it.expired) for it in jobs] == [
        ("completed", True),
        ("failed", True),
        ("queued", False),
    ]
    assert (jobs[0].result, jobs[0].artifacts, stored_areas(database)) == (None, [], set())
    with pytest.raises(NotFoundError, match="retention rule"):
        artifacts_of(database, done)
    with pytest.raises(ConflictError, match="upload them again"):
        submit(database, upload_of=done)
    for days in (0, -1, float("nan"), float("inf")):
        with pytest.raises(InputError):
            set_retention(database, "default", days)


def test_a_submission_that_breaks_off_leaves_nothing(database, tmp_path, file):
    with pytest.raises(FileNotFoundError):
        submit(database, files={"a": file(bytes(job_files.PART_BYTES)), "b": tmp_path / "gone"})
    assert (list_jobs(database, ["default"]), stored_areas(database)) == ([], set())
    assert take(database) is None

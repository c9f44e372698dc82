import json
import subprocess
from pathlib import Path

import psutil
import pytest
from sqlalchemy import update

import phantomfit
from phantomfit_common.errors import InputError
from phantomfit_operations.courses import synthetic
from phantomfit_studies.life_cycle import control, leases
from phantomfit_studies.life_cycle.workers import list_workers
from phantomfit_studies.storage.tables import StudyRow
from phantomfit_worker.slurm import Submission, wall_seconds
from tests.anatomy.deidentifying.planting import PATIENT, found_in
from tests.fixtures import require
from tests.operations.courses.making import LAST, edited, linked
from tests.services import alive, wait_for
from tests.studies.driving import claim
from tests.worker.one_node_slurm import missing_programs, one_node_slurm


@pytest.fixture(scope="module")
def slurm_env():
    require(not missing_programs(), "slurm-wlm and munge")
    with one_node_slurm() as env:
        yield env


@pytest.fixture
def slurm(slurm_env, cluster, cli, tmp_path):
    def run(*arguments, status=0):
        done = cli("slurm", *arguments, env=cluster.worker_env | slurm_env, cwd=tmp_path)
        assert done.returncode == status, done.stderr
        return done.stdout + done.stderr

    yield run
    subprocess.run(["scancel", "--partition=main"], env=slurm_env)
    for log in tmp_path.glob("phantomfit-logs/*"):
        print(f"--- {log.name}\n{log.read_text(encoding='utf-8')[-3000:]}")


def ask(env, *command):
    return subprocess.run(command, env=env, capture_output=True, text=True, check=True).stdout


def test_workers_finish_a_study_and_a_cancelled_jobs_trial_runs_again(
    cluster, slurm, slurm_env, postgres, redis
):
    cluster.server()
    study = cluster.study(budget=2, delay_seconds=(3000, 3000))
    assert "2 workers" in slurm("submit", "--workers", 2, "--time", "1:00:00")
    wait_for(lambda: cluster.now(study).running == 2, "both workers to claim")
    jobs = json.loads(slurm("status", "--json"))["jobs"]
    assert [(job["state"], job["worker"]) for job in jobs] == [("RUNNING", "busy")] * 2

    trial = cluster.trials(study)[0]
    (worker,) = [it for it in list_workers(cluster.database) if it.name == trial.worker]
    job, process = worker.name.rpartition("-job")[2], psutil.Process(worker.pid)
    processes = [process, *process.children(recursive=True)]
    public = ask(slurm_env, "scontrol", "write", "batch_script", job, "-")
    public += ask(slurm_env, "scontrol", "show", "job", job)
    public += " ".join(word for it in processes for word in it.cmdline())
    assert "phantomfit worker" in public
    assert postgres.password not in public
    assert redis.password not in public

    with cluster.database.write() as session:  # from now on, trials end at once
        session.execute(update(StudyRow).values(delay_seconds=None))
    assert job in slurm("cancel", job)
    wait_for(lambda: cluster.now(study).queued == 1, "the cancelled job to hand back its trial")
    assert cluster.now(study).running == 1
    assert "handed back" in cluster.trials(study)[trial.number].reason
    control.extend_study(cluster.database, study.id, 15)
    slurm("cancel")
    slurm("submit", "--workers", 1)
    assert cluster.ends(study).completed == 15
    again = cluster.trials(study)[trial.number]
    assert (again.attempts, again.worker != trial.worker) == (2, True)
    wait_for(lambda: not alive(processes), "the job's processes to end")


def test_a_trial_is_handed_back_before_the_wall_time_and_an_idle_worker_leaves(
    cluster, slurm, slurm_env
):
    cluster.server()
    study = cluster.study(budget=1, delay_seconds=(3000, 3000))
    job = slurm("submit", "--workers", 1).split()[2].rstrip(":")
    wait_for(lambda: cluster.now(study).running, "the trial to start")
    # Brings the end near. Slurm looks at time limits twice a minute.
    ask(slurm_env, "scontrol", "update", f"JobId={job}", "EndTime=now+110")
    wait_for(lambda: cluster.now(study).queued, "the trial to be handed back")
    assert "wall time ran out" in cluster.trials(study)[0].reason
    wait_for(lambda: "a longer --time" in str(cluster.now(study).reason), "the study to say why")
    for _ in range(leases.MAX_ERRORS - 1):  # the next jobs, without Slurm's half minute each
        lease = claim(cluster.database)
        leases.cut_short(cluster.database, lease.trial.id, lease.token, lease.trial.reason)
    assert "wall time ran out" in cluster.ends(study, "halted").reason

    control.cancel_study(cluster.database, study.id)
    slurm("submit", "--workers", 1, "--idle-seconds", 1)
    wait_for(lambda: not ask(slurm_env, "squeue", "-h"), "both jobs to end", pause=0.5)
    assert [it.state for it in list_workers(cluster.database)] == ["stopped"] * 2
    assert ask(slurm_env, "squeue", "-h", "-t", "all", "-j", job, "-o", "%T") == "COMPLETED\n"


def test_a_cohort_spreads_over_an_array_and_no_patient_is_named(cluster, slurm, cli, tmp_path):
    """The second patient's export lacks its plan. The workers have only their own role."""
    exports = tmp_path / "exports"
    synthetic.write_implant(synthetic.write_scan(exports / "Quilla", LAST, pixel_mm=5))
    for path in exports.rglob("*.dcm"):
        edited(path, lambda it: it.update(PATIENT))
    (linked(exports / "Quilla", exports / "Zzyzx") / "RP.dcm").unlink()
    cluster.drop_privileges()
    server = cluster.server()
    api = cluster.api(server)
    env = {
        "PHANTOMFIT_URL": str(api.base_url),
        "PHANTOMFIT_TOKEN": api.headers["Authorization"][7:],
    }
    slurm("submit", "--workers", 2)
    wait_for(lambda: len(list_workers(cluster.database)) == 2, "both workers to start")

    done = cli("study", "submit", "cohort", exports, "--out", tmp_path / "out", "--json", env=env)
    assert done.returncode == 0, done.stderr
    assert "P002 is Zzyzx" in done.stderr
    job = json.loads(done.stdout)
    here = phantomfit.cohort(exports, out=tmp_path / "here", workers=1)
    assert job["result"]["patients"] == here.to_dict()["patients"]
    assert [it["state"] for it in here.table()] == ["completed", "failed"]
    assert "P002 failed" in job["result"]["warnings"][0]
    logs = {it: it.read_text(encoding="utf-8") for it in tmp_path.glob("phantomfit-logs/*")}
    assert [text.count("(course) runs") for text in logs.values()] == [1, 1]

    kept = tmp_path / "out"
    (kept / "logs").write_text(server.log + "".join(logs.values()))
    (kept / "patient.zip").write_bytes(api.get(f"/v1/jobs/{job['parts'][0]}/artifacts").content)
    (kept / "database").write_bytes(cluster.contents())
    assert b"eqd2.dcm" in (kept / "database").read_bytes()
    assert not found_in(kept)


def test_what_slurm_refuses_is_passed_on(slurm):
    assert "nvalid partition" in slurm("submit", "--partition", "none", status=2)
    assert "none of your" in slurm("cancel", "99999", status=2)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("5", 300), ("5:30", 330), ("1:00:05", 3605), ("2-3", 183600), ("1-0:30", 88200)],
)
def test_wall_times_are_read_as_slurm_reads_them(text, seconds):
    assert wall_seconds(text) == seconds


@pytest.mark.parametrize("text", ["", "0", "24h", "1:2:3:4", "-5"])
def test_other_wall_times_are_refused(text):
    with pytest.raises(InputError, match="--time"):
        wall_seconds(text)


def test_an_engines_name_cannot_break_out_of_the_script():
    script = Submission(1, 1, "60", 5, Path(), engines=["a; touch b"]).script()
    assert script.endswith(" '--engine=a; touch b'\n")

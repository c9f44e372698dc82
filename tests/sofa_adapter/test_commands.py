"""Process handling and the command contract, which need no SOFA."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from phantomfit_common.errors import EngineError, InputError
from phantomfit_phantom.model.parameters import complete_parameters
from phantomfit_worker.engines import available_engines, check_engine, run_engine

pytestmark = pytest.mark.posix

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples" / "engines" / "engines.toml"


def answering(result):
    return f"open('result.json', 'w').write({result!r})"


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def with_grandchild(note):
    return f"""
        import os, subprocess, time
        # In a session of its own, and an orphan at once, as a daemon or mpirun's helper is.
        daemon = ["sh", "-c", "sleep 600 >/dev/null & echo $!"]
        grandchild = int(subprocess.check_output(daemon, start_new_session=True))
        with open("{note}.part", "w") as file:
            print(os.getpid(), grandchild, os.getcwd(), file=file)
        os.rename("{note}.part", "{note}")
    """


def test_the_example_command_scores_and_refuses(monkeypatch, phantom):
    monkeypatch.setenv("PHANTOMFIT_ENGINES", str(EXAMPLES))
    assert "volumes" in available_engines()
    result = run_engine("volumes", phantom, complete_parameters({"bladder_filling": 100}))
    assert result.objectives == (0.25, 0.25)
    assert result.dice == {"bladder": 0.75, "vagina_uterus": 0.75}
    crowded = {"bladder_filling": 600, **{f"padding_{k}": 40 for k in range(1, 5)}}
    assert run_engine("volumes", None, crowded).reason == "there is no room for both"


def test_a_study_runs_a_command_by_name(cli, case_file, tmp_path):
    arguments = "--engine", "volumes", "--budget", 10, "--json", "--out", tmp_path / "out"
    run = cli("fit", case_file, *arguments, env={"PHANTOMFIT_ENGINES": str(EXAMPLES)})
    assert run.returncode == 0, run.stderr
    best = json.loads(run.stdout)["front"][0]
    assert 1 - best["dice"]["bladder"] == pytest.approx(
        abs(best["parameters"]["bladder_filling"] - 200) / 400
    )


def test_a_command_gets_the_case_but_no_secret(register, phantom, monkeypatch):
    monkeypatch.setenv("PHANTOMFIT_DATABASE_URL", "postgresql://user:secret@localhost/db")
    source = """
        import json, os, numpy
        print(sorted(os.environ))
        case = numpy.load("case.npz")
        values = [case["bladder_target"].mean(), 1 / len(case["bladder_tets"])]
        json.dump({"objectives": values}, open("result.json", "w"))
    """
    register("command", source)
    result = run_engine("lab", phantom, {})
    assert result.objectives == (
        phantom.target["bladder"].voxels.mean(),
        1 / len(phantom.organ_tets("bladder")),
    )
    assert "PATH" in result.details["log"]
    assert "PHANTOMFIT" not in result.details["log"]


@pytest.mark.parametrize("value", ["NaN", "-Infinity", "1e999", "1" + "0" * 400])
def test_a_number_that_is_not_finite_is_infeasible(register, value):
    register("command", answering(f'{{"objectives": [1, {value}]}}'))
    assert run_engine("lab", None, {}).status == "infeasible"


@pytest.mark.parametrize(
    ("source", "keys", "cause"),
    [
        ("import ctypes; ctypes.string_at(0)", {}, "Segmentation fault"),
        ("import os; os.kill(os.getpid(), 9)", {}, "killed by the machine"),
        ("raise SystemExit('no licence')", {}, "status 1: no licence"),
        ("import time; time.sleep(600)", {"deadline_seconds": 3}, "deadline of 3 s"),
        ("import time; x = b'x' * 200_000_000; time.sleep(600)", {"memory_mb": 100}, "memory cap"),
        ("pass", {}, "no JSON object"),
        (answering("[1, 2"), {}, "no JSON object"),
        (answering('{"objectives": ["a"]}'), {}, "list of numbers"),
    ],
)
def test_a_fault_is_a_failure_with_its_cause_and_log(register, source, keys, cause):
    register("command", f"print('x' * 9000, 'last\\0 words', flush=True)\n{source}", **keys)
    with pytest.raises(EngineError, match=cause) as caught:
        run_engine("lab", None, {})
    assert "last words" in caught.value.details["log"]
    assert len(caught.value.details["log"]) <= 4000


def test_nothing_is_left_after_a_trial(register, tmp_path):
    note = tmp_path / "note"
    register("command", with_grandchild(note) + "    " + answering('{"objectives": [1]}'))
    assert run_engine("lab", None, {}).objectives == (1.0,)
    _, grandchild, folder = note.read_text(encoding="utf-8").split()
    wait_until(lambda: gone(int(grandchild)))
    assert not Path(folder).exists()


def test_killing_the_caller_ends_the_simulator_and_its_children(register, tmp_path):
    note = tmp_path / "note"
    register("command", with_grandchild(note) + "    time.sleep(600)")
    program = "from phantomfit_worker.engines import run_engine; run_engine('lab', None, {})"
    with subprocess.Popen(
        [sys.executable, "-c", program], env={**os.environ, "PYTHONPATH": str(ROOT)}
    ) as caller:
        try:
            wait_until(note.exists)
        finally:
            caller.kill()
    *pids, folder = note.read_text(encoding="utf-8").split()
    wait_until(lambda: all(gone(int(pid)) for pid in pids))
    wait_until(lambda: not Path(folder).exists())  # The guard removes it after they have gone.


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[lab", "not valid TOML"),
        ('[lab]\ncomand = ["x"]', "did you mean command"),
        ('[lab]\ncommand = ["x"]\nscene = "x.py"', "either scene or command"),
        ('[sofa]\nscene = "x.py"', "a new name"),
        ('[lab]\ncommand = ["x"]\nmemory_mb = 0', "memory_mb"),
        ('[lab]\ncommand = ["./absent"]', "no program"),
        ('[lab]\nscene = "absent.py"', "no scene file"),
        ('[other]\nscene = "x.py"', "none of builtin, sofa, other"),
    ],
)
def test_a_bad_configuration_names_its_cause(tmp_path, monkeypatch, text, cause):
    (tmp_path / "engines.toml").write_text(text, encoding="utf-16")
    monkeypatch.setenv("PHANTOMFIT_ENGINES", str(tmp_path / "engines.toml"))
    with pytest.raises(InputError, match=cause):
        check_engine("lab")


def test_doctor_finds_a_python_without_sofa(cli):
    run = cli(
        "doctor", "--json", env={"PHANTOMFIT_SOFA_PYTHON": sys.executable, "PYTHONPATH": str(ROOT)}
    )
    engines = json.loads(run.stdout)["engines"]
    assert run.returncode == 1
    assert engines["builtin"]["state"] == "working"
    assert engines["sofa"]["state"] == "broken"
    assert "No module named 'Sofa'" in engines["sofa"]["note"]

"""Runs real SOFA, and skips where it is absent."""

import json
import os
import shutil
import subprocess

import numpy as np
import pytest

from phantomfit_common.errors import EngineError
from phantomfit_phantom.model.parameters import complete_parameters
from phantomfit_phantom.scoring import deformed_masks
from phantomfit_sofa_adapter.export import write_scene
from phantomfit_worker.engines import available_engines, run_engine, run_refinement
from tests.phantom.pairs import clinical, fitted
from tests.sofa_adapter.test_commands import EXAMPLES

pytestmark = pytest.mark.usefixtures("sofa")

ENGINES = "builtin", "sofa"
PRESSED = complete_parameters({"bladder_filling": 380, "padding_3": 30, "force_ap": -0.5})


def assert_alike(phantom, ours, theirs):
    assert theirs.status == "completed", theirs.reason
    assert theirs.objectives == pytest.approx(ours.objectives, abs=0.02)
    masks = [deformed_masks(phantom, result.nodes).values() for result in (ours, theirs)]
    for a, b in zip(*masks, strict=True):
        assert 2 * (a.voxels & b.voxels).sum() / (a.voxels.sum() + b.voxels.sum()) > 0.97
    assert theirs.details["sofa_version"].startswith("v")
    assert "[ERROR]" not in theirs.details["log"]


@pytest.mark.parametrize("parameters", [complete_parameters({}), PRESSED], ids=["mild", "pressed"])
def test_the_engines_agree(phantom, parameters):
    assert_alike(phantom, *(run_engine(name, phantom, parameters) for name in ENGINES))


def test_the_engines_agree_on_four_organs_in_contact():
    phantom = fitted(clinical())[0]
    pushed = {**phantom.layout.start, "offset_ap": 12, "bladder_filling": 260}
    assert_alike(phantom, *(run_engine(name, phantom, pushed) for name in ENGINES))


def test_the_engines_agree_on_a_refinement():
    phantom, trial, ours = fitted(clinical())
    assert_alike(phantom, ours, run_refinement("sofa", phantom, trial.nodes))


def test_divergence_is_infeasible(phantom):
    result = run_engine("sofa", phantom, {"vagina_elasticity": 0.001, "force_ap": 1})
    assert result.status == "infeasible"
    assert "sofa_version" in result.details


def test_the_deadline_is_a_failure(phantom, monkeypatch):
    monkeypatch.setenv("PHANTOMFIT_SOFA_DEADLINE_SECONDS", "0.01")
    with pytest.raises(EngineError, match="deadline"):
        run_engine("sofa", phantom, PRESSED)


def test_the_example_scene_is_scored(phantom, monkeypatch):
    monkeypatch.setenv("PHANTOMFIT_ENGINES", str(EXAMPLES))
    assert {"sofa", "swelling"} <= set(available_engines())
    result = run_engine("swelling", phantom, complete_parameters({"bladder_filling": 110}))
    assert result.status == "completed", result.reason
    assert deformed_masks(phantom, result.nodes)["bladder"].volume_cc == pytest.approx(
        110, rel=0.05
    )


STILL = """
    import numpy as np

    def createScene(root, parameters, case):
        global CASE
        CASE = case
        root.addObject("DefaultAnimationLoop")
        {build}

    def organs(root):
        names = "bladder", "vagina_uterus"
        return {{o: (CASE[o + "_nodes"], CASE[o + "_tets"]{tets}) for o in names}}
"""


def test_a_scenes_own_meshes_are_scored_whichever_way_they_turn(phantom, register):
    register("scene", STILL.format(build="", tets="[::-1, [1, 0, 2, 3]]"))
    result = run_engine("lab", phantom, {})
    assert list(result.dice.values()) == pytest.approx(phantom.source_dice, abs=0.03)
    assert result.nodes is None


def test_a_scene_can_refuse_its_parameters(phantom, register):
    register("scene", STILL.format(build="raise ArithmeticError('torn')", tets=""))
    assert run_engine("lab", phantom, {}).reason == "torn"


@pytest.mark.parametrize(
    ("build", "tets", "cause"),
    [
        ("root.addObject('RequiredPlugin', name='NoSuchPlugin')", "", "NoSuchPlugin"),
        ("import ctypes; ctypes.string_at(0)", "", "Segmentation fault"),
        ("", "[:, :3]", "is not nodes"),
    ],
)
def test_a_broken_scene_fails_with_its_cause(phantom, register, build, tets, cause):
    register("scene", STILL.format(build=build, tets=tets))
    with pytest.raises(EngineError, match=cause) as caught:
        run_engine("lab", phantom, {})
    assert "sofa_version" in caught.value.details


RECORDER = """
begin = Ramp.onAnimateBeginEvent

def record(self, event):
    np.save(__file__, organs(self.scene)["bladder"][0])
    begin(self, event)

Ramp.onAnimateBeginEvent = record
"""


def test_an_exported_scene_runs_in_runsofa(phantom, tmp_path):
    if not (run_sofa := shutil.which("runSofa")):
        pytest.skip("runSofa is not on the PATH")
    scene, _ = write_scene(tmp_path, phantom, PRESSED)
    with scene.open("a") as file:  # records what runSofa computes
        file.write(RECORDER)
    command = [run_sofa, "-l", "SofaPython3", "-g", "batch", "-n", "40", scene]
    environment = {**os.environ, "HOME": str(tmp_path)}
    run = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, env=environment)
    assert run.returncode == 0, run.stdout + run.stderr
    # runSofa tries plugins of its own at the start, which a partial installation lacks.
    errors = [line for line in (run.stdout + run.stderr).splitlines() if "[ERROR]" in line]
    assert [line for line in errors if "[PluginManager]" not in line] == []
    expected = run_engine("sofa", phantom, PRESSED).nodes[phantom.node_organ == 0]
    assert np.abs(np.load(f"{scene}.npy") - expected).max() < 0.5


def test_doctor_runs_every_engine(cli):
    run = cli("doctor", "--json", env={"PHANTOMFIT_ENGINES": str(EXAMPLES)})
    states = {name: engine["state"] for name, engine in json.loads(run.stdout)["engines"].items()}
    assert states == dict.fromkeys(["builtin", "sofa", "swelling", "volumes"], "working")

import json

import pytest

from phantomfit_phantom.exports.names import ALL_KINDS, file_name, kinds_for
from phantomfit_phantom.model.parameters import ALL_PARAMETERS


def test_simulate_scores_and_draws(command, case_file, tmp_path):
    done = command(
        "simulate", case_file, "--set", "bladder_filling=200", "--json", "--out", tmp_path
    )
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert report["status"] == "completed"
    assert report["tets"] >= 1200
    assert report["parameters"]["bladder_filling"] == 200
    for organ, before in report["initial_dice"].items():
        assert report["dice"][organ] > before + 0.1
    assert json.loads((tmp_path / "simulation.json").read_text(encoding="utf-8")) == report
    assert report["metrics"]["bladder"]["dice"] == pytest.approx(report["dice"]["bladder"])
    assert (tmp_path / "field.nii.gz").is_file()
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


def test_an_absurd_load_is_a_result_and_no_error(command, case_file):
    absurd = ["--set", "vagina_elasticity=0.001", "--set", "force_lr=1"]
    done = command("simulate", case_file, *absurd, "--json")
    report = json.loads(done.stdout)
    assert (done.returncode, report["status"], report["dice"]) == (0, "infeasible", None)
    assert report["reason"]


@pytest.mark.parametrize(
    ("assignment", "cause"),
    [("padding_1=41", "0 to 40"), ("pading_1=4", "padding_1?"), ("padding_1", "NAME=NUMBER")],
)
def test_a_bad_parameter_gets_one_line(command, case_file, assignment, cause):
    done = command("simulate", case_file, "--set", assignment)
    assert done.returncode == 2
    assert cause in done.stderr
    assert len(done.stderr.splitlines()) == 1


def test_check_and_simulate_give_the_part_and_every_organ(command, gappy_file, tmp_path):
    organs = ["bladder", "vagina_uterus", "sigmoid", "bowel"]
    checked = json.loads(command("case", "check", gappy_file, "--json").stdout)
    assert (list(checked["organs"]), checked["part"]) == (organs, "hr-ctv")

    (tmp_path / file_name("rectum")).write_text("of an earlier run")
    said = command("simulate", gappy_file, "--set", "bladder_filling=120", "--out", tmp_path).stdout
    assert "The phantom has an HR-CTV, to judge by its shape" in said
    titles = [line.split()[0] for line in said.splitlines() if " Dice " in line]
    assert titles == ["Bladder", "HR-CTV", "Sigmoid", "Bowel"]
    written = [kind for kind in ALL_KINDS if (tmp_path / file_name(kind)).exists()]
    assert written == kinds_for(organs)
    listed = command("simulate", "--help").stdout
    assert all(parameter.name in listed for parameter in ALL_PARAMETERS)

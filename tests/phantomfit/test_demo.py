import json

import pytest

from phantomfit_anatomy.case import ORGANS
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.synthetic import write_synthetic_case

BRIEFLY = ("--workers", 1, "--no-refine", "--json")


def demo(cli, out, budget):
    """The run, and the organs of the example that it leaves."""
    run = cli("demo", "--out", out, "--budget", budget, *BRIEFLY)
    assert run.returncode == 0, run.stderr
    return run, read_case(out / "synthetic-case" / "case.toml").organs


def test_the_demo_is_a_clinical_case_and_resumes(cli, tmp_path):
    first, organs = demo(cli, tmp_path, 1)
    assert organs == (*ORGANS, "rectum", "sigmoid")
    assert json.loads(first.stdout)["refined"] is None
    again, same = demo(cli, tmp_path, 2)
    assert "after 1 of 2 trials" in again.stderr
    assert same == organs
    assert "best Dice so far: bladder 0." in again.stderr

    words = ("demo", "--out", tmp_path, "--no-refine")
    brief, full = (cli(*words, *more).stdout for more in ([], ["--verbose"]))
    assert brief.startswith("Verdict on trial")
    assert "HR-CTV" in brief
    assert "uterus" not in brief
    assert ("bladder_filling" in brief, "bladder_filling" in full) == (False, True)


@pytest.mark.long
def test_the_demo_resumes_a_study_of_the_whole_organ(cli, tmp_path):
    case, out = write_synthetic_case(tmp_path / "case"), tmp_path / "out"
    assert cli("fit", case, "--out", out, "--budget", 1, *BRIEFLY).returncode == 0
    run, organs = demo(cli, out, 2)
    assert "after 1 of 2 trials" in run.stderr
    assert organs == ORGANS

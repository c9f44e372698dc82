"""Bad input to `fit` gets one line and status 2, before any simulation."""

import shutil
import sys

import pytest

from phantomfit.cli import main
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.synthetic import write_synthetic_case
from phantomfit_operations.fits.folder import study_in_folder
from phantomfit_phantom.model.parameters import complete_parameters
from phantomfit_studies.life_cycle.control import queue_points
from phantomfit_studies.life_cycle.proposer import Proposer
from phantomfit_worker.local import LocalRunner


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return write_synthetic_case(tmp_path_factory.mktemp("pelvis"), tets=1500)


@pytest.fixture(scope="module")
def started(case, tmp_path_factory):
    """A folder whose study has ten trials queued."""
    out = tmp_path_factory.mktemp("started")
    with study_in_folder(out, read_case(case), {"seed": 1}, {}, LocalRunner()) as (database, study):
        Proposer(database, study.id).propose()
    return out


@pytest.fixture
def refusal(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["phantomfit", "fit", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        assert (stop.value.code, out, err.count("\n")) == (2, "", 1), err
        return err

    return run


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--budget 0", "budget"),
        ("--seed -1", "seed"),
        pytest.param("--name " + "x" * 201, "name", id="long name"),
        ("--workers 0", "--workers"),
        ("--algorithm magic", "unknown algorithm"),
        ("--option depth=3", "no option 'depth'"),
        ("--engine abaqus", "'abaqus' cannot run here"),
        ("--fix padding_1=41", "padding_1 = 41 is outside its range, 0 to 40 mm"),
        ("--fix padding_1=nan", "padding_1"),
        ("--fix padding_1=wide", "not a number"),
        ("--fix padding_1", "NAME=VALUE"),
        ("--narrow force_lr=-2:0", "force_lr = -2 is outside"),
        ("--narrow force_lr=0.5", "LOW:HIGH"),
    ],
)
def test_a_bad_flag_leaves_no_folder(refusal, case, tmp_path, flags, cause):
    assert cause in refusal(case, "--out", tmp_path / "out", *flags.split())
    assert not (tmp_path / "out").exists()


def test_a_missing_case_file_is_named(refusal, tmp_path):
    assert "absent.toml" in refusal(tmp_path / "absent.toml", "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_an_output_folder_that_is_a_file_is_named(refusal, case):
    assert "it is a file" in refusal(case, "--out", case)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--name other", "name vagina-uterus"),
        ("--seed 2", "seed 1, not 2"),
        ("--algorithm other", "algorithm idw-saea, not other"),
        ("--engine sofa", "engine builtin, not sofa"),
        ("--fix padding_1=3", "other ranges"),
        ("--budget 9", "already holds 10 trials"),
    ],
)
def test_a_study_cannot_be_changed_midway(refusal, case, started, flags, cause):
    assert cause in refusal(case, "--out", started, *flags.split())


def test_a_second_fit_in_a_busy_folder_is_refused(refusal, case, started):
    with study_in_folder(started, read_case(case), {}, {}, LocalRunner()):
        assert "in use by another fit" in refusal(case, "--out", started)


def test_a_different_case_in_the_folder_is_refused(refusal, started, tmp_path):
    other = write_synthetic_case(tmp_path, tets=1600)
    assert "a different case" in refusal(other, "--out", started)


def test_the_same_command_is_not_refused_after_other_trials_were_added(case, started, tmp_path):
    out = shutil.copytree(started, tmp_path / "out")
    arguments = out, read_case(case), {"budget": 10}, {}, LocalRunner()
    with study_in_folder(*arguments) as (database, study):
        queue_points(database, study.id, [complete_parameters({})], extend=True)
    with study_in_folder(*arguments) as (_, study):
        assert study.budget == 11

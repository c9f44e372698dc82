"""Refinement and the verdict in an output folder, on a coarse clinical case."""

import json
import shutil
from contextlib import closing

import numpy as np
import pytest
import SimpleITK as sitk
from typer.testing import CliRunner

from phantomfit.cli import build_app
from phantomfit_anatomy.synthetic import write_clinical_case
from phantomfit_common.errors import InputError
from phantomfit_phantom.exports.names import file_name, kinds_for
from phantomfit_studies.analyses.refinements import list_refinements
from phantomfit_studies.life_cycle import control
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.settings import folder_url
from phantomfit_studies.storage.schema import open_database
from tests.studies.driving import claim, propose, report
from tests.studies.fits import TETS, scored

ORGANS = ["bladder", "vagina_uterus", "rectum", "sigmoid"]


def run(*arguments, status=0):
    """In this process, which has its imports already."""
    result = CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return json.loads(result.stdout) if "--json" in arguments else result.output


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return write_clinical_case(tmp_path_factory.mktemp("pelvis"), tets=TETS)


@pytest.fixture(scope="module")
def fitted(case, tmp_path_factory):
    out = tmp_path_factory.mktemp("fit")
    return out, run("fit", case, "--budget", 2, "--workers", 1, "--out", out, "--json")


@pytest.fixture
def folder(fitted, tmp_path):
    return shutil.copytree(fitted[0], tmp_path / "fit")


def add_better_trial(folder, refinement=None):
    """Trial 2 gets the best scores, and its refinement this outcome if there is one."""
    with closing(open_database(folder_url(folder))) as database:
        propose(database, control.extend_study(database, 1, 3))
        report(database, claim(database), scored(0.99))
        if refinement:
            report(database, claim(database), refinement)


def test_fit_refines_its_best_trial_and_gives_a_verdict(fitted):
    out, summary = fitted
    refined, number = summary["refined"], summary["best_trial"]
    assert (refined["trial"], refined["state"], summary["evaluations"]) == (number, "completed", 2)
    assert list(refined["dice"]) == ORGANS
    (best,) = (it for it in summary["front"] if it["trial"] == number)
    assert list(best["dice"] | best["other_dice"]) == ORGANS
    assert sum(refined["dice"].values()) > sum((best["dice"] | best["other_dice"]).values())
    for organ, dice in refined["dice"].items():
        assert refined["metrics"][organ]["dice"] == pytest.approx(dice)
    assert {it.name for it in (out / "refined").iterdir()} > set(map(file_name, kinds_for(ORGANS)))
    masks = sitk.GetArrayFromImage(sitk.ReadImage(out / "refined/masks.nii.gz"))
    assert np.unique(masks).tolist() == [0, 1, 2, 3, 4]
    assert (summary["verdict"]["trial"], summary["verdict"]["refined"]) == (number, True)
    assert summary["part"] in ("hr-ctv", "cervix")


def test_export_and_compare_take_the_refinement(fitted, folder):
    exported = run("export", folder, "--refined", "--kind", "metrics", "--json")
    assert exported["metrics"] == fitted[1]["refined"]["metrics"]
    field = folder / "refined/field.nii.gz"
    own, other = (run("compare", field, folder, *it, "--json") for it in (["--refined"], []))
    assert own["organs"]["bladder"]["mean_mm"] < 0.1 < other["organs"]["bladder"]["mean_mm"]
    with pytest.raises(InputError, match=r"not been refined: run `phantomfit refine .* --trial"):
        run("export", folder, "--refined", "--trial", 1 - fitted[1]["best_trial"])


def test_a_trial_is_refined_on_request_and_once(fitted, folder):
    other, field = 1 - fitted[1]["best_trial"], folder / "refined/field.nii.gz"
    written = field.stat().st_mtime_ns
    refined = run("refine", folder, "--trial", other, "--json")["refined"]
    assert (refined["trial"], refined["out"]) == (other, str(folder / f"trial-{other}/refined"))
    assert "earlier result" in run("refine", folder)
    assert field.stat().st_mtime_ns == written
    with closing(open_database(folder_url(folder))) as database:
        assert [it.attempts for it in list_refinements(database, 1)] == [1, 1]
    for arguments, cause in (((folder, "--trial", 9), "no trial 9"), ((field,), "holds no study")):
        with pytest.raises(InputError, match=cause):
            run("refine", *arguments)


def test_a_new_best_trial_leaves_no_stale_exports(case, folder):
    add_better_trial(folder)
    (folder / "refined/notes.txt").write_text("mine")
    summary = run("fit", case, "--out", folder, "--no-refine", "--json")
    assert (summary["best_trial"], summary["refined"], summary["verdict"]["trial"]) == (2, None, 2)
    assert [it.name for it in (folder / "refined").iterdir()] == ["notes.txt"]


def test_an_infeasible_refinement_and_a_poor_verdict_do_not_lose_the_fit(case, folder):
    add_better_trial(folder, Outcome("infeasible", reason="elements inverted"))
    printed = run("fit", case, "--out", folder, "--verbose")
    assert "The refinement of trial 2 is infeasible: elements inverted" in printed
    assert "Verdict on trial 2: poor" in printed
    assert "phantom.part overrules that" in " ".join(printed.split())
    assert not (folder / "refined").exists()
    assert run("refine", folder, "--json", status=1)["refined"]["dice"] is None
    with pytest.raises(InputError, match="refinement is infeasible: elements inverted"):
        run("export", folder, "--refined")

"""Follows each recipe of CONTRIBUTING.md in a copy of the packages."""

import json
import os
import shutil
import subprocess
import sys
import tomllib

import numpy as np
import pytest
import SimpleITK as sitk

from phantomfit_anatomy.synthetic import write_clinical_case
from tests.docs.pages import inline_code, python_blocks
from tests.services import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
PACKAGES = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]


@pytest.fixture(scope="module")
def changed(tmp_path_factory):
    """Runs the command of a copy that has all the additions, and returns its JSON."""
    copy = tmp_path_factory.mktemp("copy")
    for package in PACKAGES:
        shutil.copytree(ROOT / package, copy / package)
    *modules, organ = python_blocks("CONTRIBUTING.md")
    for module in modules:
        (copy / module.splitlines()[0].removeprefix("# ")).write_text(module, "utf-8")
    inline = inline_code(ROOT / "CONTRIBUTING.md")
    row = next(it for it in inline if it.startswith("Format("))
    for path, opening, addition in (
        ("phantom/phantomfit_phantom/model/__init__.py", "OWN_ENGINES = (", '"my_engine", '),
        ("anatomy/phantomfit_anatomy/readers/formats.py", "FORMATS = [", row),
        ("anatomy/phantomfit_anatomy/organs.py", "_ROWS = (", ""),
        ("phantomfit/cli/__init__.py", "from phantomfit.cli.commands import (", "my_volumes,"),
        ("phantomfit/cli/__init__.py", '"Prepare": [', "my_volumes.volumes, "),
    ):
        text = (copy / path).read_text(encoding="utf-8")
        assert path in inline
        assert opening in text
        (copy / path).write_text(text.replace(opening, opening + addition), "utf-8")
    organs = copy / "anatomy/phantomfit_anatomy/organs.py"
    head, end, tail = organs.read_text(encoding="utf-8").partition(")  # fmt: skip\nORGAN_TABLE")
    organs.write_text(f"{head}{organ},{end}{tail}", "utf-8")
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(str((copy / it).parent) for it in PACKAGES)}

    def run(*words, status=0):
        command = [sys.executable, "-m", "phantomfit", *map(str, words), "--json"]
        done = subprocess.run(command, cwd=copy, env=env, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done.stderr if status else json.loads(done.stdout)

    return run


def test_a_fit_uses_the_new_algorithm_engine_format_and_organ(changed, tmp_path):
    case = write_clinical_case(tmp_path, tets=400)
    points = np.loadtxt(tmp_path / "applicator.csv", delimiter=",", skiprows=1)
    np.savetxt(tmp_path / "tandem.pts", points)
    # The sigmoid stands in for the new organ.
    text = case.read_text(encoding="utf-8").replace("applicator.csv", "tandem.pts")
    case.write_text(text.replace("sigmoid =", "urethra ="))
    search = ("--algorithm", "my-search", "--option", "step=0.01", "--engine", "my_engine")
    out = tmp_path / "out"
    fit = changed("fit", case, *search, "--budget", 3, "--workers", 1, "--out", out)
    assert fit["refined"]["dice"]["urethra"] > fit["initial_dice"]["urethra"]
    labels = sitk.GetArrayFromImage(sitk.ReadImage(out / "refined/masks.nii.gz"))
    assert set(np.unique(labels)) == {0, 1, 2, 3, 6}


def test_the_new_operation_has_a_command_that_names_its_flag(changed, tmp_path):
    labels = write_clinical_case(tmp_path, tets=400).with_name("source.nii.gz")
    found = changed("volumes", labels, "--least-cc", 1)
    assert set(found["cc"]) == {"1", "2", "3", "4"}
    assert found["provenance"]["settings"] == {"least_cc": 1}
    assert "--least-cc must not be negative" in changed(
        "volumes", labels, "--least-cc=-1", status=2
    )

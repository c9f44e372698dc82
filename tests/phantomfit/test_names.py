"""What a study is called. Files and folders often bear the patient's name."""

import json
import re
import sqlite3
from contextlib import closing

from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.synthetic import write_clinical_case, write_synthetic_case
from phantomfit_operations.fits.folder import study_in_folder
from phantomfit_worker.local import LocalRunner

BRIEFLY = ("--workers", 1, "--no-refine", "--json")


def stored_names(folder):
    with closing(sqlite3.connect(folder / "phantomfit.db")) as db:
        return [
            name for (name,) in db.execute("SELECT name FROM studies UNION SELECT name FROM cases")
        ]


def test_the_default_name_says_what_was_drawn(tmp_path):
    case = read_case(write_clinical_case(tmp_path / "case"))
    with study_in_folder(tmp_path / "out", case, {}, {}, LocalRunner()) as (_, study):
        assert re.fullmatch(r"(cervix|HR-CTV) \d+ cc, bladder, rectum, sigmoid", study.name)


def test_the_folder_of_a_case_names_the_output_but_is_not_stored(cli, tmp_path):
    case = write_synthetic_case(tmp_path / "Roe Jane", tets=600)
    run = cli("fit", case, "--budget", 1, *BRIEFLY, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    out = tmp_path / "phantomfit-Roe Jane"
    assert stored_names(out)[0].startswith("vagina-uterus ")
    assert [path.name for path in out.iterdir() if b"Roe Jane" in path.read_bytes()] == []


def test_a_given_name_is_kept_when_the_study_resumes_without_it(cli, tmp_path):
    command = "fit", write_synthetic_case(tmp_path, tets=600), "--out", tmp_path / "out", *BRIEFLY
    name = "Fraction 2, [b]$x^$ <i>"
    assert cli(*command, "--budget", 1, "--name", name).returncode == 0
    again = cli(*command, "--budget", 2)
    assert json.loads(again.stdout)["evaluations"] == 2
    assert f"Resuming {name} after 1" in again.stderr
    assert stored_names(tmp_path / "out") == [name]

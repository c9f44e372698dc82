"""The example script and its notebook, on the tutorial's files."""

import json
import runpy
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import nbformat
import pytest
import SimpleITK as sitk

from tests.docs.notebooks import NOTEBOOK, SCRIPT, executed, notebook_of_script
from tests.services import ROOT

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    subprocess.run(
        [sys.executable, ROOT / "examples/tutorial/make_files.py"], cwd=folder, check=True
    )
    return folder


def test_the_script_is_silent_in_a_thread_and_agrees_with_the_commands(
    folder, cli, monkeypatch, capfd
):
    def command(*arguments):
        done = cli(*arguments, "--json", cwd=folder)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    monkeypatch.chdir(folder)
    capfd.readouterr()
    with ThreadPoolExecutor(1) as thread:
        found = thread.submit(runpy.run_path, str(SCRIPT)).result()
    assert capfd.readouterr() == ("", "")

    refined = command("refine", "results")
    assert found["fit"].dice == refined["refined"]["dice"]
    assert found["fit"].verdict == refined["verdict"]
    sitk.WriteTransform(found["registration"], "centred.tfm")
    organs = command("compare", "centred.tfm", "results", "--refined")["organs"]
    assert found["comparison"].to_dict()["organs"] == {
        o: pytest.approx(it) for o, it in organs.items()
    }
    structures = command("dose", "after/RP.dcm", "--structures", "after/RS.dcm")["structures"]
    assert json.loads(found["dose"].to_json())["structures"] == structures


def test_the_notebook_is_the_script_and_draws_its_results(folder):
    stored = nbformat.read(NOTEBOOK, 4)
    assert [it.source for it in stored.cells] == [it.source for it in notebook_of_script().cells]
    for notebook in (stored, executed(notebook_of_script(), folder)):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
        assert {output.output_type for output in outputs} == {"execute_result"}
        pages = [output.data.get("text/html", "") for output in outputs]
        assert sum("<table>" in page and "data:image/png" in page for page in pages) == 3

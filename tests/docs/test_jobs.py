"""Follows the worked examples of a course, a plan, a cohort and the service."""

import csv
import json
import signal
import subprocess
import sys

import pytest

from tests.api.serving import signed_in
from tests.docs.pages import lines_not_printed, shell_lines, worked_example
from tests.services import ROOT, Background

pytestmark = pytest.mark.long

CHEAP = {
    "course": ["--budget", "1"],
    "cohort": ["--budget", "1", "--tets", "1500"],
    "study": ["--set", "tets=1500"],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("work")


@pytest.fixture
def follow(folder, cli):
    """Runs a page's commands, and checks that they print what the page shows."""

    def run(page, printed="", env=None):
        example = worked_example(f"docs/how-to/{page}.md")
        for program, *words in shell_lines("".join(it for kind, it in example if kind == "sh")):
            if program == "python":
                script = words[0].replace("..", str(ROOT), 1)
                subprocess.run([sys.executable, script], cwd=folder, check=True)
            elif program == "phantomfit" and words != ["serve"]:
                done = cli(*words, *CHEAP.get(words[0], ()), cwd=folder, env=env)
                assert done.returncode == 0, done.stderr
                printed += done.stdout
        assert lines_not_printed(example, printed) == []

    return run


def test_a_line_that_is_no_longer_printed_would_be_noticed():
    example = [("text", "Rectum  D2cc 58.9\nSigmoid D2cc 63.3")]
    assert lines_not_printed(example, "Rectum D2cc 60.1 and more") == ["Sigmoid D2cc 63.3"]


def test_the_course_shows_what_its_page_says_of_the_sigmoid(follow, folder, cli):
    follow("course")
    again = cli("course", "demo/course.toml", "--json", cwd=folder)
    assert "Fitting" not in again.stderr
    totals = json.loads(again.stdout)["totals"]
    row = next(it for it in totals["rows"] if it[:2] == ["Sigmoid", "D2cc"])
    gy = dict(zip(totals["header"], row, strict=True))
    assert float(gy["Accumulated"]) - float(gy["Uniform beam"]) == pytest.approx(7, abs=1.5)
    assert float(gy["Added"]) - float(gy["Accumulated"]) == pytest.approx(7, abs=1.5)


def test_the_last_fraction_is_planned_anew(follow, folder):
    follow("plan")
    assert (folder / "plans/plans/front-08.dcm").is_file()


def test_the_cohort_has_the_columns_that_its_page_names(follow, folder):
    follow("cohort")
    with (folder / "cohort/cohort.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 3
    for row in rows:
        low, gy, high = (float(row[f"hr_ctv_D90_{it}_gy"]) for it in ("low", "accumulated", "high"))
        assert low < gy < high


def test_the_service_sums_a_course(follow, folder):
    server = Background(("serve", "--port", 0), {}, folder / "log")
    try:
        url, token = signed_in(server)
        follow("service", server.log, {"PHANTOMFIT_URL": url, "PHANTOMFIT_TOKEN": token})
    finally:
        server.end(signal.SIGTERM)
    assert (folder / "anna/eqd2.dcm").is_file()

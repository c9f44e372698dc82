import csv
import os
import signal
import subprocess
import sys
import time

import pytest

import phantomfit
from phantomfit_operations.courses import synthetic
from tests.operations.courses.making import LAST, edited, linked, planned, scan

pytestmark = pytest.mark.long


def test_a_cohort_goes_past_a_failure_and_resumes_after_a_kill(tmp_path):
    exports, killed = tmp_path / "exports", tmp_path / "killed"
    synthetic.write_implant(written := scan(tmp_path, LAST))
    for fractions, name in enumerate(["Adams", "Baker", "Clark", "Davis", "Evans"], 1):
        edited(linked(written.folder, exports / name) / "RP.dcm", planned(fractions))
    (exports / "Baker" / "RS.dcm").unlink()

    whole = phantomfit.cohort(exports, out=tmp_path / "whole")
    assert whole.failed == ["P002"]
    table = (tmp_path / "whole" / "cohort.csv").read_text(encoding="utf-8")
    assert len({tuple(row[1:]) for row in csv.reader(table.splitlines())}) == 6
    assert "Adams" in (tmp_path / "whole" / "key.csv").read_text(encoding="utf-8")
    page = (tmp_path / "whole" / "cohort.html").read_text(encoding="utf-8")
    assert not any(name in table + page for name in ("Adams", "Baker"))

    words = [sys.executable, "-m", "phantomfit", "cohort", exports, "--out", killed]
    process, deadline = subprocess.Popen(words), time.monotonic() + 300
    while not (killed / "patients" / "P003" / "course.toml").exists():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.05)
    process.kill()
    assert process.wait() == (1 if os.name == "nt" else -signal.SIGKILL)
    first = (killed / "patients" / "P001" / "course.html").stat().st_mtime_ns
    phantomfit.cohort(exports, out=killed)
    assert (killed / "cohort.csv").read_text(encoding="utf-8") == table
    assert (killed / "patients" / "P001" / "course.html").stat().st_mtime_ns == first

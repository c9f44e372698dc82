import io
import subprocess
import sys

import pytest

from phantomfit.cli import main
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.synthetic import write_clinical_case, write_synthetic_case


@pytest.fixture(scope="session")
def case_file(tmp_path_factory):
    """A cheap synthetic case. Tests must not change its folder."""
    return write_synthetic_case(tmp_path_factory.mktemp("case"), tets=1200)


@pytest.fixture(scope="session")
def case(case_file):
    return read_case(case_file)


@pytest.fixture(scope="session")
def clinical_file(tmp_path_factory):
    """A cheap case of an HR-CTV with every optional organ. Tests must not change its folder."""
    return write_clinical_case(tmp_path_factory.mktemp("clinical"), tets=800, bowel=True)


@pytest.fixture(scope="session")
def clinical(clinical_file):
    return read_case(clinical_file)


@pytest.fixture
def command(monkeypatch, capfd, tmp_path):
    """Runs the command in this process and in `tmp_path`, which saves seconds of imports."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, answers=""):
        monkeypatch.setattr(sys, "argv", ["phantomfit", *map(str, arguments)])
        monkeypatch.setattr(sys, "stdin", io.StringIO(answers))
        with pytest.raises(SystemExit) as ended:
            main()
        return subprocess.CompletedProcess(arguments, ended.value.code, *capfd.readouterr())

    return run

import io
import subprocess
import sys

import pytest

from phantomfit.cli import main
from tests.anatomy.fixtures import case, case_file, clinical, clinical_file, gappy_file  # noqa: F401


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

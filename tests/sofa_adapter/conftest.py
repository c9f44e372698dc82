import json
import sys
import textwrap

import pytest

from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.synthetic import write_synthetic_case
from phantomfit_phantom.preparation.prepare import prepare
from phantomfit_sofa_adapter.configuration import sofa_python


@pytest.fixture(scope="session")
def case_file(tmp_path_factory):
    return write_synthetic_case(tmp_path_factory.mktemp("pelvis"), tets=1200)


@pytest.fixture(scope="session")
def phantom(case_file):
    return prepare(read_case(case_file))


@pytest.fixture(scope="session")
def sofa():
    if sofa_python() is None:
        pytest.skip("SOFA is absent: set PHANTOMFIT_SOFA_PYTHON")


@pytest.fixture
def register(tmp_path, monkeypatch):
    """Registers Python source as the engine `lab`, of the given kind."""

    def write(kind, source, **keys):
        (tmp_path / "lab.py").write_text(textwrap.dedent(source))
        keys[kind] = "lab.py" if kind == "scene" else [sys.executable, "./lab.py"]
        lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
        (tmp_path / "engines.toml").write_text("\n".join(["[lab]", *lines]))
        monkeypatch.setenv("PHANTOMFIT_ENGINES", str(tmp_path / "engines.toml"))

    return write

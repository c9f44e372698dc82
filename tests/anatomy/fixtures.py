"""Synthetic cases. Import those that you need into a conftest.py."""

import shutil

import pytest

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


@pytest.fixture(scope="session")
def gappy_file(clinical_file, tmp_path_factory):
    """Without the rectum, so that an organ's label is not its place in the list."""
    folder = shutil.copytree(clinical_file.parent, tmp_path_factory.mktemp("gappy") / "case")
    (folder / "case.toml").write_text(
        clinical_file.read_text(encoding="utf-8").replace("rectum = 3\n", "")
    )
    return folder / "case.toml"

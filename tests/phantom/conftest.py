from dataclasses import replace

import pytest

from phantomfit_anatomy.case.file import read_case
from phantomfit_phantom.preparation.prepare import prepare


@pytest.fixture(scope="session")
def real_case(shared):
    return read_case(shared / "cases" / "visible-female" / "case.toml")


@pytest.fixture(scope="session")
def real_phantom(real_case):
    return prepare(real_case)


@pytest.fixture(scope="session")
def coarse_case(real_case):
    return replace(real_case, tets=2500)

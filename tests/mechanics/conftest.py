from dataclasses import replace

import pytest

from phantom.case_file import read_case
from phantom.prepare import prepare


@pytest.fixture(scope="session")
def real_case(shared):
    return read_case(shared / "cases" / "visible-female" / "case.toml")


@pytest.fixture(scope="session")
def real_phantom(real_case):
    return prepare(real_case)


@pytest.fixture(scope="session")
def coarse_case(real_case):
    return replace(real_case, tets=2500)

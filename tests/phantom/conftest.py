from dataclasses import replace

import pytest

from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.synthetic import write_synthetic_case
from phantomfit_phantom.preparation.prepare import prepare


@pytest.fixture(scope="session")
def whole_case(tmp_path_factory):
    """It asks for the second model, whose organs the thesis's parameters alone can place."""
    return replace(read_case(write_synthetic_case(tmp_path_factory.mktemp("whole"))), model=2)


@pytest.fixture(scope="session")
def whole_phantom(whole_case):
    return prepare(whole_case)


@pytest.fixture(scope="session")
def coarse_case(whole_case):
    return replace(whole_case, tets=2500)

from contextlib import closing

import pytest

from phantomfit_studies.settings import folder_url
from phantomfit_studies.storage.schema import open_database
from tests.api.serving import api_client
from tests.fixtures import background, database, database_url, postgres, redis  # noqa: F401


@pytest.fixture
def embedded(tmp_path):
    """For tests that do not depend on the kind of database."""
    with closing(open_database(folder_url(tmp_path / "data"))) as opened:
        yield opened


@pytest.fixture
def api(embedded):
    with api_client(embedded) as client:
        yield client

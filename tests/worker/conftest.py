import pytest

from tests.fixtures import background, database, database_url, postgres, redis  # noqa: F401
from tests.worker.cluster import Cluster


@pytest.fixture
def cluster(postgres, redis, background):  # noqa: F811
    cluster = Cluster(postgres.new_database(), redis.url, background)
    yield cluster
    cluster.database.close()

import pytest

from tests.fixtures import (  # noqa: F401
    background,
    database,
    database_url,
    may_mount,
    postgres,
    redis,
    small_disk,
)
from tests.worker.cluster import Cluster


@pytest.fixture
def cluster(postgres, redis, background, tmp_path):  # noqa: F811
    cluster = Cluster(postgres.new_database(), redis.url, background, tmp_path / "spool")
    yield cluster
    cluster.database.close()


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """Registers a shell script as the engine `lab`."""

    def register(script):
        (tmp_path / "lab.sh").write_text(script)
        (tmp_path / "engines.toml").write_text('[lab]\ncommand = ["sh", "./lab.sh"]\n')
        monkeypatch.setenv("PHANTOMFIT_ENGINES", str(tmp_path / "engines.toml"))

    return register

"""Fixtures for real servers. Import those that you need into a conftest.py."""

import os
import shutil
from contextlib import closing

import pytest

from phantomfit_studies.settings import folder_url
from phantomfit_studies.storage import schema
from phantomfit_studies.storage.database import Database
from tests.services import Background, Postgres, Redis, postgres_folder


def require(found, packages):
    """Skips where an outside program is absent, except in CI, which must run every such test."""
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"install Debian's {packages}")


@pytest.fixture(scope="session")
def postgres():
    """A test that stops it must start it again."""
    require(postgres_folder(), "postgresql")
    with Postgres() as server:
        yield server


@pytest.fixture
def redis():
    require(shutil.which("redis-server"), "redis-server")
    with Redis() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request, tmp_path):
    """An empty database of each kind."""
    if request.param == "sqlite":
        return folder_url(tmp_path)
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def database(database_url):
    with closing(Database(database_url)) as database:
        schema.upgrade(database)
        yield database


@pytest.fixture
def background(tmp_path):
    """Starts `phantomfit ARGUMENTS`, and kills it when the test ends. Logs show on failure."""
    started = []

    def start(*arguments, env=None):
        log = tmp_path / f"background-{len(started)}.log"
        started.append(Background(arguments, env or {}, log))
        return started[-1]

    yield start
    for command in started:
        command.end()
        print(f"--- {command.log_path.name}\n{command.log[-3000:]}")

"""Fixtures for real servers. Import those that you need into a conftest.py."""

import os
import shutil
import subprocess
from contextlib import closing

import pytest

from phantomfit_studies.settings import folder_url
from phantomfit_studies.storage import schema
from phantomfit_studies.storage.database import Database
from tests.services import Background, Postgres, Redis, postgres_folder, unprivileged_folder


def _lacking(advice):
    """Skips the test, except under `.ci/run`, which must run every one."""
    (pytest.fail if os.environ.get("REQUIRE_PROGRAMS") else pytest.skip)(advice)


def require(found, packages):
    if not found:
        _lacking(f"install Debian's {packages}")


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


@pytest.fixture(scope="session")
def may_mount():
    """For tests that need a file system, or a view of one, of their own."""
    allowed = shutil.which("unshare") and not subprocess.run(["unshare", "-m", "true"]).returncode
    if not allowed:
        _lacking("mounting needs root, on Linux")


class SmallDisk:
    def __init__(self, folder):
        self.folder = folder

    def fill(self):
        with pytest.raises(OSError, match="No space"):
            (self.folder / "ballast").write_bytes(bytes(shutil.disk_usage(self.folder).total + 1))

    def free(self):
        (self.folder / "ballast").unlink()


@pytest.fixture
def small_disk(may_mount):
    """A real file system that a test can fill. PostgreSQL's user owns it."""
    folder, _ = unprivileged_folder("disk")
    options = f"size=32m,mode=700,uid={folder.stat().st_uid}"
    subprocess.run(["mount", "-t", "tmpfs", "-o", options, "none", folder], check=True)
    yield SmallDisk(folder)
    subprocess.run(["umount", "--lazy", folder], check=True)
    folder.rmdir()


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request, tmp_path):
    """An empty database of each kind."""
    if request.param == "sqlite":
        return folder_url(tmp_path)
    return request.getfixturevalue("postgres").new_schema()


@pytest.fixture
def database(database_url):
    with closing(Database(database_url)) as database:
        schema.upgrade(database)
        yield database


@pytest.fixture
def background(tmp_path):
    """Starts `phantomfit ARGUMENTS`, and kills it when the test ends. Logs show on failure."""
    started = []

    def start(*arguments, env=None, through=()):
        log = tmp_path / f"background-{len(started)}.log"
        started.append(Background(arguments, env or {}, log, through))
        return started[-1]

    yield start
    for command in started:
        command.end()
        print(f"--- {command.log_path.name}\n{command.log[-3000:]}")

"""Real PostgreSQL and Redis servers on loopback, and `phantomfit` commands in the background.

The fixtures that start them are in `tests.fixtures`; benchmarks use these classes directly.
"""

import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parent.parent
PATIENCE_SECONDS = int(os.environ.get("TEST_PATIENCE_SECONDS", "180"))


def wait_for(condition, what="the condition", seconds=PATIENCE_SECONDS, pause=0.1):
    """Returns the first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def alive(processes):
    """Those of the psutil processes that still run."""

    def runs(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        return False

    return list(filter(runs, processes))


def postgres_folder():
    """Of the server's programs, which Debian keeps off the PATH. None if it is not installed."""
    if os.name == "nt":  # The tests control it by signals.
        return None
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=""
    )
    return Path(found).resolve().parent if found else None


def memory_folder():
    """Where files cost no waiting for a disk, if this machine has room there."""
    roomy = os.access("/dev/shm", os.W_OK) and shutil.disk_usage("/dev/shm").free > 4 * 2**30
    return "/dev/shm" if roomy else None


def unprivileged_folder(name, within=None):
    """A new folder, and the options that start a program there. These refuse to run as root."""
    folder = Path(tempfile.mkdtemp(prefix=f"phantomfit-{name}-", dir=within))
    if os.geteuid() != 0:
        return folder, {"cwd": folder}
    shutil.chown(folder, "nobody")
    return folder, {"cwd": folder, "user": "nobody", "extra_groups": []}


class Server:
    """Runs for the length of a `with` block."""

    folder = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        if self.folder:
            shutil.rmtree(self.folder)

    def stop(self):
        self.process.kill()
        self.process.wait()


class Postgres(Server):
    """Tests kill the server but never the machine, so only a `durable` one waits for the disk."""

    def __init__(self, durable=False):
        self.durable = durable
        self.folder, self._as = unprivileged_folder(
            "postgres", None if durable else memory_folder()
        )
        self.port = free_port()
        self.password = secrets.token_hex(12)
        self.process = None
        self.bin = postgres_folder()
        (self.folder / "password").write_text(self.password)
        options = "-D data -U postgres -A scram-sha-256 --pwfile=password -E UTF8 --no-locale -N"
        subprocess.run(
            [self.bin / "initdb", *options.split()], check=True, capture_output=True, **self._as
        )

    def url(self, name="postgres"):
        return f"postgresql://postgres:{self.password}@127.0.0.1:{self.port}/{name}"

    def start(self):
        options = f"-D data -h 127.0.0.1 -p {self.port} -c unix_socket_directories="
        options += f" -c fsync={self.durable}"
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(
                [self.bin / "postgres", *options.split()], stdout=log, stderr=log, **self._as
            )
        ready = [self.bin / "pg_isready", "-q", "-h", "127.0.0.1", "-p", str(self.port)]

        def answers():
            assert self.process.poll() is None, (self.folder / "log").read_text(encoding="utf-8")
            return subprocess.run(ready).returncode == 0

        wait_for(answers, "PostgreSQL")

    def stop(self):
        """An immediate shutdown: connections are cut, and the next start recovers from the log."""
        if self.process and self.process.poll() is None:
            self.process.send_signal(signal.SIGQUIT)
            self.process.wait()

    def new_database(self):
        """The URL of an empty database."""
        import psycopg

        name = f"test_{secrets.token_hex(4)}"
        with psycopg.connect(self.url(), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self.url(name)

    def new_schema(self):
        """Like `new_database`, where a test needs only tables of its own. It copies no files."""
        import psycopg

        name = f"test_{secrets.token_hex(4)}"
        with psycopg.connect(self.url(), autocommit=True) as connection:
            connection.execute(f"CREATE SCHEMA {name}")
        return f"{self.url()}?options=-csearch_path%3D{name}"

    def restart_as_standby(self):
        """As after a failover, until `promote`."""
        self.stop()
        (self.folder / "data/standby.signal").touch()
        self.start()

    def promote(self):
        promote = [self.bin / "pg_ctl", "promote", "--wait", "-D", "data"]
        subprocess.run(promote, check=True, capture_output=True, **self._as)


def pgbouncer_program():
    return shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")


class PgBouncer(Server):
    """In transaction mode, handing out its few connections in turn. `users` have passwords."""

    def __init__(self, postgres, users, pool=5):
        self.folder, self._as = unprivileged_folder("pgbouncer")
        self.port, self._users = free_port(), users
        (self.folder / "users").write_text("".join(f'"{k}" "{v}"\n' for k, v in users.items()))
        (self.folder / "ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={postgres.port}\n[pgbouncer]\n"
            f"listen_addr = 127.0.0.1\nlisten_port = {self.port}\nunix_socket_dir =\n"
            "auth_type = scram-sha-256\nauth_file = users\npool_mode = transaction\n"
            f"default_pool_size = {pool}\nserver_round_robin = 1\nserver_login_retry = 0\n"
        )

    def url(self, user, name):
        return f"postgresql://{user}:{self._users[user]}@127.0.0.1:{self.port}/{name}"

    def start(self):
        with (self.folder / "log").open("a") as log:
            command = [pgbouncer_program(), "ini"]
            self.process = subprocess.Popen(command, stdout=log, stderr=log, **self._as)
        wait_for_port(self)


def wait_for_port(server):
    def listens():
        assert server.process.poll() is None, f"{type(server).__name__} did not start"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", server.port)) == 0

    wait_for(listens, type(server).__name__, pause=0.02)


class Redis(Server):
    """Keeps nothing on disk, so `stop` loses all of its data. `options` are further flags."""

    def __init__(self, *options):
        self.options = options
        self.port = free_port()
        self.password = secrets.token_hex(12)
        self.url = f"redis://:{self.password}@127.0.0.1:{self.port}/0"
        self.process = None

    def client(self):
        import redis

        return redis.Redis.from_url(self.url)

    def start(self):
        import redis

        options = f"--bind 127.0.0.1 --port {self.port} --requirepass {self.password} --save"
        self.process = subprocess.Popen(
            ["redis-server", *options.split(), "", *map(str, self.options)],
            stdout=subprocess.DEVNULL,
            cwd=tempfile.gettempdir(),
        )

        def answers():
            assert self.process.poll() is None, "Redis did not start"
            with suppress(redis.ConnectionError), self.client() as client:
                return client.ping()

        wait_for(answers, "Redis")


class Background:
    """A `phantomfit` command that runs on, with its output in a file."""

    def __init__(self, arguments, env, log, through=()):
        """`through` is a command that ends by executing its arguments."""
        self.log_path = log
        with log.open("w") as output:
            self.process = subprocess.Popen(
                [*through, sys.executable, "-m", "phantomfit", *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                cwd=log.parent,
                env={**os.environ, "PYTHONPATH": str(ROOT), **env},
            )
        self.pid = self.process.pid

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def wait_for_log(self, text):
        def appeared():
            running = self.process.poll() is None
            found = text in self.log
            assert found or running, self.log
            return found

        wait_for(appeared, f"{text!r} in {self.log_path}")

    def descendants(self):
        return alive(psutil.Process(self.pid).children(recursive=True))

    def children(self, module):
        """The helper processes that run this module."""
        found = []
        for process in self.descendants():
            with suppress(psutil.NoSuchProcess):
                found += [process] if module in process.cmdline() else []
        return found

    def end(self, number=None):
        """Kills this process alone, or sends it the signal. Returns its exit status."""
        if number is None:
            self.process.kill()
        else:
            self.process.send_signal(number)
        return self.process.wait(120)

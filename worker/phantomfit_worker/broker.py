"""Configures Celery on Redis, and provides the coordinator's side of the queue."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from celery import Celery
from kombu import Connection
from kombu.exceptions import ChannelError, KombuError
from redis import RedisError
from redis.exceptions import NoPermissionError

from phantomfit_common.errors import InputError
from phantomfit_studies.errors import RefusedError, UnavailableError
from phantomfit_studies.settings import Settings

TASK = "phantomfit.run_trial"
SOCKET_SECONDS = 5
# Celery's own default is to accept any certificate.
_TLS = {"ssl_cert_reqs": "required", "ssl_check_hostname": "true"}
_REFUSAL = re.compile(
    "password|Authentication required|CERTIFICATE_VERIFY|DB index|no permissions|protected mode",
    re.IGNORECASE,
)

_QUEUE = "phantomfit.builtin"
_BINDING = f"_kombu.binding.{_QUEUE}"
SENDING = (f"LPUSH {_QUEUE} 0", f"LLEN {_QUEUE}", f"SADD {_BINDING} 0")
"""Examples of the commands that Celery gives Redis for a server."""
RECEIVING = (
    *(f"BRPOP {_QUEUE} 1", f"SADD {_BINDING} 0", "HSET unacked 0 0", "HDEL unacked 0"),
    *("ZADD unacked_index 0 0", "ZREM unacked_index 0"),
)
"""Examples of the commands that Celery gives Redis for a worker."""


def queue_name(engine: str) -> str:
    return f"phantomfit.{engine}"


def celery_app(settings: Settings) -> Celery:
    """Build the Celery application for the broker. A malformed URL raises `InputError`."""
    app = Celery("phantomfit", set_as_current=False, fixups=[])
    app.conf.update(
        # These two, unlike broker_url, are not overridden by a stray CELERY_BROKER_URL.
        broker_read_url=_checked_url(settings),
        broker_write_url=_checked_url(settings),
        task_serializer="json",
        accept_content=["json"],
        task_ignore_result=True,
        # A message is acknowledged when its trial is over, and a slot holds just that one. So no
        # trial waits behind a long one while another worker is free.
        task_acks_late=True,
        worker_prefetch_multiplier=1,
        broker_transport_options={
            # Redis delivers an unacknowledged message again after this time, one hour by default.
            "visibility_timeout": int(settings.trial_seconds) + 600,
            "socket_timeout": SOCKET_SECONDS,
            "socket_connect_timeout": SOCKET_SECONDS,
            "socket_keepalive": True,
        },
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        # A simulation goes on while the broker is away: its result goes to the database.
        worker_cancel_long_running_tasks_on_connection_loss=False,
        # Pings prove nothing about a worker, and remote control could stop one.
        worker_enable_remote_control=False,
        worker_hijack_root_logger=False,
    )
    return app


class CeleryQueue:
    """The coordinator's queue on Redis. Use it from one thread only.

    A message carries no data: it only wakes a free slot.
    """

    def __init__(self, settings: Settings) -> None:
        self._app = celery_app(settings)
        self._where = urlsplit(_checked_url(settings)).netloc.rpartition("@")[2]
        self._connection: Connection | None = None

    def send(self, engine: str, count: int) -> None:
        with self._connected() as connection:
            producer = self._app.amqp.Producer(connection)
            for _ in range(count):
                self._app.send_task(
                    TASK,
                    queue=queue_name(engine),
                    producer=producer,
                    retry=False,
                    ignore_result=True,
                )

    def backlog(self, engine: str) -> int:
        with self._connected() as connection:
            try:
                queue = connection.default_channel.queue_declare(queue_name(engine), passive=True)
            except ChannelError:  # Redis forgets an empty list
                return 0
            return int(queue.message_count)

    def require_permission(self, commands: Sequence[str]) -> None:
        """Raise `RefusedError` if an ACL forbids one of the commands. None of them is run.

        Redis checks a command as it is added to a transaction, and this one is never executed.
        """
        with self._connected() as connection:
            channel: Any = connection.default_channel
            with channel.client.client() as client:
                try:
                    for command in ("MULTI", *commands):
                        client.connection.send_command(*command.split())
                        client.connection.read_response()
                finally:
                    client.connection.disconnect()

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.collect(socket_timeout=1)

    @contextmanager
    def _connected(self) -> Iterator[Connection]:
        """Yield the connection, and turn the broker's errors into `UnavailableError`."""
        try:
            if self._connection is None:
                self._connection = self._app.connection_for_write()
                self._connection.ensure_connection(max_retries=0)
            yield self._connection
        except (KombuError, RedisError, OSError) as error:
            self.close()
            refused = isinstance(error, NoPermissionError) or _REFUSAL.search(str(error))
            kind = RefusedError if refused else UnavailableError
            raise kind(f"broker {self._where}: {error}") from error


def check_broker(settings: Settings, commands: Sequence[str] = ()) -> None:
    """Raise `UnavailableError` unless the broker answers, and would take these commands."""
    queue = CeleryQueue(settings)
    try:
        queue.backlog("builtin")
        if commands:
            queue.require_permission(commands)
    finally:
        queue.close()


def _checked_url(settings: Settings) -> str:
    """Check the broker's URL. For `rediss://`, verify certificates unless it says otherwise."""
    url = settings.broker_url or ""
    try:
        parts = urlsplit(url)
        database = parts.path.strip("/")
        if parts.scheme in ("redis", "rediss") and parts.hostname and parts.port != 0:
            int(database or 0)
            if parts.scheme == "redis":
                return url
            given = dict(parse_qsl(parts.query))
            options = given if "ssl_cert_reqs" in given else _TLS | given
            return parts._replace(query=urlencode(options)).geturl()
    except ValueError:
        pass
    raise InputError("PHANTOMFIT_BROKER_URL must be redis://:PASSWORD@HOST:PORT/0, or rediss://")

"""Celery on Redis: its settings, and the coordinator's side of the queue."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from urllib.parse import urlsplit

from celery import Celery
from kombu import Connection
from kombu.exceptions import ChannelError, KombuError
from redis import RedisError

from phantomfit_common.errors import InputError
from phantomfit_studies.errors import UnavailableError
from phantomfit_studies.settings import Settings

TASK = "phantomfit.run_trial"
SOCKET_SECONDS = 5


def queue_name(engine: str) -> str:
    return f"phantomfit.{engine}"


def celery_app(settings: Settings) -> Celery:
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
    """For one thread. A message holds a trial's id and nothing else."""

    def __init__(self, settings: Settings) -> None:
        self._app = celery_app(settings)
        self._where = urlsplit(_checked_url(settings)).netloc.rpartition("@")[2]
        self._connection: Connection | None = None

    def send(self, engine: str, trial_ids: Sequence[int]) -> None:
        with self._connected() as connection:
            producer = self._app.amqp.Producer(connection)
            for trial_id in trial_ids:
                self._app.send_task(
                    TASK,
                    args=(trial_id,),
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

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.collect(socket_timeout=1)

    @contextmanager
    def _connected(self) -> Iterator[Connection]:
        try:
            if self._connection is None:
                self._connection = self._app.connection_for_write()
                self._connection.ensure_connection(max_retries=0)
            yield self._connection
        except (KombuError, RedisError, OSError) as error:
            self.close()
            raise UnavailableError(f"broker {self._where}: {error}") from error


def check_broker(settings: Settings) -> None:
    """Raises `UnavailableError` unless the broker answers."""
    queue = CeleryQueue(settings)
    try:
        queue.backlog("builtin")
    finally:
        queue.close()


def _checked_url(settings: Settings) -> str:
    url = settings.broker_url or ""
    try:
        parts = urlsplit(url)
        database = parts.path.strip("/")
        if parts.scheme in ("redis", "rediss") and parts.hostname and parts.port != 0:
            int(database or 0)
            return url
    except ValueError:
        pass
    raise InputError("PHANTOMFIT_BROKER_URL must be redis://:PASSWORD@HOST:PORT/0, or rediss://")

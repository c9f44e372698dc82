"""Keeps a helper process running."""

import logging
import os
import subprocess
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

import psutil

from phantomfit_common.processes import ONE_THREAD, Child

log = logging.getLogger(__name__)

RESTART_SECONDS = 1.0


class Supervisor:
    """Starts `module` as a `Child`, sends it `greeting`, and starts it again whenever it ends.

    `on_message` gets what the child sends, and the connection on which to answer. With
    `grace_seconds`, the child is sent None and is given that long to end before it is killed.
    """

    def __init__(
        self,
        module: str,
        greeting: object,
        on_message: Callable[[Any, Connection], None] = lambda *_: None,
        *,
        grace_seconds: float = 0,
    ) -> None:
        self._module = module
        self._greeting = greeting
        self._on_message = on_message
        self._grace_seconds = grace_seconds
        self._stop = threading.Event()
        self._replace = threading.Event()
        self._thread = threading.Thread(target=self._keep_running, name=module, daemon=True)
        self.running = False

    def __enter__(self) -> "Supervisor":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()

    def replace(self) -> None:
        """Ask for the child to be ended and started again, without waiting for that."""
        self._replace.set()

    def _keep_running(self) -> None:
        while not self._stop.is_set():
            self._replace.clear()
            try:
                self._run_once()
            except (EOFError, OSError) as error:
                if not self._stop.wait(RESTART_SECONDS):
                    log.warning("%s ended (%r); starting it again", self._module, error)

    def _run_once(self) -> None:
        child = Child(self._module, os.environ | ONE_THREAD)
        try:
            child.connection.send(self._greeting)
            self.running = True
            while not (self._stop.is_set() or self._replace.is_set()):
                if child.connection.poll(0.2):
                    self._on_message(child.connection.recv(), child.connection)
            if self._grace_seconds:
                with suppress(OSError, psutil.Error, subprocess.TimeoutExpired):
                    child.connection.send(None)
                    psutil.Process(child.process.pid).resume()  # It may be stuck by being frozen.
                    child.process.wait(self._grace_seconds)
        finally:
            self.running = False
            child.kill()

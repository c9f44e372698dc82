"""Calls functions in child processes, which are kept between calls with their caches."""

import pickle
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple

import cloudpickle

from phantomfit_common.processes import Child, describe_exit


class ProcessDied(RuntimeError):
    """The process ended in the middle of a call."""


class Answer(NamedTuple):
    """The outcome of a call: the value that it returned, or the exception that it raised."""

    value: Any = None
    error: BaseException | None = None

    def result(self) -> Any:
        """Return the call's value, or raise its exception."""
        if self.error is not None:
            raise self.error
        return self.value


class Caller:
    """A child process that runs one call at a time. The arguments are those of `Child`."""

    def __init__(
        self, environment: Mapping[str, str], output: int | None = None, **limits: Any
    ) -> None:
        child = Child(__name__, environment, output, **limits)
        self.connection = child.connection
        self._ending = weakref.finalize(self, child.kill)
        self._process = child.process

    @property
    def is_alive(self) -> bool:
        return self._ending.alive and self._process.poll() is None

    def start(self, call: Callable[[], object], *, timed: bool = False) -> None:
        """Start a call, which may be a lambda or a function of a notebook.

        A `timed` call waits until the process has imported what the call needs.
        """
        packed = cloudpickle.dumps(call)
        with suppress(EOFError, OSError):  # `answer` will report the process's death.
            self.connection.send((packed, timed))
            if timed:
                self.connection.recv()

    def answer(self, seconds: float | None = None) -> Answer:
        """Wait for the call to end. After `seconds`, kill it and answer with a `TimeoutError`."""
        try:
            if not self.connection.poll(seconds):
                self.kill()
                return Answer(error=TimeoutError())
            packed = self.connection.recv_bytes()
        except (EOFError, OSError):
            self.kill()
            return Answer(error=ProcessDied(f"its process {describe_exit(self._process.wait())}"))
        try:
            return Answer(*pickle.loads(packed))
        except Exception as error:
            return Answer(error=error)

    def interrupt(self) -> None:
        """Kill the process, from a thread other than the one that waits for its answer."""
        self._process.kill()

    def kill(self) -> None:
        self._ending()


class CallerPool:
    """A pool of up to `count` callers. The death of one does not affect the others' calls."""

    def __init__(self, count: int, make_caller: Callable[[], Caller]) -> None:
        self._count, self._make_caller = count, make_caller
        self._idle: list[Caller] = []

    def each(self, calls: Iterable[Callable[[], object]]) -> Iterator[tuple[int, Answer]]:
        """Run the calls, and yield each one's index and answer as it ends.

        A call is taken from `calls` only when a caller is free to start it.
        """
        waiting, running = enumerate(calls), dict[Any, tuple[int, Caller]]()
        try:
            while True:
                while len(running) < self._count and (following := next(waiting, None)):
                    self._idle = [it for it in self._idle if it.is_alive]
                    caller = self._idle.pop() if self._idle else self._make_caller()
                    running[caller.connection] = following[0], caller
                    caller.start(following[1])
                if not running:
                    return
                for connection in wait(list(running)):
                    place, caller = running.pop(connection)
                    self._idle.append(caller)
                    yield place, caller.answer()
        finally:
            for _, caller in running.values():
                caller.kill()

    def close(self) -> None:
        """Kill the idle processes."""
        while self._idle:
            self._idle.pop().kill()


def main(connection: Connection) -> None:
    """Run the calls that the parent sends, and send back the answers. This runs in the child."""
    while True:
        packed, timed = connection.recv()
        try:
            try:
                call = pickle.loads(packed)
            finally:
                if timed:
                    connection.send(None)
            packed = cloudpickle.dumps((call(), None))
        except BaseException as error:
            packed = cloudpickle.dumps((None, error))
        sys.stdout.flush()  # The process will be killed, so nothing is flushed at exit.
        connection.send_bytes(packed)

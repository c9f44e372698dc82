"""Lets threads that make the same kind of request at the same time share one transaction."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Generic, TypeVar

Request = TypeVar("Request")
Answer = TypeVar("Answer")

MOST_AT_ONCE = 100


class Batcher(Generic[Request, Answer]):
    """Combines concurrent calls into one call of `serve`, which returns an answer for each.

    A lone call is served at once. The calls that arrive in the meantime form the next batch.
    """

    def __init__(self, serve: Callable[[list[Request]], Sequence[Answer]]) -> None:
        self._serve = serve
        self._changed = threading.Condition()
        self._serving = False
        self._waiting: list[tuple[Request, Future[Answer]]] = []

    def __call__(self, request: Request) -> Answer:
        own: Future[Answer] = Future()
        self._waiting.append((request, own))
        while True:
            with self._changed:
                self._changed.wait_for(lambda: own.done() or not self._serving)
                if own.done():
                    return own.result()
                self._serving = True
                batch = self._waiting[:MOST_AT_ONCE]
                del self._waiting[: len(batch)]
            try:
                answers = self._serve([it for it, _ in batch])
            except Exception as error:
                for _, future in batch:
                    future.set_exception(error)
            else:
                for (_, future), answer in zip(batch, answers, strict=True):
                    future.set_result(answer)
            finally:
                with self._changed:
                    self._serving = False
                    self._changed.notify_all()

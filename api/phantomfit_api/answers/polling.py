"""Tags, caches and compresses the responses that depend only on a study's revision."""

import gzip
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from fastapi import Request, Response
from pydantic import BaseModel
from starlette.types import ASGIApp, Receive, Scope, Send

from phantomfit_api.answers.roles import roles_header
from phantomfit_api.gate.limits import MB
from phantomfit_api.gate.problems import problem_of
from phantomfit_api.health_checks import HealthMonitor
from phantomfit_api.shared_reads import SharedReads
from phantomfit_common.errors import InputError
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import get_study
from phantomfit_studies.storage.records import Study

CACHE_BYTES = 64 * MB
CACHE_ENTRIES = 1000
COMPRESS_ABOVE_BYTES = 4096

POLLED: dict[int | str, dict[str, Any]] = {
    304: {"description": "Nothing has changed since the ETag in If-None-Match."}
}
"""The `responses` of a route that answers through `Polls`."""

_STUDY = "phantomfit.study"


class _Key(NamedTuple):
    """The key of a cached response: its ETag, and whether the client accepts gzip."""

    tag: str
    accepts_gzip: bool


class _Body(NamedTuple):
    content: bytes
    compressed: bool


class Polls:
    """Answers polls of a study from a cache, with ETags.

    A poll that finds nothing new costs one query, however many trials the study has.
    """

    def __init__(self, database: Database, monitor: HealthMonitor) -> None:
        self._database = database
        self._monitor = monitor
        self._studies = SharedReads(threads=2)
        self._renders = SharedReads(threads=4)
        self._bodies: OrderedDict[_Key, _Body] = OrderedDict()
        self._cached_bytes = 0
        self._addresses: OrderedDict[bytes, tuple[int, object]] = OrderedDict()
        self._lock = threading.Lock()

    async def study(self, study_id: int) -> Study:
        """Read the study, with any service problem that holds it up as its `reason`."""
        stored = await self._studies.read(study_id, partial(get_study, self._database, study_id))
        return self._monitor.explained(stored)

    async def answer(
        self, request: Request, study_id: int, render: Callable[[Study], BaseModel]
    ) -> Response:
        """Respond with 304, with a cached body, or with the JSON of `render(study)`.

        `render` runs in a thread, and only if this URL is not cached at this revision. Its result
        must depend on the URL and the study alone, because `RepeatedPollMiddleware` may answer the
        same URL again without calling the route.
        """
        study = request.scope.get(_STUDY) or await self.study(study_id)
        key = _key(request, study)
        response = self._known(request, key)
        if response is None:
            body = await self._renders.read(
                key, lambda: self._cached(key) or self._store(key, render(study))
            )
            response = _response(request, key, body)
        self._addresses[_address(request)] = study_id, request.scope.get("route")
        if len(self._addresses) > CACHE_ENTRIES:
            self._addresses.popitem(last=False)
        return response

    async def answer_again(self, request: Request) -> Response | None:
        """Answer a URL that `answer` has handled before, if nothing needs to be rendered.

        Otherwise return None, so that the request goes to its route.
        """
        if (earlier := self._addresses.get(_address(request))) is None:
            return None
        study_id, request.scope["route"] = earlier
        request.scope[_STUDY] = study = await self.study(study_id)
        return self._known(request, _key(request, study))

    def _known(self, request: Request, key: _Key) -> Response | None:
        """Return a 304 if the client's ETag is current, or else any cached response."""
        tags = request.headers.get("if-none-match", "")
        if key.tag in tags or tags == "*":
            return _response(request, key, None)
        return _response(request, key, body) if (body := self._cached(key)) else None

    def _cached(self, key: _Key) -> _Body | None:
        with self._lock:
            if key in self._bodies:
                self._bodies.move_to_end(key)
            return self._bodies.get(key)

    def _store(self, key: _Key, model: BaseModel) -> _Body:
        """Serialize and cache a body, evicting the least recently used ones to make room."""
        body = model.model_dump_json().encode()
        if compressed := key.accepts_gzip and len(body) > COMPRESS_ABOVE_BYTES:
            body = gzip.compress(body, compresslevel=1)
        with self._lock:
            self._bodies[key] = _Body(body, compressed)
            self._cached_bytes += len(body)
            while self._cached_bytes > CACHE_BYTES or len(self._bodies) > CACHE_ENTRIES:
                self._cached_bytes -= len(self._bodies.popitem(last=False)[1].content)
        return _Body(body, compressed)


class RepeatedPollMiddleware:
    """Answers a repeated poll without FastAPI's routing and validation, which are its main cost."""

    def __init__(self, app: ASGIApp, polls: Polls) -> None:
        self._app = app
        self._polls = polls

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        response = None
        if scope.get("method") == "GET":
            try:
                response = await self._polls.answer_again(Request(scope))
            except InputError as error:
                response = problem_of(error)
        await (response or self._app)(scope, receive, send)


def _address(request: Request) -> bytes:
    """Return a digest of the request's path and query string."""
    return hashlib.blake2b(
        ascii((request.scope["path"], request.scope["query_string"])).encode(), digest_size=16
    ).digest()


def _key(request: Request, study: Study) -> _Key:
    """Build the cache key from the URL, the study's revision and the accepted encodings."""
    # The creation time keeps a tag from matching a study of the same id in another database. The
    # reason is included because a service problem changes it without changing the revision.
    facts = ascii((study.created_at, study.reason)).encode()
    digest = hashlib.blake2b(_address(request) + facts, digest_size=8)
    accepted = request.headers.get("accept-encoding", "")
    return _Key(f'"{study.revision}-{digest.hexdigest()}"', "gzip" in accepted)


def _response(request: Request, key: _Key, body: _Body | None) -> Response:
    """Build a response with the ETag and caching headers. Without a body, its status is 304."""
    headers = {
        "ETag": f"W/{key.tag}",
        "Cache-Control": "private, no-cache",
        "Vary": "Accept-Encoding",
        **roles_header(request.state.token),
    }
    if body is None:
        return Response(status_code=304, headers=headers)
    if body.compressed:
        headers["Content-Encoding"] = "gzip"
    return Response(body.content, headers=headers, media_type="application/json")

"""Answers that depend only on a study's revision: tagged, cached and compressed."""

import gzip
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Any

from fastapi import Request, Response
from pydantic import BaseModel

from api.limits import MB
from api.shared_reads import SharedReads
from studies.database import Database
from studies.queries import get_study
from studies.records import Study

CACHE_BYTES = 64 * MB
CACHE_ENTRIES = 1000
COMPRESS_ABOVE_BYTES = 4096

POLLED: dict[int | str, dict[str, Any]] = {
    304: {"description": "Nothing has changed since the ETag in If-None-Match."}
}
"""The `responses` of a route that answers through `Polls`."""

_Body = tuple[bytes, bool]


class Polls:
    """A poll that finds nothing new costs one query, however many trials the study has."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._studies = SharedReads(threads=2)
        self._renders = SharedReads(threads=4)
        self._bodies: OrderedDict[tuple[str, bool], _Body] = OrderedDict()
        self._cached_bytes = 0
        self._lock = threading.Lock()

    async def study(self, study_id: int) -> Study:
        return await self._studies.read(study_id, partial(get_study, self._database, study_id))

    async def answer(
        self, request: Request, study_id: int, render: Callable[[Study], BaseModel]
    ) -> Response:
        """`render` runs in a thread, and only if this address is not cached at this revision."""
        study = await self.study(study_id)
        # With the time of creation, a tag cannot match another database's study of the same id.
        address = ascii((request.scope["path"], request.scope["query_string"], study.created_at))
        tag = f'"{study.revision}-{hashlib.blake2b(address.encode(), digest_size=8).hexdigest()}"'
        headers = {
            "ETag": f"W/{tag}",
            "Cache-Control": "private, no-cache",
            "Vary": "Accept-Encoding",
        }
        known = request.headers.get("if-none-match", "")
        if tag in known or known == "*":
            return Response(status_code=304, headers=headers)
        key = tag, "gzip" in request.headers.get("accept-encoding", "")
        body, compressed = self._cached(key) or await self._renders.read(
            key, lambda: self._cached(key) or self._store(key, render(study))
        )
        if compressed:
            headers["Content-Encoding"] = "gzip"
        return Response(body, headers=headers, media_type="application/json")

    def _cached(self, key: tuple[str, bool]) -> _Body | None:
        with self._lock:
            if key in self._bodies:
                self._bodies.move_to_end(key)
            return self._bodies.get(key)

    def _store(self, key: tuple[str, bool], model: BaseModel) -> _Body:
        body = model.model_dump_json().encode()
        if compressed := key[1] and len(body) > COMPRESS_ABOVE_BYTES:
            body = gzip.compress(body, compresslevel=1)
        with self._lock:
            self._bodies[key] = body, compressed
            self._cached_bytes += len(body)
            while self._cached_bytes > CACHE_BYTES or len(self._bodies) > CACHE_ENTRIES:
                self._cached_bytes -= len(self._bodies.popitem(last=False)[1][0])
        return body, compressed

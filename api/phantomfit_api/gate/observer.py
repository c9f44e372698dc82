"""Logs, counts and times requests, and turns an unexpected error into a 500 with a request id."""

import logging
import secrets
import time

from prometheus_client import CollectorRegistry, Counter, Histogram
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from phantomfit_api.gate.admission import GUARDED
from phantomfit_api.gate.problems import problem
from phantomfit_api.gate.subjects import READING

log = logging.getLogger("api.requests")

_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30, 120)


class Observer:
    """ASGI middleware that gives each request an id, and records its log line and metrics.

    A log line holds no query, header or body, since those may carry names or secrets.
    """

    def __init__(self, app: ASGIApp, registry: CollectorRegistry) -> None:
        self._app = app
        self._count = Counter(
            "phantomfit_requests", "Requests answered.", ("route", "status"), registry=registry
        )
        self._seconds = Histogram(
            "phantomfit_request_seconds",
            "Time to answer a request.",
            ("route",),
            buckets=_SECONDS,
            registry=registry,
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        request_id, started, status = secrets.token_hex(8), time.perf_counter(), 0

        async def send_marked(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                headers = MutableHeaders(scope=message)
                headers["X-Request-Id"] = request_id
                headers["X-Content-Type-Options"] = "nosniff"
                if scope["path"].startswith(GUARDED):
                    headers.setdefault("Cache-Control", "no-store")
            await send(message)

        try:
            await self._app(scope, receive, send_marked)
        except Exception:
            log.exception("request %s failed", request_id, extra={"request_id": request_id})
            if not status:
                detail = f"the server failed; its log has the cause under request {request_id}"
                await problem(500, detail)(scope, receive, send_marked)
        self._record(scope, request_id, status, time.perf_counter() - started)

    def _record(self, scope: Scope, request_id: str, status: int, seconds: float) -> None:
        route = getattr(scope.get("route"), "name", None) or "none"
        self._count.labels(route, status).inc()
        self._seconds.labels(route).observe(seconds)
        routine = status == 429 or (scope["method"] in READING and status < 400)
        if log.isEnabledFor(level := logging.DEBUG if routine else logging.INFO):
            token = scope.get("state", {}).get("token")
            line = {
                "request_id": request_id,
                "method": scope["method"],
                "path": ascii(scope["path"][:200])[1:-1],
                "status": status,
                "milliseconds": round(1000 * seconds, 1),
                "client": (scope.get("client") or [None])[0],
                "token_name": token and token.name,
            }
            log.log(level, "%s %s %d", line["method"], line["path"], status, extra=line)

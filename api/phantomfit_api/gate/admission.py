"""Checks a request's size and token before any of its body is read."""

from functools import partial

from fastapi import Response
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from phantomfit_api.gate.limits import MB, Limits
from phantomfit_api.gate.problems import problem, problem_of
from phantomfit_api.shared_reads import SharedReads
from phantomfit_studies.access.tokens import find_token
from phantomfit_studies.errors import UnavailableError
from phantomfit_studies.storage.database import Database

GUARDED = ("/v1", "/metrics")
UPLOAD = "/v1/cases"
READING = ("GET", "HEAD")


class Gate:
    def __init__(self, app: ASGIApp, database: Database, limits: Limits) -> None:
        self._app = app
        self._database = database
        self._limits = limits
        self._reads = SharedReads(threads=2)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        headers = Headers(scope=scope)
        path = scope["path"].removeprefix(scope.get("root_path", ""))
        setting = "max_upload_mb" if path == UPLOAD else "max_request_mb"
        megabytes = getattr(self._limits, setting)
        received = 0

        def too_large() -> HTTPException:
            limit = f"{megabytes} MB (PHANTOMFIT_{setting.upper()})"
            return HTTPException(413, f"the request is larger than this server's limit of {limit}")

        async def receive_within_limit() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > megabytes * MB:
                raise too_large()
            return message

        refusal = None
        declared = headers.get("content-length", "")
        if declared.isdecimal() and float(declared) > megabytes * MB:
            refusal = problem_of(too_large())
        elif path.startswith(GUARDED):
            refusal = await self._check_token(scope, headers.get("authorization", ""))
        await (refusal or self._app)(scope, receive_within_limit, send)

    async def _check_token(self, scope: Scope, authorization: str) -> Response | None:
        scheme, _, secret = authorization.partition(" ")
        if scheme.lower() != "bearer" or not (secret := secret.strip()):
            return problem(
                401,
                "send the header `Authorization: Bearer TOKEN`; "
                "`phantomfit token create NAME` makes a token",
                {"WWW-Authenticate": "Bearer"},
            )
        try:
            token = await self._reads.read(secret, partial(find_token, self._database, secret))
        except UnavailableError as error:
            return problem_of(error)
        if token is None:
            challenge = {"WWW-Authenticate": 'Bearer error="invalid_token"'}
            return problem(401, "this token is unknown or has been revoked", challenge)
        scope.setdefault("state", {})["token"] = token
        if token.scope != "write" and scope["method"] not in READING:
            challenge = {"WWW-Authenticate": 'Bearer error="insufficient_scope"'}
            return problem(403, "this token is read-only", challenge)
        return None

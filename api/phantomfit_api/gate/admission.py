"""Checks a request's size, token, rate and role before any of its body is read."""

import re
from functools import partial

from fastapi import Response
from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from phantomfit_api.gate.auditor import Auditor
from phantomfit_api.gate.limits import MB, Limits
from phantomfit_api.gate.problems import problem, problem_of
from phantomfit_api.gate.rates import TokenBucket
from phantomfit_api.gate.requester import Requester, on_behalf_of
from phantomfit_api.gate.subjects import action_of, role_for, subject_of
from phantomfit_api.health_checks import HEADER, HealthMonitor
from phantomfit_api.shared_reads import SharedReads
from phantomfit_common.errors import InputError
from phantomfit_studies.access.tokens import Authorization, Subject, digest_of, find_authorization
from phantomfit_studies.errors import ForbiddenError, NotFoundError, UnavailableError
from phantomfit_studies.states import Role
from phantomfit_studies.storage.database import Database

GUARDED = ("/v1", "/metrics")
UPLOADS = re.compile(r"/v1/cases|/v1/jobs|/v1/studies/.*/validation")


class Gate:
    """ASGI middleware that limits, authenticates, authorizes and audits requests."""

    def __init__(
        self, app: ASGIApp, database: Database, limits: Limits, monitor: HealthMonitor
    ) -> None:
        self._monitor = monitor
        self._app = app
        self._database = database
        self._limits = limits
        self._reads = SharedReads(threads=2)
        self._auditor = Auditor(database)
        self._allowances: dict[str, TokenBucket] = {}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        headers = Headers(scope=scope)
        path = scope["path"].removeprefix(scope.get("root_path", ""))
        setting = "max_upload_mb" if UPLOADS.fullmatch(path) else "max_request_mb"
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

        declared = headers.get("content-length", "")
        oversized = declared.isdecimal() and float(declared) > megabytes * MB
        if not path.startswith(GUARDED):
            answer = problem_of(too_large()) if oversized else self._app
            return await answer(scope, receive_within_limit, send)

        # A request that is too large is identified all the same, so that its refusal is audited.
        subject = subject_of(path)
        found = await self._identify(headers.get("authorization", ""), subject)
        if isinstance(found, Response):
            return await (problem_of(too_large()) if oversized else found)(scope, receive, send)
        scope.setdefault("state", {})["token"] = found.token
        requester = Requester(found, scope["state"])
        audit = partial(self._auditor.note, requester, scope["method"], path, subject)
        answered = False

        async def send_audited(message: Message) -> None:
            nonlocal answered
            if message["type"] == "http.response.start":
                answered = True
                await audit(message["status"])
                if trouble := self._monitor.text:
                    MutableHeaders(scope=message)[HEADER] = trouble
            await send(message)

        role = role_for(action_of(scope["method"], path))
        refusal = too_large() if oversized else _refusal(found, subject, role)
        answer = problem_of(refusal) if refusal else self._app
        try:
            with on_behalf_of(requester):
                await answer(scope, receive_within_limit, send_audited)
        except Exception:
            if not answered:
                await audit(500)  # The observer sends this answer.
            raise

    async def _identify(
        self, authorization: str, subject: Subject | None
    ) -> Authorization | Response:
        """Authenticate the bearer token and apply its rate limit.

        On failure, return the response.
        """
        scheme, _, secret = authorization.partition(" ")
        if scheme.lower() != "bearer" or not (secret := secret.strip()):
            return problem(
                401,
                "send the header `Authorization: Bearer TOKEN`; "
                "`phantomfit token create NAME` makes a token",
                {"WWW-Authenticate": "Bearer"},
            )
        # Apply the rate limit before querying the database, so that a flood costs it nothing.
        known = self._allowances.get(digest := digest_of(secret))
        if known and (refusal := known.spend()):
            return refusal
        try:
            look = partial(find_authorization, self._database, secret, subject)
            found = await self._reads.read((secret, subject), look)
        except UnavailableError as error:
            return problem_of(error)
        if found is None or found.expired:
            cause = "has expired" if found else "is unknown or has been revoked"
            challenge = {"WWW-Authenticate": 'Bearer error="invalid_token"'}
            return problem(401, f"this token {cause}", challenge)
        if known:
            return found
        rate = found.token.requests_per_second or self._limits.max_requests_per_second
        return self._allowances.setdefault(digest, TokenBucket(rate)).spend() or found


def _refusal(found: Authorization, subject: Subject | None, role: Role) -> InputError | None:
    """Return the error to refuse the request with, or None if the token has the needed role."""
    token = found.token
    if role is not Role.VIEWER and token.scope != "write":
        return ForbiddenError("this token is read-only")
    if subject is None:
        return None
    if found.project is None or found.project not in token.projects:
        # Use the same words as for a missing one, so that nobody learns what other projects have.
        return NotFoundError(f"there is no {subject.kind} {subject.id}")
    try:
        token.require(found.project, role)
    except ForbiddenError as error:
        return error
    return None

"""Turns every error into an `application/problem+json` response (RFC 9457)."""

import json
import logging
from collections.abc import Mapping, Sequence
from http import HTTPStatus

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from phantomfit_common.errors import InputError, OptionError
from phantomfit_studies.errors import ConflictError, ForbiddenError, NotFoundError, UnavailableError
from phantomfit_studies.rest_models import FieldError, Problem
from phantomfit_studies.storage.storable import plain_text

log = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"
RETRY = {"Retry-After": "2"}
MOST_ERRORS = 20


def problem(
    status: int,
    detail: str,
    headers: Mapping[str, str] | None = None,
    errors: Sequence[FieldError] = (),
) -> Response:
    """Build a problem+json response, with `detail` shortened and put on one line."""
    body = Problem(
        title=HTTPStatus(status).phrase,
        status=status,
        detail=" ".join(plain_text(detail[:2000]).split()),
        errors=list(errors),
    )
    return Response(json.dumps(body.model_dump()), status, headers, MEDIA_TYPE)


def problem_of(error: Exception) -> Response:
    """Build the response to a request that was refused with `error`."""
    match error:
        case RequestValidationError():
            return _invalid(error)
        case HTTPException():
            return problem(error.status_code, str(error.detail), error.headers)
        case UnavailableError():
            # The cause names the database's host and user, which are not the caller's business.
            log.warning("%s", error)
            return problem(503, "the database does not answer: try again shortly", RETRY)
        case ForbiddenError():
            challenge = {"WWW-Authenticate": 'Bearer error="insufficient_scope"'}
            return problem(403, str(error), challenge)
        case NotFoundError():
            return problem(404, str(error))
        case ConflictError():
            return problem(409, str(error))
    return problem(422, str(error))


def answer_with_problems(app: FastAPI) -> None:
    """Make the application answer validation, HTTP and input errors with problem+json."""

    async def handle(_: Request, error: Exception) -> Response:
        return problem_of(error)

    for kind in (RequestValidationError, HTTPException, InputError, OptionError):
        app.add_exception_handler(kind, handle)


def _invalid(error: RequestValidationError) -> Response:
    """Build the 422 response that lists the invalid fields of a request."""
    # The input is never echoed: it may be huge, or a NaN that JSON cannot carry.
    errors = []
    for found in error.errors()[:MOST_ERRORS]:
        where, message = found["loc"], found["msg"].removeprefix("Value error, ")
        if found["type"] == "json_invalid":
            where, message = where[:1], f"not JSON: {found['ctx']['error']} at character {where[1]}"
        elif found["type"] == "extra_forbidden":
            message = "there is no such field"
        elif isinstance(found.get("input"), bytes):
            message = "send JSON, with the header Content-Type: application/json"
        field = ".".join(map(str, where[1:] or where))
        errors.append(FieldError(field=plain_text(field[:200]), message=plain_text(message)))
    return problem(422, "; ".join(f"{it.field}: {it.message}" for it in errors[:3]), errors=errors)

"""Builds the OpenAPI description, and serves its page at /docs, which needs no other host."""

import importlib.metadata
import importlib.resources
from typing import Any

from fastapi import FastAPI, Response
from fastapi.responses import HTMLResponse
from fastapi.staticfiles import StaticFiles

from phantomfit_api.gate.admission import GUARDED
from phantomfit_api.gate.problems import MEDIA_TYPE
from phantomfit_studies.rest_models import Problem

INTRODUCTION = """\
Fits a finite-element phantom to a scan. Research software, not a medical device.

Submit a planning system's export as a job, poll it, then read its result and its artifacts.
To steer one fit yourself, upload a case, create a study of it, and poll its trials.
`phantomfit token create NAME` prints a bearer token; it sees only its own projects.
Errors are `application/problem+json`. Times are seconds since 1970 on the database's clock.
"""

TAGS = [
    {"name": name}
    for name in ("jobs", "cases", "studies", "trials", "refinements", "exports", "ask and tell")
]
"""The groups of routes that come first on the page, in the order in which they are used."""

_ERRORS = {
    400: "The body cannot be parsed.",
    401: "The token is missing, unknown, revoked or expired.",
    403: "The token's role does not allow this.",
    404: "There is no such job, case, study, trial or refinement in the token's projects.",
    409: "The present state, or a quota, does not allow this.",
    413: "The body is larger than the limit.",
    422: "A value or a file cannot be used; `detail` says why.",
    429: "The token has sent too many requests. Wait for `Retry-After` seconds.",
    503: "The database does not answer, or the server is too busy. Try again.",
}
_ONLY_FOR_WRITES = (400, 403, 413)
_NAMES_A_PROJECT = ("/v1/audit",)

_PAGE = """\
<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>phantomfit API</title>
<link rel="icon" href="docs/assets/favicon-32x32.png">
<link rel="stylesheet" href="docs/assets/swagger-ui.css">
</head>
<body>
<div id="page"></div>
<script src="docs/assets/swagger-ui-bundle.js"></script>
<script src="docs/start.js"></script>
</body>
</html>
"""
_START = 'SwaggerUIBundle({url: "openapi.json", dom_id: "#page", validatorUrl: null});\n'
_POLICY = (
    "default-src 'self'; img-src 'self' data: blob:; style-src 'self' 'unsafe-inline'; "
    "base-uri 'none'; frame-ancestors 'none'"
)


def mount(app: FastAPI) -> None:
    """Serve Swagger UI at /docs, and complete the application's OpenAPI description."""

    @app.get("/docs", include_in_schema=False)
    async def docs_page() -> Response:
        return HTMLResponse(_PAGE, headers={"Content-Security-Policy": _POLICY})

    @app.get("/docs/start.js", include_in_schema=False)
    async def docs_script() -> Response:
        return Response(_START, media_type="text/javascript")

    assets = importlib.resources.files("fastapi_swagger.resources")
    app.mount("/docs/assets", StaticFiles(directory=str(assets)), "docs_assets")
    generate = app.openapi
    app.openapi = lambda: _completed(generate())  # type: ignore[method-assign]


def _completed(description: dict[str, Any]) -> dict[str, Any]:
    """Add the security scheme, errors and ETag headers to an OpenAPI description.

    They come from middleware, which FastAPI cannot see. This is safe to repeat.
    """
    components = description["components"]
    components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    schemas = components["schemas"]
    for replaced in ("HTTPValidationError", "ValidationError"):
        schemas.pop(replaced, None)
    problem = Problem.model_json_schema(ref_template="#/components/schemas/{model}")
    schemas |= {**problem.pop("$defs"), "Problem": problem}
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    for path, operations in description["paths"].items():
        for method, operation in operations.items():
            responses, statuses = operation["responses"], [503] if path == "/readyz" else []
            if path.startswith(GUARDED):
                operation["security"] = [{"token": []}]
                statuses = [it for it in _ERRORS if method != "get" or it not in _ONLY_FOR_WRITES]
                if method == "get" and "{" not in path:
                    statuses = [it for it in statuses if it not in (404, 409)]
                if path in _NAMES_A_PROJECT:
                    statuses += [403, 404]
            for status in statuses:
                responses[str(status)] = {"description": _ERRORS[status], "content": content}
            if "304" in responses:
                responses["200"]["headers"] = {"ETag": {"schema": {"type": "string"}}}
                header = {"name": "If-None-Match", "in": "header", "schema": {"type": "string"}}
                if header not in operation.setdefault("parameters", []):
                    operation["parameters"].append(header)
            operation["responses"] = dict(sorted(responses.items()))
    return description

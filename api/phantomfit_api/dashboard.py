"""Serves the dashboard's static files, which use only the public API, under a security policy."""

import importlib

from fastapi import FastAPI
from starlette.background import BackgroundTask
from starlette.requests import Request
from starlette.responses import Response
from starlette.staticfiles import StaticFiles
from starlette.types import Scope

from phantomfit_reports import STATIC

POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob:; "
    "connect-src 'self'; frame-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'; require-trusted-types-for 'script'"
)
FRAME = "frame.html"
FRAME_POLICY = (
    "sandbox allow-scripts allow-downloads; default-src 'none'; script-src 'unsafe-inline'; "
    "style-src 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'self'"
)
"""The policy of the frame that shows a job's page, whose styles and script are inline.

The frame is sandboxed, so it does not share the dashboard's origin.
"""
HEADERS = {
    "Content-Security-Policy": POLICY,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    # Browsers revalidate on each load, so an upgrade never leaves old modules beside new ones.
    "Cache-Control": "no-cache",
}


def mount(app: FastAPI) -> None:
    """Serve the page at / and its files under /static. They hold no data, and need no token."""
    files = PageFiles(directory=STATIC)
    app.add_route("/", files.index, methods=["GET"], include_in_schema=False)
    app.mount("/static", files)


class PageFiles(StaticFiles):
    """Serves static files with the dashboard's security headers."""

    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        response.headers.update(HEADERS)
        if path == FRAME:
            response.headers["Content-Security-Policy"] = FRAME_POLICY
        return response

    async def index(self, request: Request) -> Response:
        """Serve the start page, and then preload the modules that its first study will need."""
        response = await self.get_response("index.html", request.scope)
        response.background = BackgroundTask(_import_ahead)
        return response


def _import_ahead() -> None:
    """Import the slow modules that a server starts without, to save the first study a second."""
    for module in (
        "phantomfit_phantom.preparation.prepare",
        "phantomfit_anatomy.isosurface",
        "phantomfit_anatomy.sections",
        "phantomfit_reports.study.hypervolume",
    ):
        importlib.import_module(module)

"""Helpers for tests of the API, in this process or against a real `phantomfit serve`."""

import io
import re
import zipfile
from contextlib import contextmanager

from fastapi.testclient import TestClient

from phantomfit_api.app import create_app
from phantomfit_studies.access.tokens import create_token


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


@contextmanager
def api_client(database, **options):
    """The application in this process, with a token that may write. Nothing advances studies."""
    app = create_app(database, **options)
    with TestClient(app, headers=bearer(create_token(database, "test"))) as client:
        yield client


def signed_in(server):
    """The address and the token that an embedded `serve` prints."""
    server.wait_for_log("#token=")
    return re.search(r"(http://\S+)/#token=(\S+)", server.log).groups()


def zipped(files):
    """A zip of a folder, or of a mapping from names to contents."""
    if not isinstance(files, dict):
        files = {path.name: path.read_bytes() for path in files.iterdir() if path.is_file()}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()

"""The dashboard: static files that use only the public API, and the report made from them."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fastapi import FastAPI

STATIC = Path(__file__).parent / "static"


def mount(app: "FastAPI") -> None:
    """Serves the page at / and its files under /static. They hold no data, and need no token."""
    from phantomfit_api.dashboard.serving import (
        PageFiles,  # `fit` writes its report without a web framework
    )

    files = PageFiles(directory=STATIC)
    app.add_route("/", files.index, methods=["GET"], include_in_schema=False)
    app.mount("/static", files)

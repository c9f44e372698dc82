"""Helpers shared by the commands that work on a service, through its database or its API."""

from collections.abc import Iterable
from contextlib import closing
from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any

from phantomfit.cli.flags import flag
from phantomfit.cli.printing import print_table

if TYPE_CHECKING:
    from phantomfit_studies.storage.database import Database

InProject = Annotated[str | None, flag("NAME", "Needed if the token has several.", "--project")]


def service_database() -> "closing[Database]":
    """Open the configured database, in a context manager that closes it."""
    from phantomfit_studies.settings import read_settings
    from phantomfit_studies.storage.schema import open_database

    return closing(open_database(read_settings().url))


def when(seconds: float | None) -> str | None:
    """Format a Unix timestamp as local time, to the minute. None stays None."""
    return None if seconds is None else f"{datetime.fromtimestamp(seconds):%Y-%m-%d %H:%M}"


def print_projects(projects: Iterable[Any]) -> None:
    """Print a table of projects and their quotas, from database records or API models."""

    def use(project: Any, quota: str) -> str:
        most = project.quotas[quota]
        return str(project.used[quota]) + ("" if most is None else f" of {most}")

    quotas = ("cases", "trials", "slots")
    rows = [
        (it.name, *(use(it, quota) for quota in quotas), f"{it.keep_days:g} days")
        for it in projects
    ]
    print_table(("project", *quotas, "keeps files for"), rows, "No projects.")


def print_audit(entries: Iterable[Any]) -> None:
    """Print a table of audit log entries, from database records or API models."""
    rows = [(when(it.at), it.project, it.who, it.action, it.status, it.what) for it in entries]
    print_table(("time", "project", "who", "action", "status", "what"), rows, "No entries.")

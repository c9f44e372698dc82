"""What the commands that work on the service's database share."""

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
    from phantomfit_studies.settings import read_settings
    from phantomfit_studies.storage.schema import open_database

    return closing(open_database(read_settings().url))


def when(seconds: float | None) -> str | None:
    return None if seconds is None else f"{datetime.fromtimestamp(seconds):%Y-%m-%d %H:%M}"


def print_projects(projects: Iterable[Any]) -> None:
    """Those of the database, or of the API."""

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
    """Those of the database, or of the API."""
    rows = [(when(it.at), it.project, it.who, it.action, it.status, it.what) for it in entries]
    print_table(("time", "project", "who", "action", "status", "what"), rows, "No entries.")

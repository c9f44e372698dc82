"""`phantomfit study`: the token's projects, and their audit log."""

from itertools import islice
from typing import Annotated

import phantomfit
from phantomfit.cli.commands.operating import print_audit, print_projects
from phantomfit.cli.flags import AsJson, Url, flag
from phantomfit.cli.printing import print_json


def projects(url: Url = None, as_json: AsJson = False) -> None:
    """List your projects, with what they use of their quotas."""
    with phantomfit.Client(url) as client:
        found = client.projects()
    return print_json(found) if as_json else print_projects(found)


def audit(
    project: Annotated[str | None, flag("NAME", "Only this project.")] = None,
    study: Annotated[int | None, flag("ID", "Only entries about this study.")] = None,
    limit: Annotated[int, flag("N", "The newest N entries.", min=1, max=10**9)] = 100,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Show who did what in the projects that you own, newest first."""
    with phantomfit.Client(url) as client:
        found = list(islice(client.audit(project, study_id=study), limit))
    return print_json(found) if as_json else print_audit(found)

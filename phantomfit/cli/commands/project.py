"""`phantomfit project`: the groups that share a server. It works on the database itself."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from phantomfit.cli.commands.operating import print_audit, print_projects, service_database
from phantomfit.cli.flags import AsJson, flag
from phantomfit.cli.menu import command, menu
from phantomfit.cli.printing import print_json
from phantomfit_common.errors import InputError

if TYPE_CHECKING:
    from phantomfit_studies.storage.quotas import Quota

Name = Annotated[str, typer.Argument(metavar="NAME", help="The project's name.")]
Cases = Annotated[str | None, flag("N|none", "The limit on stored cases.")]
Trials = Annotated[
    str | None, flag("N|none", "The limit on the sum of its studies' budgets, in trials.")
]
Slots = Annotated[str | None, flag("N|none", "The limit on simulations running at once.")]
KeepDays = Annotated[
    float | None, flag("DAYS", "Days to keep a job's files after their upload (default 30).")
]


def create(
    name: Name,
    cases: Cases = None,
    trials: Trials = None,
    slots: Slots = None,
    keep_days: KeepDays = None,
) -> None:
    """Create a project. `token create --project` then lets somebody in."""
    from phantomfit_studies.access.projects import create_project, list_projects

    with service_database() as database:
        create_project(database, name, _quotas(cases, trials, slots), keep_days)
        print_projects(list_projects(database, [name]))


def retention(
    name: Name,
    days: Annotated[
        float, typer.Argument(metavar="DAYS", help="Days to keep them, such as 30 or 0.5.")
    ],
) -> None:
    """Set how long after their upload the scans, doses and results of jobs are deleted."""
    from phantomfit_studies.access.projects import list_projects, set_retention

    with service_database() as database:
        set_retention(database, name, days)
        print_projects(list_projects(database, [name]))


def quota(name: Name, cases: Cases = None, trials: Trials = None, slots: Slots = None) -> None:
    """Change a project's quotas. Those that you leave out stay."""
    from phantomfit_studies.access.projects import list_projects, set_quotas

    if not (quotas := _quotas(cases, trials, slots)):
        raise InputError("give --cases, --trials or --slots")
    with service_database() as database:
        set_quotas(database, name, quotas)
        print_projects(list_projects(database, [name]))


@command(name="list")
def list_all(as_json: AsJson = False) -> None:
    """List the projects, with what they use of their quotas."""
    from phantomfit_studies.access.projects import list_projects

    with service_database() as database:
        found = list_projects(database)
    return print_json(list(map(asdict, found))) if as_json else print_projects(found)


def audit(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Only this project.")] = None,
    study: Annotated[int | None, flag("ID", "Only entries about this study.")] = None,
    limit: Annotated[int, flag("N", "The newest N entries.", min=1, max=10**9)] = 100,
    as_json: AsJson = False,
) -> None:
    """Show who read, exported, changed or deleted what, newest first."""
    from phantomfit_studies.access.audit import read_audit
    from phantomfit_studies.storage.quotas import project_row

    with service_database() as database:
        if name:
            with database.read() as session:
                project_row(session, name)
        found = read_audit(database, [name] if name else None, study_id=study, limit=limit)
    return print_json(list(map(asdict, found))) if as_json else print_audit(found)


def _quotas(cases: str | None, trials: str | None, slots: str | None) -> "dict[Quota, int | None]":
    """Parse the quota flags that were given. The value `none` becomes None, for no limit."""
    given: dict[Quota, str | None] = {"cases": cases, "trials": trials, "slots": slots}
    for key, text in given.items():
        if text is not None and text != "none" and not text.isdecimal():
            raise InputError(f"--{key} {text}: give a whole number, or none for no limit")
    return {key: None if it == "none" else int(it) for key, it in given.items() if it is not None}


app = menu(
    "project",
    "Keep groups apart on one server: their quotas, retention and audit log.",
    {"Commands": [create, list_all, quota, retention, audit]},
)

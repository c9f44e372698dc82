"""`phantomfit study`: the cases on a server."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import phantomfit
from phantomfit.cli.commands.operating import InProject
from phantomfit.cli.flags import AsJson, Name, Url
from phantomfit.cli.printing import print_json, print_table, print_warnings, say
from phantomfit_common.text import printable

if TYPE_CHECKING:
    from phantomfit.client import Client, UploadedCase


def upload(
    case: Annotated[Path, typer.Argument(metavar="CASE", help="A case file, folder or zip.")],
    name: Name = None,
    url: Url = None,
    as_json: AsJson = False,
    project: InProject = None,
) -> None:
    """Upload a case. Unless it is a zip, it is read here and only its geometry is sent."""
    with phantomfit.Client(url) as client:
        stored = send_case(client, case, name, project)
    if as_json:
        return print_json(stored)
    say(f"Case {stored.id} ({printable(stored.name)}) is stored.")


def cases(url: Url = None, as_json: AsJson = False) -> None:
    """List the cases, with their Dice before any deformation."""
    with phantomfit.Client(url) as client:
        found = client.cases()
    if as_json:
        return print_json(found)
    organs = list(dict.fromkeys(organ for it in found for organ in it.initial_dice))
    rows = [(it.id, it.name, *map(it.initial_dice.get, organs), it.part) for it in found]
    print_table(("id", "name", *(f"dice_{organ}" for organ in organs), "part"), rows, "No cases.")


def delete_case(
    case: Annotated[int, typer.Argument(metavar="CASE", help="The case's id.")], url: Url = None
) -> None:
    """Remove a case that no study uses."""
    with phantomfit.Client(url) as client:
        client.delete_case(case)
    say(f"Case {case} is deleted.")


def send_case(
    client: "Client", path: Path, name: str | None, project: str | None
) -> "UploadedCase":
    """Upload a case and print its warnings, including one if it is stored under another name."""
    stored = client.upload_case(path, name, project=project)
    print_warnings(stored.warnings)
    if stored.existed and name not in (None, stored.name):
        print_warnings([f"the project has this geometry already, as case {stored.id}"])
    return stored

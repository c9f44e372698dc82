"""`phantomfit study`: dropping meshes to save space, and bringing one back."""

import typer

import phantomfit
from phantomfit.cli.flags import AsJson, AwaitEnd, StudyId, TrialNumber, Url
from phantomfit.cli.printing import print_json, say
from phantomfit_common.text import printable
from phantomfit_studies.states import TrialState


def prune(study: StudyId, url: Url = None, as_json: AsJson = False) -> None:
    """Drop the meshes of dominated trials. Their parameters and scores stay."""
    with phantomfit.Client(url) as client:
        dropped = client.drop_meshes(study)
    if as_json:
        return print_json(dropped)
    say(f"Dropped {dropped.meshes} meshes, of {dropped.bytes / 2**20:.1f} MB in all.")


def resimulate(
    study: StudyId,
    number: TrialNumber,
    wait: AwaitEnd = False,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Have a worker bring back a trial's dropped mesh."""
    with phantomfit.Client(url) as client:
        found = client.resimulate(study, number, wait=wait)
    if as_json:
        print_json(found)
    else:
        cause = f": {printable(found.reason)}" if found.reason else "."
        say(f"The new simulation of trial {number} is {found.state}{cause}")
    if wait and found.state is not TrialState.COMPLETED:
        raise typer.Exit(1)

"""`phantomfit study`: refinements and the verdict."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import typer

import phantomfit
from phantomfit.cli.commands.study.results import trial_or_fit
from phantomfit.cli.flags import AsJson, AwaitEnd, StudyId, Url, WhichTrial
from phantomfit.cli.printing import print_json, print_table, say, verdict_lines
from phantomfit_common.errors import InputError
from phantomfit_studies.states import TrialState

if TYPE_CHECKING:
    from phantomfit.client import Refinement


def refine(
    study: StudyId,
    number: WhichTrial = None,
    wait: AwaitEnd = False,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Have a worker draw a trial's surfaces onto the target's."""
    with phantomfit.Client(url) as client:
        if (number := trial_or_fit(client, study, number)) is None:
            raise InputError(f"study {study} has no completed trial to refine")
        found = client.refine(study, number, wait=wait)
    if as_json:
        print_json(found)
    else:
        _print_refinements([found])
    if wait and found.state is not TrialState.COMPLETED:
        raise typer.Exit(1)


def refinements(study: StudyId, url: Url = None, as_json: AsJson = False) -> None:
    """List a study's refinements."""
    with phantomfit.Client(url) as client:
        found = client.refinements(study)
    if as_json:
        return print_json(found)
    _print_refinements(found)


def verdict(study: StudyId, url: Url = None, as_json: AsJson = False) -> None:
    """Say how far to trust a study's fit, and what to try."""
    with phantomfit.Client(url) as client:
        found = client.verdict(study)
    if as_json:
        return print_json(found)
    say(*verdict_lines(found), sep="\n")


def _print_refinements(found: Sequence["Refinement"]) -> None:
    organs = next((list(it.dice) for it in found if it.dice), [])
    rows = [
        (it.trial, it.state, *map((it.dice or {}).get, organs), it.seconds, it.worker, it.reason)
        for it in found
    ]
    scores = (f"dice_{organ}" for organ in organs)
    print_table(("trial", "state", *scores, "seconds", "worker", "reason"), rows, "No refinements.")

"""`phantomfit study`: reading and downloading results."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import phantomfit
from phantomfit.cli import flags
from phantomfit.cli.flags import AsJson, StudyId, Url, flag
from phantomfit.cli.printing import print_json, print_table, say
from phantomfit_common.errors import InputError
from phantomfit_common.output_folders import write_files
from phantomfit_common.text import printable
from phantomfit_phantom.exports.names import ALL_KINDS, IMAGE_FORMATS, KINDS, file_name, kinds_for

if TYPE_CHECKING:
    from phantomfit.client import Client, Study, Trial


def trials(study: StudyId, url: Url = None, as_json: AsJson = False) -> None:
    """List a study's trials."""
    with phantomfit.Client(url) as client:
        found = client.trials(study)
        if as_json:
            return print_json(found)
        _print_trials(client.study(study), found, "No trials yet.")


def trial(
    study: StudyId, number: flags.TrialNumber, url: Url = None, as_json: AsJson = False
) -> None:
    """Show one trial's parameters and result."""
    with phantomfit.Client(url) as client:
        found = client.trial(study, number)
        if as_json:
            return print_json(found)
        owner = client.study(study)
    _print_trials(owner, [found], "")
    say()
    rows = [(it.name, found.values[it.name], it.unit) for it in owner.variables]
    print_table(("parameter", "value", "unit"), rows, "")
    if log := found.details.get("log"):
        say("\nThe engine's log:", *map(printable, str(log).splitlines()), sep="\n")


def front(study: StudyId, url: Url = None, as_json: AsJson = False) -> None:
    """List the trials that no other beats."""
    with phantomfit.Client(url) as client:
        found = client.front(study)
        if as_json:
            return print_json(found)
        _print_trials(client.study(study), found.items, "No trial has completed.")


def hypervolume(
    study: StudyId,
    reference: Annotated[
        list[float] | None, flag("VALUE", "The reference point; give one value for each objective.")
    ] = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """List the evaluations at which the hypervolume rose."""
    with phantomfit.Client(url) as client:
        found = client.hypervolume(study, reference or None)
    if as_json:
        return print_json(found)
    rows = [(it.evaluations, it.trial, f"{it.hypervolume:.6g}") for it in found.items]
    header = ("evaluations", "trial", "hypervolume")
    print_table(header, rows, "No result lies inside the reference point.")


def metrics(
    study: StudyId,
    number: flags.TrialNumber,
    url: Url = None,
    as_json: AsJson = False,
    refined: flags.Refined = False,
) -> None:
    """Show a trial's Dice, HD95, mean surface distance and volumes."""
    with phantomfit.Client(url) as client:
        found = client.metrics(study, number, refined=refined)
    if as_json:
        return print_json(found)
    organs = {organ: scores.model_dump() for organ, scores in found.organs.items()}
    header = ("organ", *next(iter(organs.values())))
    print_table(header, [(organ, *scores.values()) for organ, scores in organs.items()], "")


def choose(
    study: StudyId,
    number: Annotated[
        int | None, typer.Argument(metavar="[TRIAL]", help="The trial's number.")
    ] = None,
    note: Annotated[str | None, flag("TEXT", "A note on why you chose this trial.")] = None,
    clear: Annotated[bool, typer.Option("--clear", help="Clear the choice instead.")] = False,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Mark a trial as the chosen fit."""
    if clear == (number is not None):
        raise InputError("give either a trial's number or --clear")
    with phantomfit.Client(url) as client:
        changed = client.choose(study, number, note)
    if as_json:
        return print_json(changed)
    say("No trial is chosen." if clear else f"Trial {number} is chosen.")


def export(
    study: StudyId,
    number: flags.WhichTrial = None,
    kinds: Annotated[
        list[str] | None,
        flag("KIND", f"What to download: {', '.join(ALL_KINDS)}. Default: all.", "--kind"),
    ] = None,
    image_format: flags.ImageFormat = IMAGE_FORMATS[0],
    out: Annotated[
        Path | None, flag("DIR", "Output folder (default: phantomfit-study-ID).")
    ] = None,
    url: Url = None,
    refined: flags.Refined = False,
) -> None:
    """Download trials.csv and front.csv, and one trial's masks, mesh, field and scores."""
    for kind in kinds or KINDS:
        file_name(kind, image_format)
    out = out or Path(f"phantomfit-study-{study}")
    with phantomfit.Client(url) as client:
        owner, outdated = client.study(study), list[str]()
        files = {"trials.csv": client.export_table(study)}
        files["front.csv"] = client.export_table(study, front=True)
        wants_trial = number is not None or owner.case_id is not None or kinds or refined
        if wants_trial and (number := trial_or_fit(client, study, number)) is not None:
            folder = f"trial-{number}/{'refined/' * refined}"
            outdated = [] if kinds else [folder + file_name(it, image_format) for it in ALL_KINDS]
            organs = client.case(owner.case_id).organs if owner.case_id else ()
            for kind in kinds or kinds_for(organs, uncertain=refined and owner.model > 2):
                content = client.export_trial(study, number, kind, image_format, refined=refined)
                files[folder + file_name(kind, image_format)] = content
    say(*write_files(out, files, outdated).values(), sep="\n")
    if wants_trial and number is None:
        raise InputError(f"study {study} has no completed trial, so only its tables are saved")


def trial_or_fit(client: "Client", study: int, number: int | None) -> int | None:
    """Return `number` if given, else the chosen trial's, else that of the best by mean Dice."""
    if number is None and (number := client.study(study).chosen_trial) is None:
        return client.front(study).best_trial
    return number


def _print_trials(study: "Study", found: Sequence["Trial"], if_empty: str) -> None:
    """Print a table of trials, with a column for each of the study's objectives and constraints."""
    names = [name if study.case_id is None else f"dice_{name}" for name in study.objectives]
    names += study.constraints
    rows = []
    for it in found:
        values = named.values() if (named := it.dice or it.outputs) else it.objectives
        scores = (None,) * len(names) if values is None else values
        rows.append((it.number, it.state, *scores, it.seconds, it.worker, it.reason))
    print_table(("trial", "state", *names, "seconds", "worker", "reason"), rows, if_empty)

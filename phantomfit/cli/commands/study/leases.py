"""`phantomfit study`: ask and tell, for a simulator that a script runs. These print JSON."""

from typing import Annotated, Literal

import typer

import phantomfit
from phantomfit.cli.flags import StudyId, TrialNumber, Url, flag
from phantomfit.cli.menu import command
from phantomfit.cli.printing import print_json
from phantomfit_common.errors import InputError

Lease = Annotated[str, typer.Argument(metavar="LEASE", help="The lease's token, from ask.")]


def ask(
    study: StudyId,
    worker: Annotated[str | None, flag("NAME", "A worker name to show beside the trial.")] = None,
    lease_seconds: Annotated[
        float | None, flag("S", "Seconds until the lease ends, unless renewed.")
    ] = None,
    url: Url = None,
) -> None:
    """Wait for a trial and lease it. The exit status is 1 once the study has ended."""
    from phantomfit.client.routes import ACTIVE

    with phantomfit.Client(url) as client:
        offer = client.ask(study, worker=worker, lease_seconds=lease_seconds)
        while offer.lease is None and offer.state in ACTIVE:
            offer = client.ask(study, worker=worker, lease_seconds=lease_seconds)
    print_json(offer)
    raise typer.Exit(0 if offer.lease else 1)


def renew(study: StudyId, number: TrialNumber, lease: Lease, url: Url = None) -> None:
    """Start a lease's time again. The exit status is 1 if it is over."""
    with phantomfit.Client(url) as client:
        ends_at = client.renew(study, number, lease)
    print_json({"ends_at": ends_at})
    raise typer.Exit(1 if ends_at is None else 0)


# Ignoring unknown options keeps a negative objective from being parsed as a flag.
@command(context_settings={"ignore_unknown_options": True})
def tell(
    study: StudyId,
    number: TrialNumber,
    lease: Lease,
    objectives: Annotated[list[float] | None, typer.Argument(metavar="[OBJECTIVE]...")] = None,
    infeasible: Annotated[
        str | None, flag("REASON", "Report that the parameters give no valid result.")
    ] = None,
    failed: Annotated[
        str | None, flag("REASON", "Report a machine failure, so that the trial is retried.")
    ] = None,
    url: Url = None,
) -> None:
    """Report a trial's result."""
    if bool(objectives) + (infeasible is not None) + (failed is not None) != 1:
        raise InputError("give exactly one of the objectives, --infeasible and --failed")
    status: Literal["completed", "infeasible", "failed"] = (
        "completed" if objectives else "infeasible" if failed is None else "failed"
    )
    with phantomfit.Client(url) as client:
        receipt = client.tell(
            study, number, lease, objectives or (), status=status, reason=infeasible or failed
        )
    print_json(receipt)


def release(study: StudyId, number: TrialNumber, lease: Lease, url: Url = None) -> None:
    """Hand a trial back unfinished."""
    with phantomfit.Client(url) as client:
        print_json(client.release(study, number, lease))

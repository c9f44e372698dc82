"""`phantomfit study`: operations that run as jobs on a server's workers."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import phantomfit
from phantomfit.cli.commands.operating import InProject, when
from phantomfit.cli.flags import AsJson, Url, flag
from phantomfit.cli.printing import print_json, print_notes, print_table, print_warnings, say
from phantomfit.cli.progress import shown_progress
from phantomfit_operations.progress import Progress
from phantomfit_operations.requests import named_json

if TYPE_CHECKING:
    from phantomfit.client import Client, Job, JobSummary

JobId = Annotated[int, typer.Argument(metavar="JOB", help="The job's id.")]
Wait = Annotated[bool, typer.Option("--wait", help="Follow the job until it has ended.")]
Out = Annotated[Path | None, flag("DIR", "Wait for the job, and save its files here.")]


def submit(
    operation: Annotated[
        str,
        typer.Argument(
            metavar="OPERATION",
            help="draft, course, cohort, fit, pair, compare, dose, accumulate, plan or tune.",
        ),
    ],
    files: Annotated[
        Path | None, typer.Argument(metavar="[FILES]", help="A zip, a folder or a file to upload.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        flag("NAME=VALUE", "An argument of the operation. The value may be JSON.", "--set"),
    ] = None,
    name: Annotated[
        str | None, flag("TEXT", "A label for the job. Never use the patient's name.")
    ] = None,
    upload_of: Annotated[int | None, flag("JOB", "Reuse this earlier job's upload.")] = None,
    priority: Annotated[int, flag("N", "In a project, higher-priority jobs run first.")] = 0,
    wait: Wait = False,
    out: Out = None,
    project: InProject = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Run an operation, such as a course, as a job on the server's workers."""
    options = named_json("set", settings)
    with phantomfit.Client(url) as client:
        submitted = client.submit_job(
            operation,
            files,
            options,
            name=name,
            upload_of=upload_of,
            project=project,
            priority=priority,
        )
        say(f"Job {submitted.id} is queued.", err=True)
        if submitted.left_out:
            print_warnings([f"{submitted.left_out} file(s) of other kinds were not stored"])
        for folder, code in submitted.renamed.items():
            say(f"  {code} is {folder}", err=True)
        _show(client, submitted, wait, out, as_json)


def jobs(url: Url = None, as_json: AsJson = False) -> None:
    """List the jobs, newest first."""
    with phantomfit.Client(url) as client:
        found = client.jobs()
    if as_json:
        return print_json(found)
    rows = [
        (it.id, it.name, it.operation, it.state, when(it.created_at), _news(it)) for it in found
    ]
    print_table(("id", "name", "operation", "state", "submitted", "progress"), rows, "No jobs.")


def job(
    job_id: JobId, wait: Wait = False, out: Out = None, url: Url = None, as_json: AsJson = False
) -> None:
    """Show a job, follow it, or save its files."""
    with phantomfit.Client(url) as client:
        _show(client, client.job(job_id), wait, out, as_json)


def cancel_job(job_id: JobId, url: Url = None) -> None:
    """End a job for good, with the studies that it has started."""
    with phantomfit.Client(url) as client:
        client.cancel_job(job_id)
    say(f"Job {job_id} is cancelled.")


def delete_job(job_id: JobId, url: Url = None) -> None:
    """Remove a job with its files, the studies that it has started, and their new cases."""
    with phantomfit.Client(url) as client:
        client.delete_job(job_id)
    say(f"Job {job_id} is deleted.")


def _show(client: "Client", shown: "Job", wait: bool, out: Path | None, as_json: bool) -> None:
    """Print a job, after waiting for it and saving its files if asked to.

    Raise an error if the job was waited for and did not complete.
    """
    from phantomfit.client.jobs import completed

    if wait or out:
        shown = completed(_followed(client, shown.id))
    saved = client.save_artifacts(shown.id, out) if out else {}
    if as_json:
        return print_json(shown)
    say(f"Job {shown.id} ({shown.name}) is {shown.state}. {_news(shown)}".strip())
    if shown.result:
        print_warnings(shown.result.get("warnings", ()))
        if answer := shown.result.get("answer"):
            print_notes([answer["text"], answer["sureness"]])
            print_table(shown.result["totals"]["header"], shown.result["totals"]["rows"], "")
    if out:
        say(f"Its {len(saved)} files are in {out}, and its figures in {saved['result.json']}.")
    elif shown.artifacts:
        say(f"It has {len(shown.artifacts)} files, which --out saves.")
    if not shown.expired:
        say(f"The server keeps its files until {when(shown.expires_at)}.")


def _followed(client: "Client", job_id: int) -> "Job":
    """Show a job's progress until it ends, and return the ended job."""
    told = None
    with shown_progress(f"Stopped following. Job {job_id} goes on.") as display:
        for last in client.watch_job(job_id):
            text, done, total = last.progress.text, last.progress.done, last.progress.total
            if total and not last.has_ended:
                display(Progress(text, done, total, "count"))
            elif text != told and not last.has_ended:
                display(Progress(told := text))
    return last


def _news(own: "JobSummary") -> str:
    """Describe a job's progress, the reason that it ended, or the expiry of its files."""
    if own.expired:
        return "The project's retention rule has deleted its files."
    if own.has_ended:
        return own.reason or ""
    progress = own.progress
    return progress.text + f" ({progress.done} of {progress.total})" * bool(progress.total)

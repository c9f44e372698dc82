"""`phantomfit slurm`: starts, lists and cancels workers on a cluster."""

import json
import shlex
from contextlib import closing
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

import typer

from phantomfit.cli.commands.worker import IDLE_HELP
from phantomfit.cli.flags import AsJson, Engines, Slots, flag
from phantomfit.cli.menu import menu
from phantomfit.cli.printing import say
from phantomfit_common.errors import InputError
from phantomfit_operations.requests import require_positive


def submit(
    workers: Annotated[int, flag("N", "The number of workers, each one Slurm job.")] = 10,
    slots: Slots = 1,
    time: Annotated[str, typer.Option(help="Each job's wall time, as for sbatch.")] = "24:00:00",
    partition: Annotated[str | None, typer.Option(help="The Slurm partition to run in.")] = None,
    account: Annotated[str | None, typer.Option(help="The Slurm account to charge.")] = None,
    mem: Annotated[str | None, typer.Option(help="Each job's memory, such as 4G.")] = None,
    sbatch: Annotated[
        list[str] | None, flag("OPTION", "Any other sbatch option, such as --sbatch=--qos=long.")
    ] = None,
    engines: Engines = None,
    idle_seconds: Annotated[float, flag("S", IDLE_HELP)] = 1800,
    logs: Annotated[Path, flag("DIR", "Folder for the jobs' logs.")] = Path("phantomfit-logs"),
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only print the sbatch command and script.")
    ] = False,
) -> None:
    """Start workers. They inherit this shell's environment, with its PHANTOMFIT_* variables."""
    from phantomfit_worker import slurm

    require_positive(workers=workers, slots=slots, idle_seconds=idle_seconds)
    named = {"partition": partition, "account": account, "mem": mem}
    extra = [f"--{name}={value}" for name, value in named.items() if value] + (sbatch or [])
    if stray := [option for option in extra if not option.startswith("-")]:
        raise InputError(f"--sbatch {stray[0]}: write an option in one word, as --qos=long")
    submission = slurm.Submission(workers, slots, time, idle_seconds, logs, engines or (), extra)
    if dry_run:
        say(f"{shlex.join(submission.command())} <<'EOF'\n{submission.script()}EOF")
        return

    from phantomfit_studies.settings import read_settings
    from phantomfit_worker.node import require_service

    settings = read_settings()
    require_service(settings)
    job = slurm.submit(submission)
    say(f"Submitted job {job}: {workers} workers, with logs in {logs}")
    hosts = {urlsplit(url or "").hostname for url in (settings.database_url, settings.broker_url)}
    if hosts & {None, "localhost", "127.0.0.1", "::1"}:
        say("warning: other nodes cannot reach a database or broker at localhost", err=True)


def status(as_json: AsJson = False) -> None:
    """List your workers' jobs, and what the database knows of each."""
    from phantomfit_studies.life_cycle.workers import list_workers
    from phantomfit_studies.settings import read_settings
    from phantomfit_studies.storage.database import Database
    from phantomfit_worker.slurm import list_jobs

    jobs, states = list_jobs(), {}
    if jobs and (url := read_settings().database_url):
        try:
            with closing(Database(url)) as database:
                for worker in reversed(list_workers(database)):
                    states[worker.name.rpartition("-job")[2]] = worker.state.value
        except InputError as error:
            say(f"warning: {error}", err=True)
    if as_json:
        rows = [job._asdict() | {"worker": states.get(job.id)} for job in jobs]
        say(json.dumps({"jobs": rows}, indent=2))
    elif jobs:
        line = "{:<14} {:<11} {:<11} {:<8} {}".format
        say(line("job", "state", "time left", "worker", "node"))
        for job in jobs:
            say(line(job.id, job.state, job.time_left, states.get(job.id, "-"), job.where))
    else:
        say("None of your phantomfit workers is waiting or running.")


def cancel(
    jobs: Annotated[
        list[str] | None, typer.Argument(help="Slurm job ids, such as 71 or 71_3 (default: all).")
    ] = None,
) -> None:
    """Cancel some of your workers, or all. Their trials go back to the queue."""
    from phantomfit_worker import slurm

    cancelled = slurm.cancel(jobs or [])
    say(f"Cancelled {', '.join(cancelled)}" if cancelled else "Nothing to cancel.")


app = menu("slurm", "Run workers as a Slurm job array.", {"Commands": [submit, status, cancel]})

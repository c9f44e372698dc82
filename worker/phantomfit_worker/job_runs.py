"""The worker's side of a job's run: fetches its files, watches its child, and stores its files.

Each run has a new child, which gives all its memory back, and a folder that is then removed.
"""

import logging
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from phantomfit_common.scratch import Scratch
from phantomfit_operations.progress import Progress
from phantomfit_studies.errors import NotFoundError, UnavailableError
from phantomfit_studies.life_cycle.jobs.runs import OUT, Run, note_progress, run_of
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.settings import Settings
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.job_files import UPLOAD, fetch_files, files_in, store_files
from phantomfit_studies.storage.records import Lease
from phantomfit_worker.delivery.reporting import Reporter
from phantomfit_worker.job_child import JobRequest
from phantomfit_worker.watched_child import WatchedChild

log = logging.getLogger(__name__)

PROGRESS_SECONDS = 1.0
"""Progress that only updates a count is stored at most once in this time."""
_UNPACKED = "unpacked"


def run_job_once(
    database: Database,
    settings: Settings,
    reporter: Reporter,
    lease: Lease,
    threads: int,
    wanted: Callable[[], bool],
) -> Outcome | None:
    """Run a job's leased run in a child process, store its files, and return its outcome.

    Return None if `wanted()` becomes false first.
    """
    try:
        run = reporter.insist(partial(run_of, database, lease))
        log.info("job %d (%s) runs as study %d", run.job_id, run.operation, lease.study.id)
        with Scratch() as home:
            reporter.insist(partial(_fetch, database, run, home))
            variables = {"TMPDIR": str(home / "tmp"), "PHANTOMFIT_THREADS": str(threads)}
            noting, memory_mb = _ProgressNoter(database, run.job_id), settings.job_mb
            request = JobRequest(run.operation, run.options, home, threads, memory_mb)
            with closing(
                WatchedChild("phantomfit_worker.job_child", "the job", noting, variables, memory_mb)
            ) as child:
                outcome = child.run(request, settings.trial_seconds, wanted)
            if outcome is None or outcome.status != "completed":
                return outcome
            files = _files_to_keep(home / OUT)
            reporter.insist(partial(store_files, database, run.job_id, run.area, files))
    except NotFoundError as error:
        return Outcome("failed", reason=str(error))
    except OSError as error:
        return Outcome("failed", reason=f"the job's files cannot be written: {error.strerror}")
    artifacts = [it for it in files if not Path(it).name.startswith(".")]
    return replace(outcome, details={**outcome.details, "area": run.area, "artifacts": artifacts})


def _fetch(database: Database, run: Run, home: Path) -> None:
    """Write the job's upload, its previous run's files and its copies of studies into `home`.

    The copies come last, since a finished study replaces the one that was only set up.
    """
    for name in (UPLOAD, "tmp"):
        (home / name).mkdir(exist_ok=True)
    for area, folder in ((UPLOAD, home / UPLOAD), (run.earlier, home / OUT), (run.copies, home)):
        if area:
            fetch_files(database, run.job_id, area, folder)


def _files_to_keep(out: Path) -> dict[str, Path]:
    """List the run's output files, leaving out those that were only unpacked from the upload."""
    return {name: it for name, it in files_in(out).items() if _UNPACKED not in Path(name).parts}


class _ProgressNoter:
    """Stores a job's progress in the database, skipping warnings and too frequent counts."""

    def __init__(self, database: Database, job_id: int) -> None:
        self._database, self._job_id = database, job_id
        self._next_count_at = 0.0

    def __call__(self, progress: Progress) -> None:
        is_count = progress.kind == "count"
        if progress.kind == "warning" or (is_count and time.monotonic() < self._next_count_at):
            return
        self._next_count_at = time.monotonic() + PROGRESS_SECONDS
        text = progress.text[:1].upper() + progress.text[1:]
        shown = {"text": text, "done": progress.done, "total": progress.total}
        with suppress(UnavailableError):
            note_progress(self._database, self._job_id, shown)

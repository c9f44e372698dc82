"""Runs a tuning's study on a server. A job sets it up, so the workers need no shared folder."""

import hashlib
import json
from pathlib import Path

from phantomfit.client.jobs import completed
from phantomfit.client.routes import Client
from phantomfit_common.writing import replacing
from phantomfit_operations.progress import Callback, report
from phantomfit_operations.tune import Finished, TuneRequest, finished
from phantomfit_studies.search_space.spec import StudySpec
from phantomfit_studies.storage.records import TUNING


def tune_on_server(
    folder: Path, spec: StudySpec, progress: Callback | None, url: str | None, request: TuneRequest
) -> Finished:
    """Run a tuning's study on a server, and wait for it.

    The study's id is noted in `folder`, so that the same search again continues that study.
    """
    search = spec.model_dump(mode="json", exclude={"budget"})
    key = hashlib.sha256(json.dumps(search, sort_keys=True).encode()).hexdigest()[:16]
    noted = folder / f"study-{key}.txt"
    with Client(url) as client:
        study = None
        if noted.is_file() and (number := noted.read_text(encoding="utf-8").strip()).isdecimal():
            study = next((it for it in client.studies() if it.id == int(number)), None)
        if study is None or study.engine not in (TUNING, spec.engine):
            study = client.study(_start(client, request, progress))
            with replacing(noted) as draft:
                draft.write_text(str(study.id))
        elif spec.budget > study.budget:
            study = client.extend(study.id, spec.budget)
        report(progress, f"The tuning is study {study.id} on the server")
        return finished(client.wait(study.id), client.trials(study.id))


def _start(client: Client, request: TuneRequest, progress: Callback | None) -> int:
    """Upload the implant as a job, and give the id of the study that it starts."""
    options, files = request.settings(), {}
    del options["keep_patient"]  # The plans are written here, from the files themselves.
    given = {key: getattr(request, key) for key in request.inputs}
    for key, value in (given | {"source_tables": request.source_tables or request.source}).items():
        if value is not None and Path(value).exists():
            options[key] = f"{key}/{Path(value).resolve().name}"
            files[options[key]] = Path(value)
        elif value is not None:
            options[key] = str(value)
    job_id = client.submit_job("tune", files or None, options).id
    report(progress, f"Job {job_id} sets up the tuning on the server's workers")
    job = next(it for it in client.watch_job(job_id) if it.studies or it.has_ended)
    return (job.studies or completed(job).studies)[0]

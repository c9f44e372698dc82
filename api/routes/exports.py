"""Downloads: tables of a study, and the ground truth of any trial."""

from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import fastapi
from fastapi import APIRouter, Query, Response
from fastapi.responses import FileResponse
from starlette.concurrency import run_in_threadpool
from starlette.types import Receive, Scope, Send

from api import models
from api.dependencies import Back, StudyId, TrialNumber
from api.scratch import Scratch
from phantom.exports.names import IMAGE_FORMATS, KINDS, file_name
from studies import cases, queries
from studies.database import Database
from studies.errors import ConflictError
from studies.export import trials_csv

if TYPE_CHECKING:
    from phantom.exports.kinds import Deformation

router = APIRouter(prefix="/studies/{study_id}", tags=["exports"])

_BINARY = "application/octet-stream"
_MEDIA_TYPES = {".json": "application/json", ".png": "image/png", ".gz": "application/gzip"}
_FILES: dict[int | str, dict[str, Any]] = {
    200: {"content": {media_type: {} for media_type in (_BINARY, *_MEDIA_TYPES.values())}}
}
_KINDS = "\n".join(f"- `{kind}`: {text}" for kind, text in KINDS.items())


class CsvResponse(Response):
    media_type = "text/csv"


class _ScratchFile(FileResponse):
    """Removes the file's folder afterwards, even if the download is broken off."""

    def __init__(self, scratch: Scratch, path: Path, name: str) -> None:
        super().__init__(path, filename=name, media_type=_MEDIA_TYPES.get(path.suffix, _BINARY))
        self._scratch = scratch

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, send)
        finally:
            self._scratch.remove()


@router.get("/exports/trials.csv", response_class=CsvResponse)
async def export_trials(backend: Back, study_id: StudyId) -> Response:
    """Every trial, one a row."""
    return await _table(backend, study_id, "trials")


@router.get("/exports/front.csv", response_class=CsvResponse)
async def export_front(backend: Back, study_id: StudyId) -> Response:
    """The trials of the front, one a row."""
    return await _table(backend, study_id, "front")


@router.get("/trials/{number}/metrics")
async def get_metrics(backend: Back, study_id: StudyId, number: TrialNumber) -> models.Metrics:
    """Dice, HD95, mean surface distance and volumes of a completed trial of a case."""
    await run_in_threadpool(_phantom_trial, backend.database, study_id, number)
    return await backend.tasks.run(_metrics, study_id, number)


@router.get("/trials/{number}/exports/{kind}", response_class=Response, responses=_FILES)
async def export_trial(
    backend: Back,
    study_id: StudyId,
    number: TrialNumber,
    kind: Annotated[str, fastapi.Path(description=_KINDS, json_schema_extra={"enum": [*KINDS]})],
    image_format: Annotated[
        str,
        Query(
            alias="format", description="For images.", json_schema_extra={"enum": [*IMAGE_FORMATS]}
        ),
    ] = IMAGE_FORMATS[0],
) -> Response:
    """One file of a completed trial of a case. The field and its Jacobian take seconds."""
    name = f"study-{study_id}-trial-{number}-{file_name(kind, image_format)}"
    await run_in_threadpool(_phantom_trial, backend.database, study_id, number)
    scratch = Scratch()
    try:
        path = await backend.tasks.run(_write, study_id, number, scratch.folder, kind, image_format)
    except BaseException:
        scratch.remove()
        raise
    return _ScratchFile(scratch, path, name)


async def _table(backend: Back, study_id: int, which: str) -> Response:
    # A small table is quicker to write here than a process is to start.
    if (study := await backend.polls.study(study_id)).planned + study.inherited <= 1000:
        text = await run_in_threadpool(_csv, backend.database, study_id, which)
    else:
        text = await backend.tasks.run(_csv, study_id, which)
    disposition = f'attachment; filename="study-{study_id}-{which}.csv"'
    return CsvResponse(text, headers={"Content-Disposition": disposition})


def _csv(database: Database, study_id: int, which: str) -> bytes:
    study, trials = queries.get_study(database, study_id), queries.list_trials(database, study_id)
    return trials_csv(study, queries.front_of(trials) if which == "front" else trials).encode()


def _phantom_trial(database: Database, study_id: int, number: int) -> tuple[int, Any]:
    """The case's id, and the trial's nodes (n, 3)."""
    trial = queries.get_trial(database, study_id, number)
    if (case_id := queries.get_study(database, study_id).case_id) is None:
        raise ConflictError(f"study {study_id} is not of a case, so its trials have no phantom")
    if (nodes := queries.trial_nodes(database, trial)) is None:
        cause = "its engine gave" if trial.objectives else f"it is {trial.state}, so it has"
        raise ConflictError(f"trial {number}: {cause} no deformed phantom")
    return case_id, nodes


def _deformation(database: Database, study_id: int, number: int) -> "Deformation":
    # A restored backup may give these numbers to another trial, but not its time.
    ended_at = queries.get_trial(database, study_id, number).ended_at
    return _kept_deformation(database, study_id, number, ended_at)


@lru_cache(1)
def _kept_deformation(database: Database, study_id: int, number: int, _: object) -> "Deformation":
    """Kept, because one trial's files are fetched in a row and share its costly field."""
    from phantom.exports.kinds import Deformation

    case_id, nodes = _phantom_trial(database, study_id, number)
    case, phantom = cases.load_case(database, case_id), cases.load_phantom(database, case_id)
    return Deformation(case, phantom, nodes)


def _metrics(database: Database, study_id: int, number: int) -> models.Metrics:
    scores = _deformation(database, study_id, number).scores
    return models.Metrics.model_validate({"organs": scores})


def _write(
    database: Database, study_id: int, number: int, folder: Path, kind: str, image_format: str
) -> Path:
    from phantom.exports.kinds import write_export

    return write_export(folder, _deformation(database, study_id, number), kind, image_format)

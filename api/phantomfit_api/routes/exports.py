"""Routes that download a study's tables, and the ground truth of any trial or refinement."""

from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import fastapi
from fastapi import APIRouter, Query, Response
from fastapi.responses import FileResponse, StreamingResponse
from starlette.concurrency import run_in_threadpool
from starlette.types import Receive, Scope, Send

from phantomfit_api.dependencies import Back, StudyId, TrialNumber
from phantomfit_api.tasks.shapes import Shape, fit_of, require_shape
from phantomfit_common.scratch import Scratch
from phantomfit_phantom.exports.names import ALL_KINDS, IMAGE_FORMATS, file_name
from phantomfit_reports.study.views import uncertainty_view
from phantomfit_studies import rest_models
from phantomfit_studies.storage.database import Database
from phantomfit_studies.trial_tables import stream_trials_csv, trials_csv

router = APIRouter(prefix="/studies/{study_id}", tags=["exports"])

_BINARY = "application/octet-stream"
_MEDIA_TYPES = {".json": "application/json", ".png": "image/png", ".gz": "application/gzip"}
_FILES: dict[int | str, dict[str, Any]] = {
    200: {"content": {media_type: {} for media_type in (_BINARY, *_MEDIA_TYPES.values())}}
}
_KINDS = "\n".join(f"- `{kind}`: {text}" for kind, text in ALL_KINDS.items())

Kind = Annotated[str, fastapi.Path(description=_KINDS, json_schema_extra={"enum": [*ALL_KINDS]})]
ImageFormat = Annotated[
    str,
    Query(
        alias="format",
        description="The file format, if the export is an image.",
        json_schema_extra={"enum": [*IMAGE_FORMATS]},
    ),
]


class CsvResponse(Response):
    media_type = "text/csv"


class _ScratchFile(FileResponse):
    """A file response that removes its folder afterwards, even if the download is broken off."""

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
    """Download all of the study's trials as CSV, with one row for each."""
    return await _table(backend, study_id, "trials")


@router.get("/exports/front.csv", response_class=CsvResponse)
async def export_front(backend: Back, study_id: StudyId) -> Response:
    """Download the trials on the study's front as CSV, with one row for each."""
    return await _table(backend, study_id, "front")


@router.get("/trials/{number}/metrics")
async def get_metrics(backend: Back, study_id: StudyId, number: TrialNumber) -> rest_models.Metrics:
    """Get the Dice, HD95, mean surface distance and volumes of a completed trial of a case."""
    return await _measure(backend, Shape(study_id, number, refined=False))


@router.get("/trials/{number}/refinement/metrics")
async def get_refinement_metrics(
    backend: Back, study_id: StudyId, number: TrialNumber
) -> rest_models.Metrics:
    """Get the Dice, HD95, mean surface distance and volumes of a completed refinement."""
    return await _measure(backend, Shape(study_id, number, refined=True))


@router.get("/trials/{number}/refinement/uncertainty")
async def get_uncertainty(
    backend: Back, study_id: StudyId, number: TrialNumber
) -> rest_models.Uncertainty:
    """Get a completed refinement's uncertainty, as the 95% radius in mm for each organ.

    The export `uncertainty` has the whole map.
    """
    shape = Shape(study_id, number, refined=True)
    await run_in_threadpool(require_shape, backend.database, shape)
    return await backend.tasks.run(_uncertainty, shape)


@router.get("/trials/{number}/exports/{kind}", response_class=Response, responses=_FILES)
async def export_trial(
    backend: Back,
    study_id: StudyId,
    number: TrialNumber,
    kind: Kind,
    image_format: ImageFormat = IMAGE_FORMATS[0],
) -> Response:
    """Download one file of a completed trial of a case. The field and its Jacobian take seconds."""
    return await _file(backend, Shape(study_id, number, refined=False), kind, image_format)


@router.get("/trials/{number}/refinement/exports/{kind}", response_class=Response, responses=_FILES)
async def export_refinement(
    backend: Back,
    study_id: StudyId,
    number: TrialNumber,
    kind: Kind,
    image_format: ImageFormat = IMAGE_FORMATS[0],
) -> Response:
    """Download one file of a completed refinement.

    The kinds of file are the same as for a trial.
    """
    return await _file(backend, Shape(study_id, number, refined=True), kind, image_format)


async def _measure(backend: Back, shape: Shape) -> rest_models.Metrics:
    await run_in_threadpool(require_shape, backend.database, shape)
    return await backend.tasks.run(_metrics, shape)


async def _file(backend: Back, shape: Shape, kind: str, image_format: str) -> Response:
    """Write one export in a task process, and return it as a download."""
    stem = f"study-{shape.study_id}-trial-{shape.number}" + ("-refined" if shape.refined else "")
    name = f"{stem}-{file_name(kind, image_format)}"
    await run_in_threadpool(require_shape, backend.database, shape)
    scratch = Scratch()
    try:
        path = await backend.tasks.run(_write, shape, scratch.folder, kind, image_format)
    except BaseException:
        scratch.remove()
        raise
    return _ScratchFile(scratch, path, name)


async def _table(backend: Back, study_id: int, which: str) -> Response:
    """Return the front, or a stream of all trials, as a CSV download."""
    study = await backend.polls.study(study_id)
    saved = {"Content-Disposition": f'attachment; filename="study-{study_id}-{which}.csv"'}
    if which == "front":
        text = await run_in_threadpool(lambda: trials_csv(study, backend.results.front(study)))
        return CsvResponse(text, headers=saved)
    pieces = stream_trials_csv(backend.database, study)
    # Read the header before the status is sent, so that an outage still gives a 503. A later outage
    # breaks off the download.
    header = await run_in_threadpool(next, pieces, "")
    return StreamingResponse(chain([header], pieces), headers=saved, media_type="text/csv")


def _metrics(database: Database, shape: Shape) -> rest_models.Metrics:
    return rest_models.Metrics.model_validate(
        {"organs": fit_of(database, shape).deformation.scores}
    )


def _uncertainty(database: Database, shape: Shape) -> rest_models.Uncertainty:
    return uncertainty_view(fit_of(database, shape).deformation)


def _write(database: Database, shape: Shape, folder: Path, kind: str, image_format: str) -> Path:
    from phantomfit_phantom.exports.kinds import write_export

    return write_export(folder, fit_of(database, shape).deformation, kind, image_format)

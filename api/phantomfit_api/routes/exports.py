"""Downloads: tables of a study, and the ground truth of any trial or refinement."""

from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import fastapi
from fastapi import APIRouter, Query, Response
from fastapi.responses import FileResponse
from starlette.concurrency import run_in_threadpool
from starlette.types import Receive, Scope, Send

from phantomfit_api.dependencies import Back, StudyId, TrialNumber
from phantomfit_api.heavy_work.scratch import Scratch
from phantomfit_phantom.exports.names import ALL_KINDS, IMAGE_FORMATS, file_name
from phantomfit_studies import rest_models
from phantomfit_studies.analyses.refinements import get_result
from phantomfit_studies.errors import ConflictError
from phantomfit_studies.storage import cases, queries
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.frozen_rows import Study, Trial
from phantomfit_studies.trial_tables import trials_csv

if TYPE_CHECKING:
    from phantomfit_phantom.exports.kinds import Deformation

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
    Query(alias="format", description="For images.", json_schema_extra={"enum": [*IMAGE_FORMATS]}),
]


class _Shape(NamedTuple):
    """Names a deformed phantom: a trial's, or that of its refinement."""

    study_id: int
    number: int
    refined: bool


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
async def get_metrics(backend: Back, study_id: StudyId, number: TrialNumber) -> rest_models.Metrics:
    """Dice, HD95, mean surface distance and volumes of a completed trial of a case."""
    return await _measure(backend, _Shape(study_id, number, refined=False))


@router.get("/trials/{number}/refinement/metrics")
async def get_refinement_metrics(
    backend: Back, study_id: StudyId, number: TrialNumber
) -> rest_models.Metrics:
    """Dice, HD95, mean surface distance and volumes of a completed refinement."""
    return await _measure(backend, _Shape(study_id, number, refined=True))


@router.get("/trials/{number}/exports/{kind}", response_class=Response, responses=_FILES)
async def export_trial(
    backend: Back,
    study_id: StudyId,
    number: TrialNumber,
    kind: Kind,
    image_format: ImageFormat = IMAGE_FORMATS[0],
) -> Response:
    """One file of a completed trial of a case. The field and its Jacobian take seconds."""
    return await _file(backend, _Shape(study_id, number, refined=False), kind, image_format)


@router.get("/trials/{number}/refinement/exports/{kind}", response_class=Response, responses=_FILES)
async def export_refinement(
    backend: Back,
    study_id: StudyId,
    number: TrialNumber,
    kind: Kind,
    image_format: ImageFormat = IMAGE_FORMATS[0],
) -> Response:
    """One file of a completed refinement, as for a trial."""
    return await _file(backend, _Shape(study_id, number, refined=True), kind, image_format)


async def _measure(backend: Back, shape: _Shape) -> rest_models.Metrics:
    await run_in_threadpool(_stored, backend.database, shape)
    return await backend.tasks.run(_metrics, shape)


async def _file(backend: Back, shape: _Shape, kind: str, image_format: str) -> Response:
    stem = f"study-{shape.study_id}-trial-{shape.number}" + ("-refined" if shape.refined else "")
    name = f"{stem}-{file_name(kind, image_format)}"
    await run_in_threadpool(_stored, backend.database, shape)
    scratch = Scratch()
    try:
        path = await backend.tasks.run(_write, shape, scratch.folder, kind, image_format)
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


def _result(database: Database, shape: _Shape) -> Trial:
    return get_result(database, shape.study_id, shape.number, refined=shape.refined)


def _stored(database: Database, shape: _Shape) -> tuple[Study, Any]:
    """The study, and the deformed nodes (n, 3)."""
    trial, study = _result(database, shape), queries.get_study(database, shape.study_id)
    if study.case_id is None:
        raise ConflictError(f"study {study.id} is not of a case, so its trials have no phantom")
    if (nodes := queries.trial_nodes(database, trial)) is None:
        cause = "its engine gave" if trial.objectives else f"it is {trial.state}, so it has"
        raise ConflictError(f"{trial.label}: {cause} no deformed phantom")
    return study, nodes


def _deformation(database: Database, shape: _Shape) -> "Deformation":
    # A restored backup may give these numbers to another trial, but not its time.
    return _kept_deformation(database, shape, _result(database, shape).ended_at)


@lru_cache(1)
def _kept_deformation(database: Database, shape: _Shape, _: object) -> "Deformation":
    """Kept, because one trial's files are fetched in a row and share its costly field."""
    from phantomfit_phantom.exports.kinds import Deformation

    study, nodes = _stored(database, shape)
    assert study.case_id is not None
    case, phantom = cases.load_case(database, study.case_id), cases.study_phantom(database, study)
    return Deformation(case, phantom, nodes)


def _metrics(database: Database, shape: _Shape) -> rest_models.Metrics:
    return rest_models.Metrics.model_validate({"organs": _deformation(database, shape).scores})


def _write(database: Database, shape: _Shape, folder: Path, kind: str, image_format: str) -> Path:
    from phantomfit_phantom.exports.kinds import write_export

    return write_export(folder, _deformation(database, shape), kind, image_format)

"""Routes that validate uploaded registrations against a trial. No upload is kept."""

import logging
from typing import Annotated

from fastapi import APIRouter, Form
from starlette.concurrency import run_in_threadpool

from phantomfit_api.dependencies import Back, StudyId, TrialNumber
from phantomfit_api.tasks.pool import TaskError
from phantomfit_api.tasks.shapes import Shape, require_shape
from phantomfit_api.tasks.validations import ValidationForm, run_validation, save_uploads
from phantomfit_common.errors import InputError
from phantomfit_common.scratch import Scratch
from phantomfit_studies.rest_validation import Validation

log = logging.getLogger(__name__)
router = APIRouter(prefix="/studies/{study_id}/trials/{number}", tags=["exports"])

Given = Annotated[ValidationForm, Form(media_type="multipart/form-data")]


@router.post("/validation")
async def validate_against_trial(
    backend: Back, study_id: StudyId, number: TrialNumber, form: Given
) -> Validation:
    """Measure the errors of uploaded registrations, with the trial as the ground truth.

    This does what the command `compare` does, and takes seconds.
    """
    return await _validate(backend, Shape(study_id, number, refined=False), form)


@router.post("/refinement/validation")
async def validate_against_refinement(
    backend: Back, study_id: StudyId, number: TrialNumber, form: Given
) -> Validation:
    """Measure the errors of uploaded registrations, with the trial's refinement as ground truth."""
    return await _validate(backend, Shape(study_id, number, refined=True), form)


async def _validate(backend: Back, shape: Shape, form: ValidationForm) -> Validation:
    """Save the uploads to a scratch folder, validate them in a task process, and remove them."""
    await run_in_threadpool(require_shape, backend.database, shape)
    scratch = Scratch()
    try:
        saved = await run_in_threadpool(save_uploads, form, scratch.folder)
        return await backend.tasks.run(run_validation, shape, saved)
    except TaskError as error:
        log.warning("a registration could not be validated: %s", error)
        raise InputError(
            "the files could not be read: one is damaged, or too large for this server"
        ) from None
    finally:
        await run_in_threadpool(scratch.remove)

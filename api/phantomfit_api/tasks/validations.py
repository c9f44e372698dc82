"""Turns the files and fields of a form into a validation report."""

import re
import shutil
from pathlib import Path
from typing import Any, Literal, NamedTuple

from fastapi import UploadFile
from pydantic import BaseModel, Field

from phantomfit_api.tasks.shapes import Shape, fit_of
from phantomfit_common.errors import InputError
from phantomfit_studies.rest_validation import Validation
from phantomfit_studies.storage.database import Database

_MOST_FILES = 12
_LONGEST_NAME_BYTES = 200
_UPLOADS = ("registrations", "inverses", "companions", "dose", "source_tables", "landmarks")


class ValidationForm(BaseModel, extra="forbid"):
    """The registrations to validate, with any other files and the options for reading them."""

    registrations: list[UploadFile] = Field(
        min_length=1,
        max_length=_MOST_FILES,
        description="The registrations to validate: displacement fields or transforms, in any "
        "format that `phantomfit compare` reads.",
    )
    inverses: list[UploadFile] = Field(
        default=[],
        max_length=_MOST_FILES,
        description="For each registration, in the same order, the one run in the opposite "
        "direction.",
    )
    companions: list[UploadFile] = Field(
        default=[],
        max_length=_MOST_FILES,
        description="Other files that the registrations or inverses need in their folder, such as "
        "a .raw file or an earlier stage's transform.",
    )
    dose: UploadFile | None = Field(
        default=None, description="A DICOM RTPLAN or RTDOSE file, to report dose errors in Gy."
    )
    dose_side: Literal["target", "source"] = Field(
        default="target", description="The scan that `dose` belongs to."
    )
    delivery: str | None = Field(
        default=None, max_length=40, description="How the dose was given, such as external/25."
    )
    source_tables: list[UploadFile] = Field(
        default=[],
        max_length=_MOST_FILES,
        description="The TG-43 tables of the plan's radioactive source, as CSV files.",
    )
    landmarks: UploadFile | None = Field(
        default=None, description="A CSV file of corresponding points in the target and the source."
    )
    tolerances: list[str] = Field(
        default=[],
        max_length=20,
        description="Tolerances that a registration must meet, each as NAME=VALUE, such as "
        "p95_mm=3.",
    )
    forward: bool | None = Field(
        default=None,
        description="True if the registrations map source points to target points, and false if "
        "they map target points to source points.",
    )
    aligned: bool = Field(
        default=False, description="Whether the registrations leave out the case's rigid transform."
    )
    ras: bool = Field(default=False, description="Their vectors are RAS.")
    units: Literal["mm", "voxels"] | None = None
    positions: bool = Field(
        default=False, description="Whether the fields hold positions instead of displacements."
    )
    joined: bool | None = Field(
        default=None,
        description="Whether an ANTs warp is to be combined with the transforms of its earlier "
        "stages.",
    )


class Saved(NamedTuple):
    """A form that can be sent to another process: its files by field, and its other values."""

    files: dict[str, list[Path]]
    values: dict[str, Any]


def save_uploads(form: ValidationForm, folder: Path) -> Saved:
    """Save the form's files below `folder`, and link the companions beside each registration.

    Each registration gets a folder of its own, since tools give every result the same name.
    """
    files: dict[str, list[Path]] = {}
    for field in _UPLOADS:
        given = getattr(form, field)
        uploads = given if isinstance(given, list) else [given] if given else []
        apart = field in ("registrations", "inverses")
        files[field] = [
            save_upload(upload, folder / (f"{field}-{n}" if apart else field))
            for n, upload in enumerate(uploads)
        ]
    for path in files["registrations"] + files["inverses"]:
        for companion in files["companions"]:
            if not (beside := path.with_name(companion.name)).exists():
                beside.hardlink_to(companion)
    return Saved(files, form.model_dump(exclude=set(_UPLOADS)))


def save_upload(upload: UploadFile, folder: Path) -> Path:
    """Save an uploaded file in `folder` under its own name, which must be plain and unused."""
    name = re.split(r"[/\\]", upload.filename or "")[-1]
    too_long = len(name.encode(errors="replace")) > _LONGEST_NAME_BYTES
    if not name.strip(".") or not name.isprintable() or too_long:
        raise InputError("each uploaded file needs a plain name, with its usual ending")
    folder.mkdir(exist_ok=True)
    if (path := folder / name).exists():
        raise InputError(f"{name} was uploaded twice")
    with path.open("wb") as stream:
        shutil.copyfileobj(upload.file, stream)
    return path


def run_validation(database: Database, shape: Shape, saved: Saved) -> Validation:
    """Compare the saved registrations with the fit, and return the figures and the HTML report."""
    from phantomfit_anatomy.readers.files import InputFile
    from phantomfit_operations.compare import CompareRequest, run_compare

    files = {
        field: [InputFile.at(path, path.parent) for path in paths]
        for field, paths in saved.files.items()
    }
    values, tables = dict(saved.values), None
    if paths := saved.files["source_tables"]:
        tables = InputFile.at(paths[0].parent, paths[0].parent.parent)
    dose, forward = next(iter(files["dose"]), None), values.pop("forward")
    is_on_source = values.pop("dose_side") == "source"
    request = CompareRequest(
        fit_of(database, shape),
        files["registrations"],
        forward=forward is True,
        backward=forward is False,
        inverse=files["inverses"],
        dose=None if is_on_source else dose,
        source_dose=dose if is_on_source else None,
        source_tables=tables,
        landmarks=next(iter(files["landmarks"]), None),
        tolerance=values.pop("tolerances"),
        **values,
    )
    result = run_compare(request)
    figures = result.to_dict()
    subject = f"trial {shape.number} of study {shape.study_id}{', refined' * shape.refined}"
    answer = {key: figures[key] for key in Validation.model_fields.keys() & figures.keys()}
    return Validation(**answer, html=result.page(subject))

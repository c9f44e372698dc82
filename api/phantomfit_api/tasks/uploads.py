"""Turns an uploaded zip into a stored case. Only geometry outlives the request."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from phantomfit_anatomy.case import MAX_TETS, MIN_TETS, Case
from phantomfit_anatomy.readers.archives import ZipLimits, opened_zip, unpack_zip
from phantomfit_api.gate.limits import MB, Limits
from phantomfit_studies import rest_models
from phantomfit_studies.storage.cases import add_case, find_case
from phantomfit_studies.storage.database import Database


def store_upload(
    database: Database, archive: Path, name: str | None, limits: Limits
) -> rest_models.UploadedCase:
    """Unpack a zip beside `archive`, then read, mesh and store its case.

    Raise `InputError` if the files cannot be used.
    """
    from phantomfit_anatomy.case.archive import case_digest
    from phantomfit_anatomy.case.file import read_case
    from phantomfit_anatomy.deidentifying import name_remover
    from phantomfit_operations.exported_case import case_file_for

    folder = archive.with_name("case")
    files = unpack(archive, folder, limits)
    warnings: list[str] = []
    if files == [folder / rest_models.GEOMETRY_FILE]:
        case = _read_geometry(files[0], limits)
    else:
        home = folder / "drafted-case"
        case_file = case_file_for(folder, home, warnings)
        case = read_case(case_file, confine_to=folder, warn=warnings.append)
    existed = find_case(database, case_digest(case)) is not None
    kept = list(map(name_remover(folder, zip_limits(limits)), warnings)) if warnings else []
    stored = add_case(database, case, name, warnings=kept)
    return rest_models.UploadedCase(**vars(replace(stored, warnings=warnings)), existed=existed)


def unpack(archive: Path, folder: Path, limits: Limits) -> list[Path]:
    """Unpack a zip into `folder` and list its files.

    Only plain files within the limits are written.
    """
    return unpack_zip(archive, folder, zip_limits(limits), "the upload")


def zip_limits(limits: Limits) -> ZipLimits:
    """Convert the server's limits to limits on a zip, with the messages for exceeding them."""
    return ZipLimits(
        limits.max_upload_files,
        limits.max_unpacked_mb * MB,
        f"the zip holds more than this server's limit of {limits.max_upload_files} files "
        "(PHANTOMFIT_MAX_UPLOAD_FILES)",
        f"the zip unpacks to more than this server's limit of {limits.max_unpacked_mb} MB "
        "(PHANTOMFIT_MAX_UNPACKED_MB)",
    )


def _read_geometry(path: Path, limits: Limits) -> Case:
    """Load a case that the client has already read, and check it as strictly as one from files."""
    from phantomfit_anatomy.case.archive import case_from_bytes
    from phantomfit_anatomy.case.checks import check_case
    from phantomfit_anatomy.case.evidence import MOST_LANDMARKS
    from phantomfit_anatomy.case.settings import SD_RANGE_MM
    from phantomfit_anatomy.readers.files import InputFile
    from phantomfit_anatomy.readers.structures import check_size

    file = InputFile.at(path, path.parent)
    with opened_zip(path, zip_limits(limits), "the upload"):  # it is a zip itself
        case = case_from_bytes(path.read_bytes())
    grids = [mask.grid for mask in (*case.source.values(), *case.target.values())]
    grids += filter(None, (case.source_image, case.target_image))
    for grid in grids:
        check_size(file, grid.shape)
    lines = [line for line in (case.applicator, case.canal) if line is not None]
    numbers = [case.transform, *lines, *(it for grid in grids for it in (grid.origin, grid.axes))]
    finest = case.tets if case.refine_tets is None else case.refine_tets
    if not (
        MIN_TETS <= case.tets <= finest <= MAX_TETS
        and all(np.isfinite(it).all() for it in numbers)
        and (case.contour_sd_mm is None or SD_RANGE_MM[0] <= case.contour_sd_mm <= SD_RANGE_MM[1])
        and case.pairs.is_sound
        and len(case.pairs) <= 2 * MOST_LANDMARKS
    ):
        raise file.error("holds numbers that no case can have")
    check_case(file, case)
    return case

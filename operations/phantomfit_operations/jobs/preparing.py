"""Turns an upload and its options into a job that names no patient, and refuses what cannot run."""

import posixpath
from collections.abc import Callable, Collection, Mapping
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from phantomfit_anatomy.deidentifying import deidentify
from phantomfit_anatomy.readers.archives import ZipLimits
from phantomfit_anatomy.readers.dicom.folders import DicomFiles
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_operations.jobs.catalog import COURSE_FILE, Operation, operation_called
from phantomfit_operations.jobs.running import request_for
from phantomfit_operations.requests import listed
from phantomfit_studies.life_cycle.jobs.control import NewJob
from phantomfit_studies.storage.job_files import files_in


class Upload(NamedTuple):
    """Holds a job's files, from which whatever identifies a patient has been removed.

    Attributes:
        paths: The stored name of each file and folder, by the name that the user knows.
        text: Removes the patients' names and IDs from a text.
        folder: Where the files are, or None if they belong to the earlier job `of_job`.
        left_out: The number of files that were not copied.
    """

    paths: Mapping[str, str]
    text: Callable[[str], str] = str
    folder: Path | None = None
    left_out: int = 0
    of_job: int | None = None

    @classmethod
    def cleaned(cls, source: Path, destination: Path, limits: ZipLimits) -> "Upload":
        """Copy the user's files from `source`, without what identifies a patient."""
        done = deidentify(source, destination, limits)
        if not files_in(destination):
            raise InputError("the upload holds no file of a kind that phantomfit reads")
        return cls(done.paths, done.text, destination, done.left_out)

    @classmethod
    def stored(cls, job_id: int, names: Collection[str]) -> "Upload":
        """Reuse the files with these names, which an earlier job has stored."""
        folders = {it.as_posix() for name in names for it in PurePosixPath(name).parents}
        return cls({name: name for name in (*names, *folders)}, of_job=job_id)

    def find(self, written: str) -> str | None:
        """Give the stored name of a path, or of the only path that ends in it."""
        name = PurePosixPath(written.replace("\\", "/")).as_posix()
        ending = [it for it in self.paths if it.endswith(f"/{name}")]
        return self.paths.get(name, self.paths[ending[0]] if len(ending) == 1 else None)


class Prepared(NamedTuple):
    """Holds a job that is ready to be queued.

    Attributes:
        renamed: For a cohort, each patient's code by the name of her folder.
    """

    job: NewJob
    renamed: dict[str, str]


def prepare_job(
    operation_name: str, name: str | None, given: Mapping[str, Any], upload: Upload
) -> Prepared:
    """Check a job's options, and rename the files in them. Raises `InputError`."""
    operation = operation_called(operation_name)
    given = operation.checked(given)
    options = {key: _cleaned(operation, key, it, upload) for key, it in given.items()}
    _add_defaults(operation, options, upload)
    request_for(operation, options, Path())
    name = upload.text(name or options.get("name") or operation_name.capitalize())
    files = files_in(upload.folder) if upload.folder else {}
    if operation_name == "cohort":
        return _cohort(name, options, upload, files, chosen="folder" in given)
    # A trial that the user names can be used while its study goes on.
    studies = dict.fromkeys(listed(options.get("study")), "trial" not in options)
    return Prepared(NewJob(operation_name, name, options, files, upload.of_job, studies), {})


def _cleaned(operation: Operation, key: str, value: Any, upload: Upload) -> Any:
    """Give an option's value with its files renamed, and with no patient's name in its texts."""
    if key == COURSE_FILE and upload.of_job is None:
        raise InputError(f"{argument(key)} corrects a draft: name that job as `upload_of`")
    if key == "protocol" and upload.find(value) is None:
        return upload.text(value)
    if key in operation.files:
        names = [_stored_name(key, it, upload) for it in listed(value)]
        return names if isinstance(value, list) else names[0]
    if key == "delivery":
        texts = [f"{k}={v}" for k, v in value.items()] if isinstance(value, dict) else listed(value)
        parts = (it.rpartition("=") for it in texts)
        return [
            f"{_stored_name(key, file, upload)}={how}" if file else how for file, _, how in parts
        ]
    return _without_names(value, upload.text)


def _stored_name(key: str, written: str, upload: Upload) -> str:
    if (name := upload.find(written)) is None:
        raise InputError(
            f"options.{key}: the upload has no {written[:200]!r} of a kind that phantomfit reads"
        )
    return name


def _without_names(value: Any, text: Callable[[str], str]) -> Any:
    """Remove the patients' names from every text in a JSON value, keys included."""
    if isinstance(value, dict):
        return {text(key): _without_names(it, text) for key, it in value.items()}
    if isinstance(value, list):
        return [_without_names(it, text) for it in value]
    return text(value) if isinstance(value, str) else value


def _add_defaults(operation: Operation, options: dict[str, Any], upload: Upload) -> None:
    """Fill in the file options that the job left out, from what the upload holds."""
    if options.get("demo"):
        return
    if operation.whole_upload and not upload.paths:
        raise InputError("file: this operation needs an upload")
    if operation.whole_upload:
        options.setdefault(operation.whole_upload, ".")
    if options.get("scan") == "." and upload.folder:
        # It is the upload's only file, or a series that may lie some folders deep.
        options["scan"] = posixpath.commonpath(list(files_in(upload.folder))) or "."
    if operation.implant and upload.folder and not options.keys() >= set(operation.implant):
        found = DicomFiles(InputFile.at(upload.folder, upload.folder).descendants())
        doses = found.of("RTPLAN") or found.of("RTDOSE")
        for key, files in zip(operation.implant, (doses, found.of("RTSTRUCT")), strict=True):
            if key not in options and len(files) > 1:
                raise InputError(f"the upload has {len(files)} files that could be {argument(key)}")
            if files:
                options.setdefault(key, PurePosixPath(files[0].name).as_posix())


def _cohort(
    name: str, options: dict[str, Any], upload: Upload, files: dict[str, Path], *, chosen: bool
) -> Prepared:
    """Make a job for each patient, which is given her files alone."""
    if upload.of_job is not None:
        raise InputError("a cohort needs an upload of its own")
    shared = options.get("source_tables")
    exports = _exports_in(options["folder"], upload, files, shared)
    if len(exports) == 1 and not chosen:  # It is the zip of a folder that holds the patients.
        exports = _exports_in(next(iter(exports.values())), upload, files, shared)
    if not exports:
        raise InputError("a cohort's upload must hold a folder or a zip for each patient")
    settings = {key: it for key, it in options.items() if key != "folder"}
    codes = {known: f"P{number:03}" for number, known in enumerate(sorted(exports), 1)}
    parts = [
        NewJob(
            "course",
            code,
            settings | {"export": exports[known]},
            {it: path for it, path in files.items() if _lies_in(it, exports[known], shared)},
        )
        for known, code in codes.items()
    ]
    return Prepared(NewJob("cohort", name, options, parts=parts), codes)


def _exports_in(
    folder: str, upload: Upload, files: Collection[str], source_tables: str | None
) -> dict[str, str]:
    """Give the stored name of each folder and zip in a folder, by the name that the user knows."""
    return {
        known: stored
        for known, stored in upload.paths.items()
        if stored not in (".", source_tables)
        and PurePosixPath(stored).parent == PurePosixPath(folder)
        and (stored not in files or stored.lower().endswith(".zip"))
    }


def _lies_in(name: str, *places: str | None) -> bool:
    """Tell whether a file is one of these places, or lies below one."""
    return any(PurePosixPath(name).is_relative_to(it) for it in places if it)

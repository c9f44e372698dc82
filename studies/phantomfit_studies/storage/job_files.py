"""Keeps a job's files in the database, so that the server and the workers share no file system.

A file is stored in parts, and no more than a few parts are in memory at a time.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from sqlalchemy import func, insert, literal, select
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.orm import Session

from phantomfit_studies.errors import NotFoundError
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.tables import JobFileRow

UPLOAD = "upload"
"""The storage area, a kind of folder within a job, that holds the files that the user sent."""
PART_BYTES = 4 * 2**20


def files_in(folder: Path) -> dict[str, Path]:
    """List all the files below a folder, by their relative names."""
    paths = sorted(it for it in folder.rglob("*") if it.is_file())
    return {it.relative_to(folder).as_posix(): it for it in paths}


def store_files(database: Database, job_id: int, area: str, files: Mapping[str, Path]) -> None:
    """Store files under their names. After an outage, the same call again adds what is missing."""
    statement = (sqlite if database.embedded else postgresql).insert(JobFileRow)
    for parts in _batches(files):
        rows = [{"job_id": job_id, "area": area, **part} for part in parts]
        with database.write() as session:
            session.connection().execute(statement.on_conflict_do_nothing(), rows)


def _batches(files: Mapping[str, Path]) -> Iterator[list[dict[str, Any]]]:
    """Split the files into parts, and gather small ones for one transaction."""
    batch, size = [], 0
    for name, path in files.items():
        with path.open("rb") as stream:
            for part in range(path.stat().st_size // PART_BYTES + 1):
                data = stream.read(PART_BYTES)
                batch.append({"name": name, "part": part, "data": data})
                if (size := size + len(data)) >= PART_BYTES:
                    yield batch
                    batch, size = [], 0
    if batch:
        yield batch


def copy_upload(session: Session, from_job_id: int, to_job_id: int) -> None:
    """Give a job the upload of another, without taking it out of the database."""
    columns = JobFileRow.area, JobFileRow.name, JobFileRow.part, JobFileRow.data
    rows = select(literal(to_job_id), *columns).filter_by(job_id=from_job_id, area=UPLOAD)
    session.execute(insert(JobFileRow).from_select([JobFileRow.job_id, *columns], rows))


def stored_sizes(database: Database, job_id: int, area: str) -> dict[str, int]:
    """Give the size in bytes of each file in an area, by its name."""
    query = select(JobFileRow.name, func.sum(func.length(JobFileRow.data)))
    with database.read() as session:
        rows = session.execute(query.filter_by(job_id=job_id, area=area).group_by(JobFileRow.name))
        return {name: int(size) for name, size in rows}


def stored_parts(database: Database, job_id: int, area: str, name: str) -> Iterator[bytes]:
    """Yield a file's content. Raises `NotFoundError` if it is deleted meanwhile."""
    query = select(JobFileRow.data).filter_by(job_id=job_id, area=area, name=name)
    part, size = 0, PART_BYTES
    while size == PART_BYTES:  # Only the last part is shorter, and it may be empty.
        with database.read() as session:
            data = session.scalar(query.filter_by(part=part))
        if data is None:
            raise NotFoundError(f"job {job_id} no longer has the file {name}")
        yield data
        part, size = part + 1, len(data)


def fetch_file(database: Database, job_id: int, area: str, name: str, path: Path) -> None:
    """Write one stored file to `path`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as stream:
        stream.writelines(stored_parts(database, job_id, area, name))


def fetch_files(database: Database, job_id: int, area: str, folder: Path) -> None:
    """Write all the files of an area into a folder."""
    for name in stored_sizes(database, job_id, area):
        if not (folder / name).resolve().is_relative_to(folder.resolve()):
            raise ValueError(f"job {job_id} has a file that would lie outside its folder")
        fetch_file(database, job_id, area, name, folder / name)

"""Writes a field as a DICOM registration between two of a patient's own series."""

from pathlib import Path

from pydicom.dataset import Dataset
from pydicom.uid import UID

from phantomfit_anatomy.field import Field
from phantomfit_anatomy.readers.dicom import folders
from phantomfit_anatomy.readers.dicom.datasets import open_start, parsing
from phantomfit_anatomy.writers.dicom.objects import Study, give_identity, item, reference, save
from phantomfit_anatomy.writers.dicom.registration import registration_dataset
from phantomfit_anatomy.writers.dicom.series import Series


def write_own_registration(
    path: Path, field: Field, target: folders.Series, source: folders.Series, *, keep_patient: bool
) -> None:
    """Write `field`, which leads from the target's series to the source's. Raises `InputError`."""
    (fixed, fixed_start), (moving, moving_start) = _as_written(target), _as_written(source)
    dataset = registration_dataset(Study(), field, fixed, moving, 902, "Fitted field")
    give_identity(dataset, fixed_start if keep_patient else None)
    by_study: dict[str, list[Dataset]] = {}
    starts = (fixed_start, moving_start)
    for start, listed in zip(starts, dataset.ReferencedSeriesSequence, strict=True):
        study_uid = start.get("StudyInstanceUID") or dataset.StudyInstanceUID
        by_study.setdefault(study_uid, []).append(listed)
    del dataset.ReferencedSeriesSequence
    if own := by_study.pop(dataset.StudyInstanceUID, None):
        dataset.ReferencedSeriesSequence = own
    if by_study:
        dataset.StudiesContainingOtherReferencedInstancesSequence = [
            item(StudyInstanceUID=uid, ReferencedSeriesSequence=its)
            for uid, its in by_study.items()
        ]
    save(dataset, path)


def _as_written(series: folders.Series) -> tuple[Series, Dataset]:
    """Convert a series to the writers' form, and return it with its first file's header."""
    first = series.files[0]
    if series.scan.frame is None:
        raise first.error("names no frame of reference, so no registration can refer to it")
    with parsing(first):
        starts = [open_start(file) for file in series.files]
        images = [reference(start) for start in starts]
        uid = starts[0].SeriesInstanceUID
    return Series(uid, UID(series.scan.frame), series.grid(first), images), starts[0]

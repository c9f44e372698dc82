"""Which scans a DICOM object refers to, by the UIDs of frames, series and images."""

from collections.abc import Iterator

from pydicom.dataset import Dataset

from phantomfit_anatomy.readers.dicom.datasets import frame_of
from phantomfit_anatomy.readers.structures import ScanIdentity


def nested(dataset: Dataset, *keywords: str) -> Iterator[Dataset]:
    """Yield the items at the end of a path of nested sequences, any of which may be absent."""
    for item in dataset.get(keywords[0]) or []:
        yield from nested(item, *keywords[1:]) if keywords[1:] else [item]


def uids_in(dataset: Dataset, keyword: str, *path: str) -> frozenset[str]:
    """Collect the UIDs under `keyword`, in the data set or in the items at the end of `path`."""
    items = nested(dataset, *path) if path else [dataset]
    return frozenset(uid for item in items if (uid := frame_of(item, keyword)))


def drawn_on(dataset: Dataset) -> frozenset[str]:
    """Return the UIDs of the series and images that a structure set or segmentation is drawn on."""
    found: set[str] = set()
    own = uids_in(dataset, "ReferencedFrameOfReferenceUID", "StructureSetROISequence")
    for frame in nested(dataset, "ReferencedFrameOfReferenceSequence"):
        # A set may also list the scans that were registered to its own.
        if own and frame_of(frame) not in (*own, None):
            continue
        for series in nested(frame, "RTReferencedStudySequence", "RTReferencedSeriesSequence"):
            found |= uids_in(series, "SeriesInstanceUID")
            found |= uids_in(series, "ReferencedSOPInstanceUID", "ContourImageSequence")
    if not found:
        path_to_images = ("ROIContourSequence", "ContourSequence", "ContourImageSequence")
        found |= uids_in(dataset, "ReferencedSOPInstanceUID", *path_to_images)
    return frozenset(found).union(*_listed_series(dataset) if not found else ())


def registered_scans(dataset: Dataset) -> list[ScanIdentity]:
    """Identify the scan of each item in a registration, by its frame, its images or both."""
    listed, scans = _listed_series(dataset), []
    for item in dataset.get("DeformableRegistrationSequence") or dataset.RegistrationSequence:
        images = uids_in(item, "ReferencedSOPInstanceUID", "ReferencedImageSequence")
        frame = frame_of(item) or frame_of(item, "SourceFrameOfReferenceUID")
        scans.append(ScanIdentity(frame, images.union(*(own for own in listed if own & images))))
    return scans


def _listed_series(dataset: Dataset) -> list[frozenset[str]]:
    """Return each series' UID with its images', from the Common Instance Reference (C.12.2)."""
    studies = [dataset, *nested(dataset, "StudiesContainingOtherReferencedInstancesSequence")]
    return [
        uids_in(series, "SeriesInstanceUID")
        | uids_in(series, "ReferencedSOPInstanceUID", "ReferencedInstanceSequence")
        for study in studies
        for series in nested(study, "ReferencedSeriesSequence")
    ]

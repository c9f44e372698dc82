"""The structures in a DICOM file of any kind, and what a folder of DICOM files holds."""

from dataclasses import replace

from phantomfit_anatomy.grid import Grid
from phantomfit_anatomy.readers.dicom.datasets import open_dicom, parsing
from phantomfit_anatomy.readers.dicom.folders import DicomFiles, Series, series_for
from phantomfit_anatomy.readers.dicom.patients import patient_of
from phantomfit_anatomy.readers.dicom.plans import read_plan
from phantomfit_anatomy.readers.dicom.references import drawn_on
from phantomfit_anatomy.readers.dicom.seg import read_segmentation
from phantomfit_anatomy.readers.dicom.structure_sets import read_structure_set
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import Contents, ScanIdentity


def read_dicom(file: InputFile) -> Contents:
    """Read the structures in a DICOM structure set, segmentation or brachytherapy plan."""
    with parsing(file):
        dataset = open_dicom(file)
        modality, patient = dataset.get("Modality"), patient_of(dataset)
        if modality == "RTPLAN":
            return replace(read_plan(file, dataset), patient=patient)
        if modality in ("RTSTRUCT", "SEG") or "StructureSetROISequence" in dataset:
            read = read_segmentation if modality == "SEG" else read_structure_set
            return replace(read(file, dataset), drawn_on=drawn_on(dataset), patient=patient)
    kind = f"is DICOM {modality}" if modality in ("CT", "MR", "REG", "RTDOSE") else "is truncated,"
    raise file.error(f"{kind} or otherwise holds no structures: choose an RTSTRUCT, SEG or RTPLAN")


def read_dicom_folder(folder: InputFile) -> Contents | None:
    """Read a folder's one structure set or segmentation, or return None if it has none.

    If its images are in the folder too, the result has their grid.
    """
    files = DicomFiles(folder.children())
    if len(sets := files.of("RTSTRUCT", "SEG")) > 1:
        names = ", ".join(file.path.name for file in sets[:10])
        raise folder.error(f"holds {len(sets)} structure sets: name the file of one of {names}")
    if not sets:
        return None
    contents = read_dicom(sets[0])
    if len(fitting := series_for(files.series(), contents.scan)) != 1:
        return contents
    uids = contents.drawn_on or fitting[0].scan.uids
    return replace(contents, grid=fitting[0].grid(folder), whole_scan=True, drawn_on=uids)


def read_series(place: InputFile, scan: ScanIdentity) -> tuple[Grid, frozenset[str]]:
    """Return the grid and the UIDs of the series that `series_of` finds."""
    series = series_of(place, scan)
    return series.grid(place), series.scan.uids


def series_of(place: InputFile, scan: ScanIdentity) -> Series:
    """Find the scan's series in a folder or below it, or in one multi-frame file."""
    if not place.path.is_dir():
        if not (fitting := series_for(DicomFiles([place]).series(), scan)):
            raise place.error("is one DICOM file: name the folder that holds the series")
    else:
        fitting = series_for(DicomFiles(place.children()).series(), scan)
        if not any(own.scan.uids & scan.uids for own in fitting):
            below = series_for(DicomFiles(place.descendants()).series(), scan)
            named = any(own.scan.uids & scan.uids for own in below)
            fitting = below if named or not fitting else fitting
    if len(fitting) != 1:
        found = f", but {', '.join(map(str, fitting[:10]))}" if fitting else ""
        raise place.error(
            f"does not hold one image series in the structures' frame of reference{found}"
        )
    return fitting[0]

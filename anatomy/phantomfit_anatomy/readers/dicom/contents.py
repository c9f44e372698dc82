"""The structures in a DICOM file of any kind, and what a folder of DICOM files holds."""

from dataclasses import replace

from pydicom.dataset import Dataset

from phantomfit_anatomy.grid import Grid
from phantomfit_anatomy.readers.dicom import is_dicom
from phantomfit_anatomy.readers.dicom.datasets import frame_of, open_dicom, parsing, series_grid
from phantomfit_anatomy.readers.dicom.references import drawn_on
from phantomfit_anatomy.readers.dicom.rt import read_plan, read_structure_set
from phantomfit_anatomy.readers.dicom.seg import read_segmentation
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import Contents, check_size


def read_dicom(file: InputFile) -> Contents:
    with parsing(file):
        dataset = open_dicom(file)
        modality = dataset.get("Modality")
        if modality == "RTSTRUCT" or "StructureSetROISequence" in dataset:
            return replace(read_structure_set(file, dataset), drawn_on=drawn_on(dataset))
        if modality == "RTPLAN":
            return read_plan(file, dataset)
        if modality == "SEG":
            return replace(read_segmentation(file, dataset), drawn_on=drawn_on(dataset))
    kind = f"is DICOM {modality}" if modality in ("CT", "MR", "REG", "RTDOSE") else "is truncated,"
    raise file.error(f"{kind} or otherwise holds no structures: choose an RTSTRUCT, SEG or RTPLAN")


class DicomFolder:
    def __init__(self, folder: InputFile) -> None:
        self._folder = folder
        self._headers: dict[InputFile, Dataset] = {}
        for file in filter(is_dicom, folder.children()):
            with parsing(file):
                self._headers[file] = open_dicom(file, pixels=False)

    def contents(self) -> Contents | None:
        """Its one structure set or segmentation, on the grid of its images if they are there."""
        sets = [f for f, h in self._headers.items() if h.get("Modality") in ("RTSTRUCT", "SEG")]
        if len(sets) > 1:
            raise self._folder.error(f"holds {len(sets)} structure sets: name the file of one")
        if not sets:
            return None
        contents = read_dicom(sets[0])
        grid = self.grid(next((s.frame for s in contents.structures if s.frame), None))
        return replace(contents, grid=grid, whole_scan=True) if grid else contents

    def grid(self, frame: str | None) -> Grid | None:
        """The grid of the image series in this frame of reference, if there is just one."""
        series: dict[str, list[Dataset]] = {}
        with parsing(self._folder):
            for header in self._headers.values():
                is_slice = "ImagePositionPatient" in header and header.get("Modality") != "RTDOSE"
                if is_slice and (frame is None or frame_of(header) in (frame, None)):
                    series.setdefault(str(header.get("SeriesInstanceUID")), []).append(header)
            stacks = [images for images in series.values() if len(images) > 2]
            grid = series_grid(self._folder, stacks[0]) if len(stacks) == 1 else None
        if grid:
            check_size(self._folder, grid.shape)
        return grid

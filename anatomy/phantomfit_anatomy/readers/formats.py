"""Tells a file's format and hands it to its reader. DICOM's library loads only when needed."""

import re
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from phantomfit_anatomy.grid import Grid, Mask, union
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.image_headers import header_reader, read_header
from phantomfit_anatomy.readers.label_maps import read_label_map
from phantomfit_anatomy.readers.markups import read_markups
from phantomfit_anatomy.readers.structures import Contents, Structure, check_size
from phantomfit_anatomy.readers.surfaces import read_surfaces
from phantomfit_anatomy.readers.tables import read_points

if TYPE_CHECKING:
    from pydicom.dataset import Dataset

_TABLES = (".csv", ".tsv", ".txt", ".fcsv", ".xyz", ".dat")
_MASK_SUFFIX = re.compile(r"(?i)\.(nii(\.gz)?|(seg\.)?(nrrd|nhdr)|mh[ad]|stl|obj)$")


def read_contents(file: InputFile) -> Contents:
    """The structures in a file of any supported format, or in a folder."""
    if file.path.is_dir():
        return _folder(file)
    if not (start := file.head(50)):
        raise file.error("is an empty file")
    suffix = file.path.suffix.lower()
    if start.startswith(b"version https://git-lfs"):
        raise file.error("is only a Git LFS pointer: fetch the file itself")
    if suffix in (".stl", ".obj"):
        return read_surfaces(file)
    if is_dicom(file):
        return _dicom(file)
    if header_reader(file):
        return read_label_map(file)
    if start.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise file.error("is an archive or a workbook: unpack it, or save the sheet as CSV")
    if suffix == ".json":
        return read_markups(file)
    if suffix in _TABLES:
        return Contents(file, [Structure("the line", line=read_points(file))])
    raise file.error(
        "is truncated, or is none of DICOM, NIfTI, NRRD, MetaImage, STL, OBJ, markups and CSV"
    )


def read_image_grid(file: InputFile, frame: str | None) -> Grid:
    """The grid of an image file, or of the DICOM series in a folder that lies in `frame`."""
    if not file.path.is_dir():
        if is_dicom(file):
            raise file.error("is one DICOM file: name the folder that holds the series")
        grid: Grid | None = read_header(file).grid
    else:
        grid = _series(file, _headers(file), frame)
    if grid is None:
        raise file.error("does not hold one image series in the structures' frame of reference")
    check_size(file, grid.shape)
    return grid


def is_dicom(file: InputFile) -> bool:
    """Without a preamble, a file begins with a low tag of group 2 or 8."""
    start = file.head(132)
    return start[128:] == b"DICM" or (start[:2] in (b"\2\0", b"\x08\0") and start[3:4] == b"\0")


def _dicom(file: InputFile) -> Contents:
    from phantomfit_anatomy.readers.dicom.datasets import open_dicom, parsing
    from phantomfit_anatomy.readers.dicom.rt import read_plan, read_structure_set
    from phantomfit_anatomy.readers.dicom.seg import read_segmentation

    with parsing(file):
        dataset = open_dicom(file)
        modality = dataset.get("Modality")
        if modality == "RTSTRUCT" or "StructureSetROISequence" in dataset:
            return read_structure_set(file, dataset)
        if modality == "RTPLAN":
            return read_plan(file, dataset)
        if modality == "SEG":
            return read_segmentation(file, dataset)
    kind = f"is DICOM {modality}" if modality in ("CT", "MR", "REG", "RTDOSE") else "is truncated,"
    raise file.error(f"{kind} or otherwise holds no structures: choose an RTSTRUCT, SEG or RTPLAN")


def _folder(folder: InputFile) -> Contents:
    """One structure set or segmentation, perhaps with its images; or one mask file an organ."""
    headers = _headers(folder)
    sets = [file for file, header in headers if header.get("Modality") in ("RTSTRUCT", "SEG")]
    if len(sets) > 1:
        raise folder.error(f"holds {len(sets)} structure sets: name the file of one")
    if sets:
        contents = _dicom(sets[0])
        frame = next((s.frame for s in contents.structures if s.frame), None)
        grid = _series(folder, headers, frame)
        return replace(contents, grid=grid, whole_scan=True) if grid else contents
    files = [file for file in folder.children() if _MASK_SUFFIX.search(file.path.name)]
    if not files:
        raise folder.error("is a folder with no structure set, segmentation or mask in it")
    structures = [
        Structure(_MASK_SUFFIX.sub("", file.path.name), region=partial(_whole_file, file))
        for file in files
    ]
    images = [file for file in files if header_reader(file)]
    grid = read_header(images[0]).grid if images else None
    return Contents(folder, structures, grid, whole_scan=grid is not None)


def _whole_file(file: InputFile, lattice: Grid | None) -> Mask | None:
    structures = read_contents(file).structures
    if len(structures) > 1:
        file.warn(f"its {len(structures)} structures count as one")
    masks = [mask for structure in structures if (mask := structure.region(lattice))]
    return union(masks) if masks else None


def _headers(folder: InputFile) -> list[tuple[InputFile, "Dataset"]]:
    if not (files := [file for file in folder.children() if is_dicom(file)]):
        return []
    from phantomfit_anatomy.readers.dicom.datasets import open_dicom, parsing

    headers = []
    for file in files:
        with parsing(file):
            headers.append((file, open_dicom(file, pixels=False)))
    return headers


def _series(
    folder: InputFile, headers: list[tuple[InputFile, "Dataset"]], frame: str | None
) -> Grid | None:
    from phantomfit_anatomy.readers.dicom.datasets import frame_of, parsing, series_grid

    series: dict[str, list[Dataset]] = {}
    with parsing(folder):
        for _, header in headers:
            is_slice = "ImagePositionPatient" in header and header.get("Modality") != "RTDOSE"
            if is_slice and (frame is None or frame_of(header) in (frame, None)):
                series.setdefault(str(header.get("SeriesInstanceUID")), []).append(header)
        stacks = [images for images in series.values() if len(images) > 2]
        grid = series_grid(folder, stacks[0]) if len(stacks) == 1 else None
    if grid:
        check_size(folder, grid.shape)
    return grid

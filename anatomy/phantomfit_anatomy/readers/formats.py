"""The file formats that hold structures, and which of them a file or folder is in."""

import pkgutil
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from phantomfit_anatomy.grid import Grid, Mask, union
from phantomfit_anatomy.readers.dicom import is_dicom
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.images.headers import header_reader, read_header
from phantomfit_anatomy.readers.structures import Contents, ScanIdentity, Structure, check_size


class Format(NamedTuple):
    """A file format that holds structures.

    A file is in the format if its name has one of the `endings`, or `recognises` says so.

    `reader` names a function from `InputFile` to `Contents` as `module:function`, within this
    package. It is imported on first use, so that no format pays for another's library. With
    `regions`, a folder of such files is a scan with one organ in each file.
    """

    name: str
    reader: str
    endings: str = ""
    recognises: Callable[[InputFile], object] = lambda _: False
    regions: bool = True

    def ending_of(self, file: InputFile) -> str:
        """Return the longest of the endings that the file's name has, in any case, or ""."""
        return max(filter(file.path.name.lower().endswith, ["", *self.endings.split()]), key=len)


_IMAGES = ".nii .nii.gz .nrrd .seg.nrrd .nhdr .seg.nhdr .mha .mhd"

# A file is read by the first format that fits it.
FORMATS = [
    Format("STL, OBJ", "surfaces:read_surfaces", ".stl .obj"),
    Format("DICOM", "dicom.contents:read_dicom", recognises=is_dicom),
    Format("NIfTI, NRRD, MetaImage", "images.label_maps:read_labels", _IMAGES, header_reader),
    Format("markups", "markups:read_markups", ".json", regions=False),
    Format("CSV", "point_tables:read_line", ".csv .tsv .txt .fcsv .xyz .dat", regions=False),
]


def read_contents(file: InputFile) -> Contents:
    """Read the structures in a file of any supported format, or in a folder."""
    if file.path.is_dir():
        return _folder(file)
    if not (start := file.head(50)):
        raise file.error("is an empty file")
    if start.startswith(b"version https://git-lfs"):
        raise file.error("is only a Git LFS pointer: fetch the file itself")
    form = next((f for f in FORMATS if f.ending_of(file) or f.recognises(file)), None)
    if start.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")) and not (form and form.regions):
        raise file.error("is an archive or a workbook: unpack it, or save the sheet as CSV")
    if form is None:
        raise file.error(f"is truncated, or is none of {', '.join(f.name for f in FORMATS)}")
    read: Callable[[InputFile], Contents] = pkgutil.resolve_name(f"{__package__}.{form.reader}")
    return read(file)


def read_image_grid(file: InputFile, frame: str | None) -> Grid:
    """Read the grid of an image file, or of the DICOM series in a folder that lies in `frame`."""
    return read_image(file, ScanIdentity(frame))[0]


def read_image(file: InputFile, scan: ScanIdentity) -> tuple[Grid, frozenset[str]]:
    """Read the grid of an image file or of the scan's DICOM series, and that series' UIDs."""
    if file.path.is_dir() or is_dicom(file):
        from phantomfit_anatomy.readers.dicom.contents import read_series

        return read_series(file, scan)
    grid = read_header(file).grid
    check_size(file, grid.shape)
    return grid, frozenset()


def _folder(folder: InputFile) -> Contents:
    """Read a folder that holds one structure set or segmentation, or one mask file per organ.

    A structure set or segmentation may have its images beside it.
    """
    files = folder.children()
    if any(map(is_dicom, files)):
        from phantomfit_anatomy.readers.dicom.contents import read_dicom_folder

        if contents := read_dicom_folder(folder):
            return contents
    names = {
        file: file.path.name[: -len(ending)]
        for file in files
        for form in reversed(FORMATS)
        if form.regions and (ending := form.ending_of(file))
    }
    if not names:
        raise folder.error("is a folder with no structure set, segmentation or mask in it")
    structures = [Structure(n, region=partial(_whole_file, file)) for file, n in names.items()]
    grid = next((read_header(file).grid for file in names if header_reader(file)), None)
    return Contents(folder, structures, grid, whole_scan=grid is not None)


def _whole_file(file: InputFile, lattice: Grid | None) -> Mask | None:
    """Read all of a file's structures as one mask."""
    structures = read_contents(file).structures
    if len(structures) > 1:
        file.warn(f"its {len(structures)} structures count as one")
    masks = [mask for structure in structures if (mask := structure.region(lattice))]
    return union(masks) if masks else None

"""Lists the structure sets and registrations in a planning system's exported folder or zip."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.readers.archives import ZipLimits, is_unpacked, unpack_zip
from phantomfit_anatomy.readers.centrelines import named_tandem
from phantomfit_anatomy.readers.dicom.contents import read_dicom
from phantomfit_anatomy.readers.dicom.datasets import open_dicom, parsing
from phantomfit_anatomy.readers.dicom.folders import DicomFiles, Series, series_for
from phantomfit_anatomy.readers.dicom.references import registered_scans, uids_in
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import Contents, ScanIdentity
from phantomfit_anatomy.readers.transforms import read_transform
from phantomfit_anatomy.roles import identify
from phantomfit_common.errors import InputError
from phantomfit_common.writing import new_folder

_ZIP_LIMITS = ZipLimits(
    100_000,
    16 * 2**30,
    "the zip holds over 100,000 files: unpack it, and name the folder",
    "the zip unpacks to over 16 GB: unpack it, and name the folder",
)

DRAWINGS = ("RTSTRUCT", "SEG")


@dataclass(frozen=True, eq=False)
class StructureSet:
    """A structure set or a segmentation, with the series that it belongs to."""

    contents: Contents
    uids: frozenset[str]
    digest: bytes
    patient: str
    scan: ScanIdentity
    series: Series | None

    def __str__(self) -> str:
        count = len(self.contents.structures)
        return f"{self.contents.file.name} ({count} structures, {self.series or 'no images'})"

    @property
    def has_bladder(self) -> bool:
        names = [(it.name, it.interpreted_type) for it in self.contents.structures]
        return any(identity.role == "bladder" for identity in identify(names))

    @property
    def has_applicator(self) -> bool:
        return any(s.is_channel for s in self.contents.structures) or bool(
            named_tandem(self.contents)
        )


def is_zip(place: InputFile) -> bool:
    return not place.path.is_dir() and place.head(4) in (b"PK\3\4", b"PK\5\6")


def unpacked(place: InputFile, home: Path) -> InputFile:
    """Unpack a zip into a folder in `home`, and return that. Anything else is returned as it is."""
    if not is_zip(place):
        return place
    folder = home / (place.path.stem if place.path.suffix else f"{place.path.name}-files")
    if not folder.exists():
        with new_folder(folder) as draft:
            unpack_zip(place.path, draft, _ZIP_LIMITS, place.name)
    elif not is_unpacked(place.path, folder, _ZIP_LIMITS, place.name):
        raise place.error(f"would be unpacked into {folder}, which holds other files: move that")
    return replace(place, path=folder) if folder.is_dir() else place


def readable(files: DicomFiles, *modalities: str) -> list[tuple[Contents, frozenset[str]]]:
    """Read the contents and the UID of each file of these modalities.

    External-beam plans are skipped. A file that cannot be read is left out with a warning.
    """
    found = []
    for file in files.of(*modalities):
        try:
            with parsing(file):
                if "RTPLAN" in modalities and "ApplicationSetupSequence" not in open_dicom(file):
                    continue
                uids = uids_in(files.starts[file], "SOPInstanceUID")
            found.append((read_dicom(file), uids))
        except InputError as error:
            file.warnings.append(f"{error}; it is left out")
    return found


def structure_sets(files: DicomFiles) -> list[StructureSet]:
    """Read each structure set and segmentation, and find the series that it was drawn on."""
    series, sets = files.series(), []
    for contents, uids in readable(files, *DRAWINGS):
        scan = contents.scan
        fitting = series_for(series, scan) if scan.frame or scan.uids else []
        own = fitting[0] if len(fitting) == 1 else None
        if own and scan.uids and not own.scan.uids & scan.uids:
            # Another series of the same frame may not show all of the organs.
            own = None
        scan = replace(scan, uids=scan.uids | own.scan.uids) if own else scan
        with parsing(contents.file):
            patient = str(files.starts[contents.file].get("PatientID") or "")
        digest = hashlib.sha256(contents.file.path.read_bytes()).digest()
        sets.append(StructureSet(contents, uids, digest, patient, scan, own))
    return sets


def rigid_registrations(
    files: DicomFiles, source: ScanIdentity, target: ScanIdentity
) -> list[tuple[InputFile, Array]]:
    """Find the rigid registrations that link these two scans, each with its (4, 4) matrix."""
    links = []
    for file in files.of("REG"):
        quiet = replace(file, warnings=[])
        try:
            with parsing(file):
                # A deformable one is passed over unread: it may be very large.
                if str(files.starts[file].get("SOPClassUID")).endswith(".66.3"):
                    continue
                scans = registered_scans(open_dicom(file, pixels=False))
            matrix = read_transform(quiet, source, target)
        except InputError as error:
            if "registers other scans" not in str(error):
                file.warnings.append(f"{error}; it is left out")
            continue
        # If both scans share a frame, only the image UIDs show that a registration is of others.
        ours = source.uids | target.uids
        others = source.frame == target.frame and any(
            s.uids and ours and not s.uids & ours for s in scans
        )
        if not (quiet.warnings or others):
            links.append((file, matrix))
    return links

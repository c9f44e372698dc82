"""Reads each scan of a course: its structures, images, tandem and doses."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path

from phantomfit_anatomy.alignment import Anatomy
from phantomfit_anatomy.case.surroundings import find_in_ct
from phantomfit_anatomy.grid import Array, Grid, Mask, union
from phantomfit_anatomy.readers.centrelines import centreline, likely_centreline, ring_points
from phantomfit_anatomy.readers.dicom import is_dicom
from phantomfit_anatomy.readers.dicom.folders import DicomFiles, Series, series_for
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.formats import read_contents, read_image
from phantomfit_anatomy.readers.scans import read_scan, read_series_scan
from phantomfit_anatomy.readers.structures import Contents, ScanIdentity, Structure
from phantomfit_anatomy.roles import identify
from phantomfit_dose.biology import StatedDelivery, parse_delivery
from phantomfit_dose.combining import addable
from phantomfit_dose.distribution import NOTHING_STATED, Dose, read_dose
from phantomfit_dose.evaluation import point_doses
from phantomfit_dose.histograms import fine_mask
from phantomfit_dose.placement import check_placement
from phantomfit_dose.source_tables import SourceTables
from phantomfit_operations.courses.course_file import NAME, DoseEntry, ScanEntry
from phantomfit_operations.inputs import Inputs, digest_of
from phantomfit_reports.provenance import InputRecord

UTERINE_ROLES = ("hr-ctv", "uterus", "cervix")
"""The roles that may serve as the phantom's vagina-uterus, in the order of preference."""


@dataclass(frozen=True, eq=False)
class CourseScan:
    """Holds one scan of a course, in its own frame.

    Attributes:
        structures: The structures that have each role.
        image: The grid of its images, if they are known.
        series: Its images, if they are DICOM.
        key: A digest of the inputs that its alignment depends on.
        ring: Points (n, 3) in mm along its applicator's ring or ovoids, if it has any.
    """

    entry: ScanEntry
    contents: Contents
    structures: dict[str, list[Structure]]
    image: Grid | None
    series: Series | None
    anatomy: Anatomy
    key: str
    doses: list[Dose] = field(default_factory=list)
    ring: Array | None = None
    landmarks: InputFile | None = None

    @property
    def label(self) -> str:
        return self.entry.label

    @property
    def identity(self) -> ScanIdentity:
        """The frame of reference and the UIDs by which a registration may refer to the scan."""
        own = self.contents.scan
        return ScanIdentity(
            own.frame, own.uids | (self.series.scan.uids if self.series else own.uids)
        )

    @property
    def has_implant(self) -> bool:
        """Whether any of its doses is not external beam."""
        return any(not dose.is_external for dose in self.doses)

    @property
    def sure_tandem(self) -> Array | None:
        """The tandem's centreline (n, 3) in mm, or None if it is missing or only a guess."""
        is_guess = self.entry.applicator is None or self.entry.applicator.guess
        return None if is_guess else self.anatomy.tandem

    @cached_property
    def surroundings(self) -> tuple[Mask | None, Mask | None]:
        """The masks of its bones and its body: as drawn, or else as found in its CT."""
        anatomy, drawn = self.anatomy, self.contents.structures
        roles = identify([(it.name, it.interpreted_type) for it in drawn])
        outlines = (
            it.region(self.image)
            for it, own in zip(drawn, roles, strict=True)
            if own.role == "body"
        )
        body = next((it for it in outlines if it), None)
        scan = anatomy.read_scan() if anatomy.read_scan and not anatomy.bones else None
        found = find_in_ct(scan, anatomy.organs) if scan and scan.modality == "CT" else {}
        return anatomy.bones or found.get("bones"), body or found.get("body")

    @cached_property
    def fine_masks(self) -> dict[str, Mask]:
        """Each role's mask on small voxels, for dose-volume figures. Bones are left out."""
        return {
            role: union([mask for it in own if (mask := fine_mask(it))])
            for role, own in self.structures.items()
            if role != "bones"
        }


@dataclass
class ScanReader:
    """Reads scans, and records each file among the `inputs`."""

    inputs: Inputs
    tables: SourceTables | None
    repair_half_time_h: float
    _series: dict[Path, list[Series]] = field(default_factory=dict)

    def read(self, entry: ScanEntry) -> CourseScan:
        """Read a scan's files, and check that its doses lie on its anatomy."""
        label = entry.label
        contents = read_contents(self.inputs.open(f"The structures of {label}", entry.structures))
        structures = {role: list(map(contents.find, own)) for role, own in entry.roles.items()}
        image, series, reader = contents.grid, None, None
        if entry.images is not None:
            place = self.inputs.files[f"The images of {label}"] = InputFile.at(entry.images)
            if place.path.is_dir() or is_dicom(place):
                series = self._series_in(place, contents.scan)
                image, reader = series.grid(place), partial(read_series_scan, place, series)
            else:
                image, reader = read_image(place, contents.scan)[0], partial(read_scan, place)
            digests = sorted(map(digest_of, series.files if series else [place]))
            self.inputs.records[f"The images of {label}"] = InputRecord(_digest(*digests))
        masks = {role: _mask(contents, own, image) for role, own in structures.items()}
        bones = masks.pop("bones", None)
        if not masks:
            raise contents.file.error(
                f"has no organ or target: name them in {NAME}; {contents.listing()}"
            )
        tandem, ring = self._applicator(entry, contents)
        anatomy = Anatomy(masks, bones, tandem, reader)
        own = (
            it.sha256 for role, it in self.inputs.records.items() if role.endswith(f" of {label}")
        )
        key = _digest(
            *own, repr(entry.roles), repr(entry.applicator and entry.applicator.structure)
        )
        given = entry.landmarks
        table = self.inputs.open(f"The landmarks of {label}", given.file) if given else None
        scan = CourseScan(entry, contents, structures, image, series, anatomy, key, [], ring, table)
        for number, dose in enumerate(entry.doses, 1):
            scan.doses.extend(self._doses(dose, f"{label}, dose {number}", contents))
        uterus = next((masks[it] for it in UTERINE_ROLES if it in masks), None)
        for found in scan.doses:
            if (
                None not in (found.frame, contents.scan.frame)
                and found.frame != contents.scan.frame
            ):
                raise found.file.error(
                    f"lies in another frame of reference than the structures of {label}"
                )
            if uterus:
                check_placement(found, label, uterus, anatomy.tandem)
        return scan

    def _series_in(self, place: InputFile, scan: ScanIdentity) -> Series:
        """Find the one image series in a folder or file that belongs to the scan."""
        if place.path not in self._series:
            files = place.descendants() if place.path.is_dir() else [place]
            self._series[place.path] = DicomFiles(files).series()
        if len(fitting := series_for(self._series[place.path], scan)) != 1:
            raise place.error(
                "does not hold one image series in the structures' frame of reference"
            )
        return fitting[0]

    def _applicator(
        self, entry: ScanEntry, structures: Contents
    ) -> tuple[Array | None, Array | None]:
        """Read the tandem's centreline, and points along the ring or the ovoids."""
        if (choice := entry.applicator) is None:
            return None, None
        contents = structures
        if choice.file != entry.structures:
            contents = read_contents(
                self.inputs.open(f"The applicator of {entry.label}", choice.file)
            )
        line = (
            likely_centreline(contents)
            if choice.structure is None
            else contents.find(choice.structure)
        )
        if line is None:
            raise contents.file.error(f"choose the tandem with `structure`; {contents.listing()}")
        tandem = centreline(contents.file, line)
        return tandem, ring_points(contents, tandem)

    def _doses(self, entry: DoseEntry, title: str, contents: Contents) -> list[Dose]:
        """Read a plan's dose as it was delivered, with one dose for each fraction group."""
        plan = self.inputs.open(f"{title}, plan", entry.plan) if entry.plan else None
        stated = parse_delivery(entry.delivery) if entry.delivery else NOTHING_STATED

        def read(file: InputFile, how: StatedDelivery) -> Dose:
            return read_dose(
                file,
                self.tables,
                how,
                repair_half_time_h=self.repair_half_time_h,
                structures=contents.structures,
                plan=plan,
            )

        parts = []
        for number, path in enumerate(entry.grids, 1):
            parts.append(read(self.inputs.open(f"{title}, grid {number}", path), stated))
            if (
                parts[-1].delivery is None
                and parts[-1].planned_fractions is None
                and entry.fractions
            ):
                # Its plan does not say how many fractions the grid holds, and the user has.
                parts[-1] = read(parts[-1].file, stated._replace(fractions=entry.fractions))
            if parts[-1].delivery is None:
                raise parts[-1].file.error(
                    f"{parts[-1].why_no_eqd2}. Give its number of `fractions` in {NAME}, or its"
                    ' `delivery`, such as "external/25"'
                )
        if plan and not parts:
            parts = [read(plan, stated._replace(fractions=entry.fractions or stated.fractions))]
            point_doses(parts[0])
        if plan:
            self.inputs.name_plan(f"{title}, plan", parts[0].plan_title)
        whole = addable(parts)
        if entry.fractions and len(whole) > 1:
            raise whole[0].file.error(
                f"is one of several whole doses, so `fractions` is unclear: give each a"
                f" [[scan.dose]] of its own in {NAME}"
            )
        return [it.in_fractions(entry.fractions) if entry.fractions else it for it in whole]


def _mask(contents: Contents, structures: list[Structure], lattice: Grid | None) -> Mask:
    """Join structures into one mask. Raises `InputError` if one has no volume."""
    masks = []
    for structure in structures:
        if (mask := structure.region(lattice)) is None:
            raise contents.file.error(f"{structure.name} has no volume")
        masks.append(mask)
    return union(masks)


def _digest(*texts: str) -> str:
    return hashlib.sha256("".join(texts).encode()).hexdigest()

"""Makes up a course, as a planning system would export it. It shows no patient.

Every scan is one anatomy, moved by a smooth motion that is known in closed form and that leaves the
bones in place. So the true accumulated dose is known too.
"""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pydicom
from pydicom.dataset import Dataset
from pydicom.uid import RTPlanStorage, SpatialRegistrationStorage
from scipy import ndimage

from phantomfit_anatomy import curve
from phantomfit_anatomy.alignment import turned_about
from phantomfit_anatomy.grid import Array, Grid, Mask, move_points
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.scan import Modality, Scan
from phantomfit_anatomy.synthetic.clinical import implant_anatomy
from phantomfit_anatomy.writers.dicom.objects import Study, decimals, item, new_uid, reference, save
from phantomfit_anatomy.writers.dicom.series import Series, write_series
from phantomfit_anatomy.writers.dicom.structure_set import Outlined, write_structure_set
from phantomfit_common.writing import new_folder
from phantomfit_dose.planning.synthetic import unplanned_implant
from phantomfit_dose.readers.rtplan import read_plan
from phantomfit_dose.source_tables.generic import generic_tables
from phantomfit_dose.tg43 import Calculator
from phantomfit_dose.writers.rtdose import DoseHeader, write_rtdose
from phantomfit_dose.writers.rtplan import Batch, plan_bytes

NOTICE = "This course is synthetic, and shows no patient."
ORGANS = {"vagina_uterus": "HR-CTV", "bladder": "Bladder", "rectum": "Rectum", "sigmoid": "Sigmoid"}

_FIRST_DAY = datetime(2026, 1, 5, 9)
_LATTICE = Grid(np.array([-80.0, -100, -90]), 2 * np.eye(3), (81, 91, 96))
_CERVIX, _BLADDER, _SIGMOID = np.array([[1.0, -2, 18], [3, -47, 2], [5, 22, 53]])
_TISSUES = ("BODY", "Bladder", "HR-CTV", "Rectum", "Sigmoid", "Bones")
_GREYS = {"CT": (-1000, -90, 8, 55, 25, 20, 600), "MR": (0, 500, 900, 350, 200, 250, 60)}
_FRACTION_GY = 9.7


class MadeUpScan(NamedTuple):
    """Describes how a synthetic scan differs from the common anatomy.

    Attributes:
        day: The number of days since the start of the course.
        couch: Its frame's rotation vector in radians, then its shift in millimetres.
        filling: How much wider the bladder is, as a share of its width.
        cervix_mm: How far the cervix has moved.
        sigmoid_mm: How far the sigmoid has moved.
    """

    label: str
    day: int
    couch: tuple[float, ...] = (0, 0, 0, 0, 0, 0)
    filling: float = 0.0
    cervix_mm: tuple[float, float, float] = (0, 0, 0)
    sigmoid_mm: tuple[float, float, float] = (0, 0, 0)
    modality: Modality = "CT"

    @property
    def frame(self) -> Array:
        """The (4, 4) transform from the common anatomy's frame to its own."""
        return turned_about(np.zeros(3), np.array(self.couch, float))

    def with_motion(self, factor: float) -> "MadeUpScan":
        """Give the same scan with its organs moved `factor` times as far."""
        cervix, sigmoid = (
            (factor * x, factor * y, factor * z) for x, y, z in (self.cervix_mm, self.sigmoid_mm)
        )
        return self._replace(filling=factor * self.filling, cervix_mm=cervix, sigmoid_mm=sigmoid)

    def to_common(self, points: Array) -> Array:
        """Map this scan's points (..., 3) to the same tissue in the common anatomy."""
        still = move_points(points, np.asarray(np.linalg.inv(self.frame), float))
        return still - self._moved(still)

    def from_common(self, points: Array) -> Array:
        """Invert `to_common` for points (..., 3), by fixed-point iteration."""
        still = points
        for _ in range(25):
            still = points + self._moved(still)
        return move_points(still, self.frame)

    def _moved(self, points: Array) -> Array:
        """Give the displacement (..., 3) in mm of the tissue that is now at these points."""

        def near(centre: Array, mm: float) -> Array:
            return np.asarray(
                np.exp(-np.square((points - centre) / mm).sum(axis=-1, keepdims=True))
            )

        filled = self.filling * (points - _BLADDER) * near(_BLADDER, 48)
        return np.asarray(
            filled + near(_CERVIX, 42) * self.cervix_mm + near(_SIGMOID, 35) * self.sigmoid_mm
        )


EXTERNAL = MadeUpScan("external", 0, (0.03, 0, -0.02, 30, 120, 400), 0.22, (1, 3, -7), (2, -3, -3))
FRACTIONS = (
    MadeUpScan("fraction-1", 35, (0, 0.02, 0.02, 6, -10, 18), -0.16, (3, -2, 2), (-3, 3, 3)),
    MadeUpScan("fraction-2", 38, (-0.02, 0, 0, -7, 5, -12), 0.12, (-2, 2, -3), (4, 2, -1), "MR"),
    MadeUpScan("fraction-3", 42),
)


@dataclass(frozen=True)
class WrittenScan:
    """Holds a synthetic scan whose images and structures have been written to `folder`."""

    made: MadeUpScan
    folder: Path
    study: Study
    series: Series
    structures: Dataset


def write_demo(folder: Path, motion: float = 1.0) -> Path:
    """Write the demo's export, unless the folder has it already.

    The external beam and the first fraction have a registration. The second, an MR, has none.
    `motion` is a factor on how far the organs move between the scans.
    """
    if not (folder.is_dir() and any(folder.iterdir())):
        with new_folder(folder) as draft:
            scans = (it.with_motion(motion) for it in (EXTERNAL, *FRACTIONS))
            beam, *implants = (write_scan(draft / it.label, it) for it in scans)
            write_external_beam(beam)
            for scan in implants:
                write_implant(scan)
            for scan in (beam, implants[0]):
                write_rigid_registration(scan, implants[-1])
    return folder


def depths_at(points: Array) -> dict[str, Array]:
    """Give each organ's depth (...), positive inside, at points (..., 3) of the common anatomy."""
    indices = np.moveaxis(_LATTICE.to_index(points), -1, 0)
    return {
        ORGANS[organ]: ndimage.map_coordinates(depth, indices, order=1, cval=-10)
        for organ, depth in _anatomy()[0].items()
    }


def external_gy(made: MadeUpScan, points: Array) -> Array:
    """Compute the external-beam dose (...) in Gy at points (..., 3) of the scan.

    It is 45 Gy round the cervix, with a boost to a node beside the sigmoid.
    """
    cervix, node = made.from_common(np.array([_CERVIX, [34, 22, 50]]))
    reach = np.linalg.norm((points - cervix) / [62, 48, 85], axis=-1)
    boost = 11 * np.exp(-((np.linalg.norm(points - node, axis=-1) / 24) ** 4))
    return np.asarray(45 * (0.45 + 0.55 / (1 + np.exp((reach - 1.15) / 0.09))) + boost)


def write_scan(
    folder: Path,
    made: MadeUpScan,
    names: Mapping[str, str | None] | None = None,
    pixel_mm: float = 1.6,
) -> WrittenScan:
    """Write a scan's images and structures. `names` renames structures, or leaves them out."""
    corners = move_points(
        np.array([[-130.0, -105, -85], [130, 90, 100]]),
        turned_about(np.zeros(3), np.r_[0, 0, 0, made.couch[3:]]),
    )
    grid = Grid(corners[0], np.diag([pixel_mm, pixel_mm, 2.5]), (1, 1, 1)).around(corners)
    points = grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1))
    still = move_points(points, np.asarray(np.linalg.inv(made.frame), float))
    depths = depths_at(made.to_common(points)) | _skeleton(still)
    labels = np.zeros(grid.shape, np.uint8)
    for label, name in enumerate(_TISSUES, 1):
        labels[depths[name] > 0] = label
    greys = np.array(_GREYS[made.modality], np.float32)
    values = ndimage.gaussian_filter(greys[labels], 0.9 / grid.spacing)
    values += np.random.default_rng(made.day).normal(0, 8, grid.shape)
    study = Study(made=_FIRST_DAY + timedelta(made.day), patient_id="PF-DEMO")
    series = write_series(folder, study, Scan(grid, values, made.modality), 1, made.label)
    structures = [
        Outlined(
            shown, "#D55E00", "CTV" if name == "HR-CTV" else "ORGAN", Mask(grid, depths[name] > 0)
        )
        for name in _TISSUES[1:]
        if (shown := (names or {}).get(name, name))
    ]
    drawn = write_structure_set(folder / "RS.dcm", study, series, structures, 2, made.label)
    return WrittenScan(made, folder, study, series, drawn)


def write_external_beam(scan: WrittenScan, fractions: int = 25) -> None:
    """Write an external-beam RTPLAN and its RTDOSE into the scan's folder."""
    plan = scan.study.new(RTPlanStorage, "RTPLAN", new_uid(), 3, "External beam")
    group = item(FractionGroupNumber=1, NumberOfFractionsPlanned=fractions, NumberOfBeams=1)
    plan.update(
        item(
            FrameOfReferenceUID=scan.series.frame,
            ReferencedStructureSetSequence=[reference(scan.structures)],
            BeamSequence=[item(BeamNumber=1, BeamType="DYNAMIC", RadiationType="PHOTON")],
            FractionGroupSequence=[group],
        )
    )
    _save_plan(plan, scan)
    grid = Grid(np.zeros(3), 3 * np.eye(3), (1, 1, 1)).around(scan.series.grid.corners())
    gy = external_gy(scan.made, grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1)))
    header = DoseHeader(scan.series.frame, [plan.SOPInstanceUID], "PHYSICAL", "External beam")
    write_rtdose(scan.folder / "RD.dcm", scan.study, grid, gy.astype(np.float32), header)


def write_implant(scan: WrittenScan) -> None:
    """Write one HDR fraction with a tandem and two needles, which have moved with the tissue."""
    tandem = _anatomy()[1][::-1]
    lines = [tandem[4:], *(np.array([(x, 0, 34), (x, 0, 2)], float) for x in (-12, 14))]
    moved = [scan.made.from_common(curve.resampled(line, 30)) for line in lines]
    channels = [
        curve.points_at(it, np.arange(0, 5 * count, 5, dtype=float))
        for it, count in zip(moved, (14, 6, 6), strict=True)
    ]
    template = unplanned_implant(channels, scan.series.frame, scan.structures)
    for channel, name in zip(
        template.ApplicationSetupSequence[0].ChannelSequence,
        ("Tandem", "Needle 1", "Needle 2"),
        strict=True,
    ):
        channel.SourceApplicatorID, channel.SourceApplicatorNumber = name, channel.ChannelNumber
    plan = read_plan(InputFile(scan.folder), template, needs_times=False)
    weights = (depths_at(scan.made.to_common(plan.dwells.positions))["HR-CTV"] > 1) * np.where(
        plan.channels, 0.7, 1
    )
    target = Mask(_LATTICE, _anatomy()[0]["vagina_uterus"] > 0).points()
    dwells = plan.dwells._replace(exposures=weights * plan.strengths_u)
    d90 = np.quantile(Calculator(generic_tables()).dose(dwells, scan.made.from_common(target)), 0.1)
    batch = Batch(
        plan,
        template,
        np.empty((len(weights), 0)),
        _FRACTION_GY,
        True,
        1,
        False,
        scan.study,
        new_uid(),
    )
    written = plan_bytes(batch, (weights * _FRACTION_GY / d90).round(1), 1, "made-up implant")
    _save_plan(pydicom.dcmread(io.BytesIO(written)), scan)


def write_rigid_registration(scan: WrittenScan, other: WrittenScan) -> None:
    """Write the true rigid registration from `scan` to `other`, as DICOM in the scan's folder."""

    def entry(own: WrittenScan, matrix: Array) -> Dataset:
        rows = item(
            FrameOfReferenceTransformationMatrix=decimals(matrix.ravel(), 8),
            FrameOfReferenceTransformationMatrixType="RIGID",
        )
        return item(
            FrameOfReferenceUID=own.series.frame,
            MatrixRegistrationSequence=[item(MatrixSequence=[rows])],
        )

    dataset = other.study.new(SpatialRegistrationStorage, "REG", new_uid(), 4, "Registration")
    matrix = other.made.frame @ np.linalg.inv(scan.made.frame)
    dataset.FrameOfReferenceUID = other.series.frame
    dataset.RegistrationSequence = [entry(other, np.eye(4)), entry(scan, matrix)]
    save(dataset, scan.folder / "REG.dcm")


def _save_plan(plan: Dataset, scan: WrittenScan) -> None:
    plan.update(item(RTPlanLabel=scan.made.label, RTPlanDate=scan.study.date))
    save(plan, scan.folder / "RP.dcm")


@cache
def _anatomy() -> tuple[dict[str, Array], Array]:
    """Give the common anatomy: each organ's depths on `_LATTICE`, and the tandem's line."""
    return implant_anatomy(_LATTICE)


def _skeleton(points: Array) -> dict[str, Array]:
    """Give the depths in the body and in the bones: a pelvic ring, femoral heads and a sacrum."""
    x, y, z = np.moveaxis(points, -1, 0)
    ring = np.hypot(78 * (np.hypot(x / 82, (y + 8) / 84) - 1), (z + 12 - 0.45 * y) / 2.2)
    heads = np.sqrt((np.abs(x) - 98) ** 2 + (y + 12) ** 2 + (z + 30) ** 2)
    sacrum = np.hypot(x / 1.8, y - 76 + (z / 28) ** 2)
    bones = np.maximum.reduce([8 - ring, 20 - heads, np.minimum(9 - sacrum, z + 25)])
    return {"BODY": 95 * (1 - np.hypot(x / 135, (y + 8) / 100)), "Bones": bones}

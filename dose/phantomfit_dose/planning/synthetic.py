"""Makes synthetic implants for the demo and for benchmarks. They are of no real patient."""

from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from pydicom.dataset import Dataset
from pydicom.uid import CTImageStorage

from phantomfit_anatomy.grid import Array, Grid, Mask, Voxels
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.writers.dicom.objects import Study, decimals, item, new_uid, reference
from phantomfit_anatomy.writers.dicom.series import Series
from phantomfit_anatomy.writers.dicom.structure_set import Outlined, write_structure_set
from phantomfit_dose.readers.rtplan import read_plan
from phantomfit_dose.source_tables.generic import generic_tables
from phantomfit_dose.tg43 import Calculator
from phantomfit_dose.writers.rtplan import Batch, plan_bytes

Site = Literal["prostate", "cervix"]
NOTICE = "This implant is synthetic, and its own plan only gives each dwell in use the same time."

_GRID = Grid(np.array([-60.0, -80, -50]), np.diag([0.6, 0.6, 2.0]), (200, 260, 65))
_STRENGTH_U = 40_000
_TARGETS = ("Prostate", "Vesicles", "HR-CTV")
_COLOURS = ("#D55E00", "#E69F00", "#0072B2", "#009E73", "#CC79A7")


class _Made(NamedTuple):
    """A synthetic anatomy with its implant, and its prescription of `gy` per fraction.

    `organs` starts with the target. Each channel has its dwell positions (n, 3), from the tip.
    """

    organs: dict[str, Voxels]
    channels: list[Array]
    gy: float
    fractions: int


def write_implant(folder: Path, site: Site, seed: int = 0) -> tuple[Path, Path]:
    """Write an RTPLAN and an RTSTRUCT, and return their paths.

    The plan's times are scaled so that the target's D90 is the prescription.
    """
    rng = np.random.default_rng(seed)
    spans = (np.arange(count) for count in _GRID.shape)
    x, y, z = np.ix_(*(_GRID.origin[a] + _GRID.spacing[a] * it for a, it in enumerate(spans)))
    made = (_prostate if site == "prostate" else _cervix)(x, y, z, rng)
    masks = {name: Mask(_GRID, voxels) for name, voxels in made.organs.items()}

    folder.mkdir(parents=True, exist_ok=True)
    paths, study = (folder / "RP.dcm", folder / "RS.dcm"), Study()
    slices = [item(SOPClassUID=CTImageStorage, SOPInstanceUID=new_uid()) for _ in z.ravel()]
    series = Series(new_uid(), new_uid(), _GRID, list(map(reference, slices)))
    outlined = [
        Outlined(name, colour, "CTV" if name in _TARGETS else "ORGAN", mask)
        for (name, mask), colour in zip(masks.items(), _COLOURS, strict=False)
    ]
    drawn = write_structure_set(paths[1], study, series, outlined, 1, "SYNTHETIC")

    template = unplanned_implant(made.channels, series.frame, drawn)
    plan = read_plan(InputFile(paths[0], None), template, needs_times=False)
    target, positions = next(iter(masks.values())), plan.dwells.positions
    seconds = np.any(
        [mask.contains(positions) for mask in (target, masks.get("Vesicles", target))], 0
    )
    seconds = seconds + (site == "cervix") * (plan.channels < 3) * 1.0
    dwells = plan.dwells._replace(exposures=seconds * _STRENGTH_U)
    d90 = np.quantile(Calculator(generic_tables()).dose(dwells, target.points()[::5]), 0.1)
    batch = Batch(
        *(plan, template, np.empty((len(seconds), 0)), made.gy, True, made.fractions),
        *(False, study, new_uid()),
    )
    planned = (seconds * made.gy / d90).round(1)
    paths[0].write_bytes(plan_bytes(batch, planned, 1, f"synthetic {site}"))
    return paths


def is_synthetic(plan: Dataset) -> bool:
    """Tell by its name whether `write_implant` wrote this plan."""
    return str(plan.get("RTPlanName", "")).startswith("Research: synthetic")


def _prostate(x: Array, y: Array, z: Array, rng: np.random.Generator) -> _Made:
    """Make a prostate of 20 to 60 cc, with 16 needles in two rings.

    The posterior needles go on into the seminal vesicles.
    """
    wide, deep, long = np.array([23, 17, 20]) * rng.uniform(0.9, 1.15) * rng.uniform(0.93, 1.07, 3)
    taper = 1 + 0.15 * np.clip(z / long, -1, 1)
    prostate = ((x / wide) ** 2 + (y / deep) ** 2) / taper**2 + (z / long) ** 2 < 1
    course = -rng.uniform(1, 4) - 5 * (z / long) ** 2
    urethra = (x**2 + (y - course) ** 2 < 3**2) & (np.abs(z) < long + 5)
    size, gap = rng.uniform(22, 30), rng.uniform(1.5, 4)
    bladder = (x / 1.2) ** 2 + (y + 18) ** 2 + (z - long - size - gap + 3) ** 2 < size**2
    rectum = x**2 + (y - deep - 13 - rng.uniform(2, 5) - (z / 14) ** 2) ** 2 < 13**2
    behind = 0.62 * deep
    vesicles = ((np.abs(x) - 9) / 7) ** 2 + ((y - behind) / 5) ** 2 + ((z - long - 2) / 9) ** 2 < 1
    organs = {
        "Prostate": prostate,
        "Vesicles": vesicles & ~prostate,
        "Bladder": bladder & ~prostate & ~vesicles,
        "Rectum": rectum & (np.abs(z) < 44) & ~vesicles,
        "Urethra": urethra,
    }
    angles = np.concatenate([(np.arange(12) + 0.5) / 12, (np.arange(4) + 0.5) / 4]) * 2 * np.pi
    reach = np.repeat([0.78, 0.45], [12, 4])
    entries = np.column_stack([wide * reach * np.sin(angles), deep * reach * np.cos(angles)])
    channels = []
    for across, back in entries + rng.normal(0, 1.2, entries.shape):
        tip = long + (10 if back > 0.4 * deep else 0) + rng.uniform(-3, 2)
        channels.append(_needle(np.array([across, back, 0]), tip, -long - 3, 2.5, rng))
    return _Made(organs, channels, 13.0, 1)


def _cervix(x: Array, y: Array, z: Array, rng: np.random.Generator) -> _Made:
    """Make a cervix with a tandem, two ovoids, and three needles on the tumour's side."""
    wide, deep, long = np.array([22, 16, 19]) * rng.uniform(0.88, 1.15, 3)
    aside, gaps = rng.uniform(2, 7), rng.uniform(2, 7, 3)
    target = ((x - aside) / wide) ** 2 + (y / deep) ** 2 + ((z - long + 4) / long) ** 2 < 1
    size = rng.uniform(22, 29)
    bladder = (x / 1.3) ** 2 + (y + deep + gaps[0] + size) ** 2 + (z - 10) ** 2 < size**2
    rectum = (x**2 + (y - deep - gaps[1] - 16) ** 2 < 14**2) & (z > -44) & (z < 22)
    loop = (y - deep - gaps[2] - 6 - (x / 12) ** 2) ** 2 + (z - 2 * long - 4) ** 2 < 11**2
    organs = {
        "HR-CTV": target & (z > -3),
        "Bladder": bladder,
        "Rectum": rectum,
        "Sigmoid": loop & (np.abs(x) < 40) & ~rectum,
    }
    heights = np.arange(2 * long + 6, -6, -5)
    channels = [np.column_stack([0 * heights, -(heights.clip(0) ** 2) / 400, heights])]
    channels += [np.array([(side, back, -9.0) for back in (5, 0, -5)]) for side in (-15, 15)]
    for angle in (-0.7, 0, 0.7):
        entry = np.array([aside + 0.65 * wide * np.cos(angle), 0.8 * deep * np.sin(angle), long])
        channels.append(_needle(entry, long - 6, -long, 5, rng))
    return _Made(organs, channels, 7.5, 4)


def _needle(middle: Array, tip: float, end: float, step: float, rng: np.random.Generator) -> Array:
    """Place dwells (n, 3) on a slightly tilted line, from `tip` to `end` in mm from `middle`."""
    axis = np.append(rng.normal(0, 0.04, 2), 1)
    return np.asarray(middle + np.arange(tip, end, -step)[:, None] * axis / np.linalg.norm(axis))


def unplanned_implant(channels: list[Array], frame: str, drawn: Dataset) -> Dataset:
    """Build an RTPLAN dataset without times. Each channel has its dwells (n, 3), from the tip."""
    items = []
    for number, dwells in enumerate(channels, 1):
        step = decimals([float(np.linalg.norm(dwells[1] - dwells[0]))], 1)[0]
        points = [
            item(ControlPointRelativePosition=n // 2 * float(step), ControlPoint3DPosition=place)
            for n, place in enumerate(map(decimals, np.repeat(dwells, 2, axis=0)))
        ]
        items.append(
            item(
                ChannelNumber=number,
                ReferencedSourceNumber=1,
                SourceApplicatorStepSize=step,
                BrachyControlPointSequence=points,
            )
        )
    source = item(
        SourceNumber=1,
        SourceType="LINE",
        SourceIsotopeName="Ir-192",
        SourceIsotopeHalfLife=73.83,
        ReferenceAirKermaRate=_STRENGTH_U,
        SourceStrengthReferenceDate=drawn.StudyDate,
        SourceStrengthReferenceTime=drawn.StudyTime,
    )
    return item(
        FrameOfReferenceUID=frame,
        ReferencedStructureSetSequence=[reference(drawn)],
        SourceSequence=[source],
        ApplicationSetupSequence=[item(ChannelSequence=items)],
    )

"""Plans, dose grids and source tables whose doses can be worked out by hand."""

import numpy as np

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_dose.source_tables.reading import read_source_tables
from tests.anatomy.writers import decimals, item, save_dicom

STRENGTH_U = 36_000.0
"""With Λ = 1, this gives 0.1 Gy a second at 1 cm."""


def write_source(folder, length_cm=0.35, radial=lambda r: 1.0, anisotropy=lambda r, theta: 1.0):
    folder.mkdir(exist_ok=True)
    (folder / "constants.csv").write_text(
        f"source,dose_rate_constant_cGy_per_h_per_U,active_length_cm\nmade up,1.0,{length_cm}\n"
    )
    radii = (0.25, 0.5, 1, 2, 5, 10)
    (folder / "radial.csv").write_text("r_cm,g_L\n" + "".join(f"{r},{radial(r)}\n" for r in radii))
    rows = [["theta_deg", *radii]]
    rows += [[theta, *(anisotropy(r, theta) for r in radii)] for theta in range(0, 181, 10)]
    (folder / "anisotropy.csv").write_text("".join(",".join(map(str, r)) + "\n" for r in rows))
    return folder


def channel(positions, seconds, number=1, *, weights="cumulative", pulses=None, shares=(), **more):
    """`positions` run from the tip. Weights add up, restart at each dwell, or end at 100."""
    seconds = np.broadcast_to(np.asarray(seconds, float), len(positions))
    scale = 100 / seconds.sum() if weights == "percent" else 1
    ends = scale * (seconds if weights == "restarting" else np.cumsum(seconds))
    steps = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    points = [
        item(
            ControlPointRelativePosition=round(depth, 4),
            ControlPoint3DPosition=decimals(position),
            CumulativeTimeWeight=round(weight, 6),
        )
        for position, depth, end, own in zip(
            positions, np.r_[0, steps.cumsum()], ends, seconds, strict=True
        )
        for weight in (end - scale * own, end)
    ]
    points[-1].BrachyReferencedDoseReferenceSequence = [
        item(ReferencedDoseReferenceNumber=n, CumulativeDoseReferenceCoefficient=round(share, 8))
        for n, share in enumerate(shares, 1)
    ]
    pulsing = {"NumberOfPulses": pulses, "PulseRepetitionInterval": 3600} if pulses else {}
    values = {
        "ChannelNumber": number,
        "ChannelTotalTime": round(seconds.sum(), 6),
        "FinalCumulativeTimeWeight": round(scale * seconds.sum(), 6),
        "SourceMovementType": "STEPWISE",
        "BrachyControlPointSequence": points,
    }
    return item(**values | pulsing | more)


def write_plan(path, channels, *, points=(), source=(), fractions=1, kerma=None, **more):
    """Each of `points` is a name and a position. The set-up's dose is 10 Gy."""
    stated = {
        "SourceNumber": 1,
        "SourceIsotopeName": "Ir-192",
        "SourceIsotopeHalfLife": 73.83,
        "ActiveSourceLength": 3.5,
        "ReferenceAirKermaRate": STRENGTH_U,
    }
    setup = item(ReferencedBrachyApplicationSetupNumber=1, BrachyApplicationSetupDose=10)
    values = {
        "FrameOfReferenceUID": "1.2.3",
        "BrachyTreatmentType": "PDR" if "NumberOfPulses" in channels[0] else "HDR",
        "SourceSequence": [item(**stated | dict(source))],
        "FractionGroupSequence": [
            item(
                NumberOfFractionsPlanned=fractions, ReferencedBrachyApplicationSetupSequence=[setup]
            )
        ],
        "ApplicationSetupSequence": [
            item(ApplicationSetupNumber=1, TotalReferenceAirKerma=kerma, ChannelSequence=channels)
        ],
        "DoseReferenceSequence": [
            item(
                DoseReferenceNumber=n,
                DoseReferenceDescription=name,
                DoseReferencePointCoordinates=decimals(position),
            )
            for n, (name, position) in enumerate(points, 1)
        ],
    }
    save_dicom(path, "RTPLAN", **values | more)
    return path


def write_grid(path, gy_at, corner, shape, step=2.0, offsets=None, **more):
    """Axial planes from `corner`. `offsets` are as stored, and the first lies at the corner's z."""
    offsets = np.arange(shape[2]) * step if offsets is None else np.asarray(offsets, float)
    ticks = (offsets - offsets[0], step * np.arange(shape[1]), step * np.arange(shape[0]))
    points = np.stack(np.meshgrid(*ticks, indexing="ij")[::-1], axis=-1) + corner
    gy = gy_at(points.reshape(-1, 3))
    scaling = float(f"{gy.max() / 4e9:.6g}")
    values = {
        "FrameOfReferenceUID": "1.2.3",
        "ImagePositionPatient": decimals(corner),
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "PixelSpacing": [step, step],
        "Columns": shape[0],
        "Rows": shape[1],
        "NumberOfFrames": len(offsets),
        "GridFrameOffsetVector": decimals(offsets),
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 32,
        "BitsStored": 32,
        "PixelRepresentation": 0,
        "DoseUnits": "GY",
        "DoseType": "PHYSICAL",
        "DoseSummationType": "PLAN",
        "DoseGridScaling": scaling,
        "PixelData": np.rint(gy / scaling).astype("<u4").tobytes(),
    }
    save_dicom(path, "RTDOSE", **values | more)
    return path


def read_tables(folder):
    return read_source_tables(InputFile.at(folder))

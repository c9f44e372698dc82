"""Catches a case whose parts do not belong together, and guesses why."""

import numpy as np
from scipy.spatial import KDTree

from phantomfit_anatomy import curve
from phantomfit_anatomy.case import ORGANS, Case
from phantomfit_anatomy.case.labels import check_labels
from phantomfit_anatomy.grid import Array, move_points
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.registrations.matrices import from_ras
from phantomfit_anatomy.readers.structures import RAS_TO_LPS

FAR_MM = 50.0
# The applicator lies in the target's vagina-uterus, so there the limit is tighter.
OUTSIDE_MM = 20.0
# An optional organ may lie anywhere in the abdomen.
ABDOMEN_MM = 200.0
# Another reading of the transform is suggested if it brings the organs this much closer.
CLOSER_MM = 10.0


def check_case(file: InputFile, case: Case) -> None:
    """Check that a case's organs, applicator and transform fit together.

    Raises `InputError` for an evident mistake, and leaves a warning with `file` for a likely one.
    """
    clouds = {}
    for side, masks in (("target", case.target), ("source", case.source)):
        for organ in case.organs:
            if not masks[organ].voxels.any():
                raise file.error(f"{side}.{organ} lies outside the {side}'s image")
            mask = masks[organ].cropped()
            voxels = np.flatnonzero(mask.voxels)
            some = np.unravel_index(voxels[:: 1 + len(voxels) // 3000], mask.grid.shape)
            clouds[side, organ] = mask.grid.to_world(np.column_stack(some))
    check_labels(file, case, clouds)

    others = _other_readings(case.transform)
    for side, organ in sorted(clouds, key=lambda key: (key[1] in ORGANS, key), reverse=True):
        points, limit = clouds[side, organ], FAR_MM if organ in ORGANS else ABDOMEN_MM
        if (side, organ) == ("target", "vagina_uterus"):
            limit = OUTSIDE_MM
        if (gap := _gap(case.applicator, points)) <= limit:
            continue
        gaps = {hint: _gap(case.applicator, move_points(points, m)) for hint, m in others.items()}
        if side == "source" and min(gaps.values()) <= limit:
            hint = _likeliest(gaps)
        elif side == "source":
            hint = "check its label, or align the scans with source.transform"
        elif _gap(case.applicator * RAS_TO_LPS, points) <= limit:
            hint = "the applicator seems to be in RAS: name its columns r,a,s, or convert it to LPS"
        else:
            hint = "both must come from one scan, in LPS millimetres"
        raise file.error(f"{side}.{organ} lies {gap:.0f} mm from the applicator; {hint}")

    if not case.target["vagina_uterus"].contains(curve.resampled(case.applicator, 200)).any():
        file.warn("the applicator does not enter target.vagina_uterus: are the labels swapped?")
    for organ in case.organs[len(ORGANS) :]:
        gap = KDTree(clouds["target", organ]).query(clouds["source", organ])[0].min()
        if gap > FAR_MM:
            file.warn(f"source.{organ} lies {gap:.0f} mm from target.{organ}: check their labels")
    source, target = (
        np.array([clouds[side, organ].mean(axis=0) for organ in ORGANS])
        for side in ("source", "target")
    )
    apart = {
        hint: float(np.linalg.norm(move_points(source, matrix) - target, axis=1).mean())
        for hint, matrix in others.items()
    }
    if min(apart.values()) < np.linalg.norm(source - target, axis=1).mean() - CLOSER_MM:
        file.warn(f"the organs align better under another source.transform; {_likeliest(apart)}")


def _other_readings(transform: Array) -> dict[str, Array]:
    """List the ways in which the transform may have been misread.

    Each key is a hint for the user. Its value is the (4, 4) transform that would move the source
    from its present place to where that reading puts it.
    """
    back = np.asarray(np.linalg.inv(transform), float)
    readings = {
        "the transform seems to run the other way: set source.transform.invert = true": back,
        "the matrix seems to be in RAS: set source.transform.ras = true": from_ras(transform),
        "the matrix seems to be NiftyReg's: set source.transform's ras and invert": from_ras(back),
    }
    return {hint: matrix @ back for hint, matrix in readings.items()}


def _likeliest(distances: dict[str, float]) -> str:
    """Return the first hint whose distance is within 2 mm of the smallest."""
    return next(hint for hint, mm in distances.items() if mm <= min(distances.values()) + 2)


def _gap(line: Array, points: Array) -> float:
    """Return the shortest distance in mm between a line and any of the points (n, 3)."""
    return float(curve.nearest(line, points)[1].min())

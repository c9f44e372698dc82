"""Breaks a summed dose down: what each dose adds to a figure, and where its hot spot lies."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phantomfit_anatomy.grid import Array, Voxels
from phantomfit_dose.accumulation import Accumulated, DosedScan, External, read_figures
from phantomfit_dose.histograms import cloud_of

HOT_CC = 2.0

_COLD_SHARE = 0.1
_FEW_POINTS = 30_000


class HotSpot(NamedTuple):
    """The hottest 2 cc of an organ.

    Attributes:
        position: The sample point (3,) in it that is nearest to its centre, on the common anatomy.
        overlap: The share of it that also lies in the hottest 2 cc of the whole sum.
    """

    position: Array
    overlap: float


def shares_gy(result: Accumulated) -> list[Array]:
    """Average each dose's EQD2 over the tissue that decides the region's figure.

    That tissue is an organ's hottest 2 cc, or a target's coldest tenth. The result has one array
    (doses,) for each scan, in Gy.
    """
    total = np.vstack(result.doses_gy).sum(axis=0)
    if result.region.identity.kind == "target":
        deciding = total <= np.nanquantile(total, _COLD_SHARE)
    else:
        deciding = _hottest(result, total)
    return [own[:, deciding].mean(axis=1) for own in result.doses_gy]


def hot_spot(result: Accumulated, scan: int | None = None) -> HotSpot:
    """Find the hot spot of the scan with this number, or else that of the whole sum."""
    total = np.vstack(result.doses_gy).sum(axis=0)
    own = _hottest(result, total if scan is None else result.doses_gy[scan].sum(axis=0))
    points = result.cloud.points[own]
    middle = np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()
    return HotSpot(points[middle], float(_hottest(result, total)[own].mean()))


def with_uniform_beam(result: Accumulated, scans: Sequence[DosedScan], beam: External) -> Array:
    """Compute the region's figures with a uniform `beam` in place of all external beam."""
    is_implant = np.array([not dose.is_external for scan in scans for dose in scan.doses], bool)
    gy = beam.eqd2(result.region.alpha_beta) + np.vstack(result.doses_gy)[is_implant].sum(axis=0)
    return read_figures(gy, result.cloud.volume_cc, result.region.figure_names)


def misplacement_effects(
    result: Accumulated, scans: Sequence[DosedScan], errors_mm: Sequence[float]
) -> Array:
    """Compute each figure's fall and rise (scans, 2, figures) in Gy if a scan's dose is misplaced.

    Each scan's dose is shifted by its error, both ways along each of the patient's axes.
    """
    region = result.region
    effects = np.zeros((len(scans), 2, len(region.figure_names)))
    if not any(errors_mm):
        return effects
    cloud = cloud_of(region.mask, _FEW_POINTS)
    places = [scan.own_points(cloud.points) for scan in scans]
    parts = [scan.eqd2(it, region.alpha_beta) for scan, it in zip(scans, places, strict=True)]
    total = np.sum(parts, axis=0)

    def figures(gy: Array) -> Array:
        return read_figures(gy, cloud.volume_cc, region.figure_names)

    for n, (scan, error_mm) in enumerate(zip(scans, errors_mm, strict=True)):
        if error_mm:
            shifts = error_mm * np.vstack([np.eye(3), -np.eye(3)])
            moved = (scan.eqd2(places[n] + shift, region.alpha_beta) for shift in shifts)
            changes = np.array([figures(total - parts[n] + it) for it in moved]) - figures(total)
            effects[n] = changes.min(axis=0).clip(max=0), changes.max(axis=0).clip(min=0)
    return effects


def _hottest(result: Accumulated, gy: Array) -> Voxels:
    """Mark the region's points (n,) that make up the hottest 2 cc of the doses `gy` (n,)."""
    count = int(np.clip(round(HOT_CC / result.cloud.point_cc), 1, len(gy)))
    hottest = np.zeros(len(gy), bool)
    hottest[np.argsort(-np.nan_to_num(gy))[:count]] = True
    return hottest

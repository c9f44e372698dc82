"""Detects a dose that belongs to another scan. It uses geometry, since a case stores no UID."""

import numpy as np
from scipy.spatial import KDTree

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array, Mask
from phantomfit_dose.distribution import Dose

# An implant has a dwell in the organ or just beside it, and a grid's hot spot is not much farther.
_BESIDE_MM, _APART_MM = 8.0, 40.0
# A tandem's dwells lie on its centreline, as far as reconstruction allows.
_ON_LINE_MM = 3.0


def check_placement(dose: Dose, scan: str, uterus: Mask, applicator: Array | None) -> None:
    """Check that a dose lies on the named scan. Warn if in doubt, or raise `InputError`.

    `uterus` and the `applicator`'s centreline (n, 3) are the scan's, in its own frame.
    """
    if dose.is_external or (dose.delivery is None and dose.plan is None):
        return _check_beam(dose, scan, uterus)
    gap = float(KDTree(uterus.cropped().points()).query(dose.hot)[0].min())
    where = (
        f"its {'dwells' if dose.plan else 'hottest voxels'} are {gap:.0f} mm from {scan}'s organ"
    )
    if gap > _APART_MM:
        raise dose.file.error(f"{where}: it lies in another frame of reference than {scan}")
    if gap > _BESIDE_MM:
        dose.file.warn(f"{where}: was it planned on {scan}?")
    elif dose.plan and applicator is not None:
        plan, gaps = dose.plan, curve.nearest(applicator, dose.plan.dwells.positions)[1]
        # Another scan's tandem may well cross this one's, so one near dwell is not enough.
        off = min(np.median(gaps[plan.channels == channel]) for channel in set(plan.channels))
        if off > _ON_LINE_MM:
            dose.file.warn(
                f"its nearest channel is {off:.0f} mm from {scan}'s applicator: was it planned on"
                f" {scan}?"
            )


def _check_beam(dose: Dose, scan: str, uterus: Mask) -> None:
    """Check that an external beam's grid covers the uterus and gives it a high dose.

    The position of the maximum is not checked, since it may lie in a lymph node.
    """
    gy = dose.at(uterus.cropped().points())
    if np.isfinite(gy).mean() < 0.5:
        raise dose.file.error(
            f"its grid misses {scan}'s organ: it lies in another frame of reference than {scan}"
        )
    if (share := np.nanmedian(gy) / np.nanmax(dose.at(dose.hot))) < 0.5:
        dose.file.warn(
            f"gives {scan}'s organ only {share:.0%} of its greatest dose: was it planned on {scan}?"
        )

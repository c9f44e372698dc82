"""Reads a case's pairs of points: the user's landmarks, and those that its images give."""

import numpy as np
from scipy.spatial import KDTree

from phantomfit_anatomy.case import Case
from phantomfit_anatomy.distance_maps import surface_points
from phantomfit_anatomy.grid import move_points
from phantomfit_anatomy.point_pairs import PointPairs
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.landmarks import read_landmarks
from phantomfit_anatomy.scan import Scan

MOST_LANDMARKS = 5000
# No tissue of the pelvis moves this far, and no landmark farther from the organs can help.
_FAR_MM = 70.0


def landmark_pairs(file: InputFile, sd_mm: float, case: Case) -> PointPairs:
    """Read landmarks, each in its own scan's frame, as pairs in the target's frame.

    Raises `InputError` if there are too many, or they do not seem to belong to these scans.
    """
    target, source = read_landmarks(file)["all"]
    if len(target) > MOST_LANDMARKS:
        raise file.error(f"holds {len(target)} landmarks, and a case takes {MOST_LANDMARKS}")
    source = move_points(source, case.transform)
    walls = np.vstack([surface_points(it, 2000) for it in case.target.values()])
    advice = "Each point must be in LPS millimetres, in the frame of its own scan"
    near = KDTree(walls).query(target)[0] < _FAR_MM
    if not near.any():
        raise file.error(f"has no target point within {_FAR_MM:g} mm of the organs. {advice}")
    if (moved := np.linalg.norm(target - source, axis=1) * near).max() > _FAR_MM:
        raise file.error(
            f"the points of landmark {moved.argmax() + 1} lie {moved.max():.0f} mm apart in the"
            f" aligned scans. {advice}"
        )
    if far := np.count_nonzero(~near):
        file.warn(f"{far} landmark(s) lie over {_FAR_MM:g} mm from the organs, and are left out")
    return PointPairs.of("landmarks", target, source, np.eye(3) / sd_mm**2)[near]


def image_pairs(file: InputFile, case: Case, source: Scan, target: Scan) -> PointPairs:
    """Find pairs of points by matching the scans. Warn through `file` if nothing matches."""
    from phantomfit_anatomy.case.image_matching.pairs import match_scans  # It loads the compiler.

    pairs, share = match_scans(case, source, target)
    if not len(pairs):
        file.warn(
            f"the images are not used, because only {share:.0%} of the soft tissue round the organs"
            " looks the same in both. They may show too little texture, or two patients"
        )
    else:
        file.notes.append(f"The images gave {len(pairs)} pairs of points.")
    return pairs

"""The anatomies that the pairs start from. Each has its applicator in place."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from skimage.measure import marching_cubes

from benchmarks.cohort.images import UTERUS, Sampled, centres, depth_in, read_masks
from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.synthetic import write_clinical_case

# Where the Visible Female's cervix starts and ends, in mm along the applicator from the introitus.
_OS_MM = 62.0
_ISTHMUS_MM = 96.0
_CUTS = {"whole": (None, None), "uterus": (_OS_MM, None), "cervix": (_OS_MM, _ISTHMUS_MM)}


class Anatomy(NamedTuple):
    """A patient's organs, each as a signed depth in mm, and the applicator's centreline.

    `axes` are the target scan's. The uterus tilts about `os`, the lower end of its cervix.
    """

    depths: dict[str, Sampled]
    applicator: Array
    axes: Array
    os: Array

    def inside(self, organ: str) -> Array:
        """Return points (n, 3) that fill the organ evenly."""
        depth = self.depths[organ]
        return depth.grid.to_world(np.argwhere(depth.values > 0))

    def wall(self, organ: str) -> Array:
        """Return points (n, 3) that cover the organ's surface."""
        depth = self.depths[organ]
        return depth.grid.to_world(marching_cubes(depth.values, 0.0)[0].astype(float))


def read_anatomy(name: str, cases: Path) -> Anatomy:
    """Read or synthesize the anatomy with this name.

    `name` is oblique, synthetic or bowel, or the Visible Female's whole, uterus or cervix.
    """
    if name == "oblique":
        return _target_of(cases / "cervix-oblique")
    if name in _CUTS:
        return _cut(_target_of(cases / "visible-female"), *_CUTS[name])
    with tempfile.TemporaryDirectory() as scratch:
        bowel = {"synthetic": False, "bowel": True}[name]
        return _target_of(write_clinical_case(Path(scratch), bowel=bowel).parent)


def _target_of(folder: Path) -> Anatomy:
    """Read the anatomy of a case's target scan. The os is the canal's lowest point."""
    masks = read_masks(folder / "target.nii.gz")
    applicator = np.loadtxt(folder / "applicator.csv", delimiter=",", skiprows=1)
    line = curve.resampled(applicator, 200)
    canal = line[masks[UTERUS].contains(line)]
    depths = {organ: depth_in(mask) for organ, mask in masks.items()}
    return Anatomy(depths, applicator, masks[UTERUS].grid.axes, canal[canal[:, 2].argmin()])


def _cut(anatomy: Anatomy, start_mm: float | None, end_mm: float | None) -> Anatomy:
    """Keep only the part of the vagina-uterus between two planes across the applicator."""
    grid, depth = anatomy.depths[UTERUS].grid, anatomy.depths[UTERUS].values
    for arc, step in ((start_mm, 1), (end_mm, -1)):
        if arc is not None:
            on, within = curve.points_at(anatomy.applicator, np.array([arc, arc + step]))
            depth = np.minimum(depth, (centres(grid) - on) @ curve.unit(within - on))
    return anatomy._replace(
        depths={**anatomy.depths, UTERUS: Sampled(grid, depth)},
        os=curve.points_at(anatomy.applicator, np.array([_OS_MM]))[0],
    )

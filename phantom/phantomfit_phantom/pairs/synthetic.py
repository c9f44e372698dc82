"""A plausible pelvic CT or T2-weighted MR round a case's organs, for users who have no scan.

It has the contrasts and textures that a registration meets, and is no one's anatomy.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from phantomfit_anatomy.grid import Grid, Voxels
from phantomfit_anatomy.scan import AIR_HU, Modality, Scan
from phantomfit_phantom.exports.kinds import Deformation
from phantomfit_phantom.meshing.knots import between_knots, even_knots
from phantomfit_phantom.pairs.made_up_anatomy import MadeUpAnatomy, Shape

Image = NDArray[np.float32]


class Tissue(NamedTuple):
    """A tissue's mean intensity and its texture's standard deviation, on CT (in HU) and on MR."""

    ct: tuple[float, float]
    mr: tuple[float, float]


AIR = Tissue((AIR_HU, 0), (0, 0))
FAT = Tissue((-95, 14), (700, 70))
MUSCLE = Tissue((48, 9), (170, 28))
CORTEX = Tissue((750, 90), (50, 12))
MARROW = Tissue((190, 55), (480, 60))
WALL = Tissue((42, 6), (200, 25))
UTERUS = Tissue((58, 11), (360, 70))
URINE = Tissue((6, 0), (950, 0))
STOOL = Tissue((-20, 90), (280, 110))
NOISE = {"CT": 9.0, "MR": 16.0}

_WALL_MM = 3.0
_GRAIN_MM = 3.0
_BLUR_MM = 0.7
_SAMPLE_MM, _JOINT_MM = 2.5, 5.0
_SKIN_FAT_MM, _MUSCLE_MM = 16.0, 12.0
_CORTEX_MM = 2.5
_GUT = ("rectum", "sigmoid", "bowel")
# Made-up gut keeps this clear of the uterus, the bladder and the bones.
_CLEAR_MM = 2.5


def synthetic_scan(grid: Grid, deformation: Deformation, modality: Modality) -> Scan:
    """Paint a synthetic scan of the source, on a `grid` in the source's own frame.

    It has no noise, which must differ between a pair's images: see `with_noise`.
    """
    texture, values = _texture(grid), np.empty(grid.shape, np.float32)
    organs, anatomy = deformation.case.source, MadeUpAnatomy(deformation)
    aligned = grid.moved(deformation.case.transform)

    def paint(where: Voxels, tissue: Tissue, part: tuple[slice, ...]) -> None:
        mean, spread = tissue.ct if modality == "CT" else tissue.mr
        values[part][where] = mean + spread * texture[part][where]

    body, bones = _sampled(anatomy.body, aligned), _sampled(anatomy.bones, aligned)
    under_fat = body < -_SKIN_FAT_MM
    for where, tissue in (
        (np.ones(grid.shape, bool), AIR),
        (body < 0, FAT),
        (under_fat & ((body > -_SKIN_FAT_MM - _MUSCLE_MM) | (bones < 9)), MUSCLE),
        ((body < -4) & (bones < 0), CORTEX),
        ((body < -4) & (bones < -_CORTEX_MM), MARROW),
    ):
        paint(where, tissue, ())

    box = aligned.around(anatomy.reach, clip=True)
    part, masks = aligned.slices(box), {it: mask.on(box).voxels for it, mask in organs.items()}
    is_open = (bones[part] > _CLEAR_MM) & (body[part] < -4)
    drawn_gut = np.any([masks.get(it, ~np.ones_like(is_open)) for it in _GUT], axis=0)
    # Blurring fills the corners where the drawn part meets the made-up ones.
    joined = (_sampled(anatomy.uterus, box) < 0) | masks["vagina_uterus"]
    joined = ndimage.gaussian_filter(joined.astype(np.float32), _JOINT_MM / box.spacing) > 0.38
    uterus = masks["vagina_uterus"] | joined & is_open & ~masks["bladder"] & ~drawn_gut
    is_open &= ndimage.distance_transform_edt(~(uterus | masks["bladder"]), box.spacing) > _CLEAR_MM
    gut = drawn_gut | (_sampled(anatomy.gut, box) < 0) & is_open
    for inside, contents in ((gut, STOOL), (masks["bladder"], URINE)):
        paint(inside, WALL, part)
        paint(ndimage.distance_transform_edt(inside, box.spacing) > _WALL_MM, contents, part)
    paint(uterus, UTERUS, part)
    return Scan(grid, ndimage.gaussian_filter(values, _BLUR_MM / grid.spacing), modality)


def _sampled(shape: Shape, grid: Grid) -> Image:
    """Evaluate a shape at every voxel. It is smooth, so it is interpolated from fewer points."""
    knots, points = even_knots(grid, _SAMPLE_MM)
    return between_knots(grid, knots, shape(points.reshape(-1, 3)).reshape(points.shape[:3]))


def with_noise(scan: Scan, seed: int) -> Scan:
    """Add Gaussian noise to a scan. An MR's values are kept non-negative."""
    noise = np.random.default_rng(seed).standard_normal(scan.grid.shape, np.float32)
    values = scan.values + np.float32(NOISE[scan.modality]) * noise
    return Scan(scan.grid, values if scan.modality == "CT" else np.abs(values), scan.modality)


def _texture(grid: Grid) -> Image:
    """Make smooth noise with a standard deviation of 1, as texture that moves with the tissue."""
    noise = np.random.default_rng(0).standard_normal(grid.shape, np.float32)
    smooth: Image = ndimage.gaussian_filter(
        noise, _GRAIN_MM / grid.spacing, mode="wrap", truncate=3
    )
    smooth /= smooth.std()
    return smooth

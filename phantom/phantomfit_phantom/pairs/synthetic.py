"""A plausible pelvic CT or T2-weighted MR round a case's organs, for users who have no scan.

It has the contrasts and textures that a registration meets, and is no one's anatomy.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from phantomfit_anatomy.grid import Array, Grid, Mask, Voxels
from phantomfit_anatomy.scan import AIR_HU, Modality, Scan

Image = NDArray[np.float32]


class Tissue(NamedTuple):
    """Its mean, and the spread of its texture, in Hounsfield units and in an MR's."""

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
# Half-widths, from side to side and from front to back, of a slim body and its muscular wall.
_BODY_MM = np.array([165.0, 110.0])
_SKIN_FAT_MM, _MUSCLE_MM = 16.0, 12.0
# Bones keep this clear of the organs, where a fitted field has mostly faded.
_CLEAR_MM = 28.0
_CORTEX_MM = 2.5


def synthetic_scan(grid: Grid, organs: Mapping[str, Mask], modality: Modality) -> Scan:
    """Without noise, which must differ between a pair's images: see `with_noise`."""
    texture = _texture(grid)
    values = np.empty(grid.shape, np.float32)

    def paint(where: Voxels, tissue: Tissue, part: tuple[slice, ...] = ()) -> None:
        mean, spread = tissue.ct if modality == "CT" else tissue.mr
        values[part][where] = mean + spread * texture[part][where]

    points = np.vstack([mask.cropped().points()[::7] for mask in organs.values()])
    low, high = points.min(axis=0), points.max(axis=0)
    for i in range(grid.shape[0]):
        for where, tissue in _body(grid.row(i), low, high):
            paint(where[None], tissue, (slice(i, i + 1),))
    for organ in sorted(organs, key=lambda name: name == "vagina_uterus"):
        box = grid.around(organs[organ].cropped(1).grid.corners(), clip=True)
        inside, part = organs[organ].on(box).voxels, grid.slices(box)
        paint(inside, UTERUS if organ == "vagina_uterus" else WALL, part)
        if organ != "vagina_uterus":
            depth = ndimage.distance_transform_edt(inside, box.spacing)
            paint(depth > _WALL_MM, URINE if organ == "bladder" else STOOL, part)
    return Scan(grid, ndimage.gaussian_filter(values, _BLUR_MM / grid.spacing), modality)


def with_noise(scan: Scan, seed: int) -> Scan:
    noise = np.random.default_rng(seed).standard_normal(scan.grid.shape, np.float32)
    values = scan.values + np.float32(NOISE[scan.modality]) * noise
    return Scan(scan.grid, values if scan.modality == "CT" else np.abs(values), scan.modality)


def _texture(grid: Grid) -> Image:
    """Smooth noise with a spread of 1, which moves with the tissue."""
    noise = np.random.default_rng(0).standard_normal(grid.shape, np.float32)
    smooth: Image = ndimage.gaussian_filter(
        noise, _GRAIN_MM / grid.spacing, mode="wrap", truncate=3
    )
    smooth /= smooth.std()
    return smooth


def _body(points: Array, low: Array, high: Array) -> list[tuple[Voxels, Tissue]]:
    """Layers, outermost first, at positions (..., 3) round the organs' box `low` to `high`."""
    half = (high - low) / 2
    x, y, z = np.moveaxis(points - (low + high) / 2, -1, 0)
    body = np.maximum(_BODY_MM, np.sqrt(2) * half[:2] + _SKIN_FAT_MM + _MUSCLE_MM)

    def within(depth_mm: float) -> Voxels:
        return np.asarray(np.hypot(x / (body[0] - depth_mm), y / (body[1] - depth_mm)) < 1)

    side, back = np.abs(x) - half[0] - _CLEAR_MM, y - half[1] - _CLEAR_MM
    # Signed distances, roughly: to the hip joints, the iliac wings above them, and the sacrum.
    hips = np.sqrt((side - 23) ** 2 + y**2 + (z + 25) ** 2) - 23
    wings = 8 * (np.hypot((side - 10 - 0.3 * z.clip(0)) / 8, y / (25 + 0.3 * z.clip(0))) - 1)
    sacrum = 10 * (np.hypot(x / (12 + 0.25 * (z + 40).clip(0, 100)), (back - 6) / 10) - 1)
    bone = np.minimum(hips, np.minimum(np.maximum(wings, 2 - z), np.maximum(sacrum, -40 - z)))
    return [
        (np.ones(x.shape, bool), AIR),
        (within(0), FAT),
        (within(_SKIN_FAT_MM) & (~within(_SKIN_FAT_MM + _MUSCLE_MM) | (bone < 14)), MUSCLE),
        (within(4) & (bone < 0), CORTEX),
        (within(4) & (bone < -_CORTEX_MM), MARROW),
    ]

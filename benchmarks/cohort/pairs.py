"""Scans an anatomy before and after its motion, and writes the pair as a case with landmarks."""

import json
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.cohort.anatomies import Anatomy
from benchmarks.cohort.flows import Velocity, carry
from benchmarks.cohort.images import UTERUS, Sampled, centres, lattice
from benchmarks.cohort.motion import draw_motion
from benchmarks.cohort.recipes import Recipe
from phantomfit_anatomy.grid import Array, Grid, Voxels
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_anatomy.writers.csv_text import csv_text
from phantomfit_anatomy.writers.images import write_image

LANDMARKS = 200
_SOURCE_SPACINGS = ((1.2, 1.2, 3.0), (1.0, 1.0, 2.0), (0.9, 0.9, 2.5))
_THICK_MM = 5.0
_MARGIN_MM = 20.0
_INVERSE_MM = 2.5  # the inverse flow is followed from a lattice this fine, and interpolated
_CUT_OFF_SHARE = (0.1, 0.25)  # of the organ's height
_SHORTER_MM = (15.0, 25.0)
# A drawn contour's error is a smooth random field plus a random offset for each slice.
_NOISE_MM, _NOISE_WIDTH_MM, _SLICE_NOISE_MM = 0.8, 5.0, 0.4


class Scan(NamedTuple):
    """A scan's grid, and the slice `rectum_to` up to which its rectum is drawn."""

    grid: Grid
    rectum_to: float = np.inf

    def shows(self, organ: str, points: Array) -> Voxels:
        """Return whether the organ would be drawn at each of these points (..., 3)."""
        k = np.rint(self.grid.to_index(points)[..., 2])
        seen = (k >= 0) & (k < self.grid.shape[2])
        if organ == "rectum":
            seen &= k <= self.rectum_to
        return np.asarray(seen)


def write_pair(folder: Path, anatomy: Anatomy, recipe: Recipe, seed: int) -> None:
    """Draw a motion and write the pair. The folder's name and the seed fix all random draws."""
    rng = np.random.default_rng([seed, zlib.crc32(folder.name.encode())])
    motion, amounts = draw_motion(anatomy, recipe, rng)
    walls = {organ: anatomy.wall(organ)[::5] for organ in motion}
    moved = {organ: carry(motion[organ], wall) for organ, wall in walls.items()}
    source = _scan("source", np.diag(rng.choice(_SOURCE_SPACINGS)), moved, recipe, rng)
    target = _scan("target", anatomy.axes, walls, recipe, rng)
    depths = {
        organ: _moved_depth(anatomy.depths[organ], motion[organ], moved[organ]) for organ in motion
    }

    folder.mkdir(parents=True)
    noise = rng if recipe.noise else None
    for side, scan, own, wall in (
        ("source", source, depths, moved),
        ("target", target, anatomy.depths, walls),
    ):
        write_image(folder / f"{side}.nii.gz", scan.grid, drawn_labels(scan, own, wall, noise))
    rows = []
    for organ, flows in motion.items():
        points = anatomy.inside(organ) if organ == UTERUS else anatomy.wall(organ)
        start = rng.choice(points, 4 * LANDMARKS, replace=False)
        end = carry(flows, start)
        pairs = np.hstack([start, end])[target.shows(organ, start) & source.shows(organ, end)]
        rows += [[ORGAN_TABLE[organ].label, *row] for row in pairs[:LANDMARKS].round(2).tolist()]
    notes = json.dumps({"seed": seed, "recipe": recipe._asdict(), **amounts}, indent=2)
    write_texts(folder, list(motion), rows, anatomy.applicator, notes)


def write_texts(
    folder: Path, organs: list[str], rows: list[list[float]], applicator: Array, notes: str
) -> None:
    """Write a pair's case file, applicator, landmarks, and `notes` on its motion."""
    header = ["label", *(f"{side}_{axis}" for side in ("target", "source") for axis in "xyz")]
    labels = "".join(f"{organ} = {ORGAN_TABLE[organ].label}\n" for organ in organs)
    scans = "".join(
        f'[{side}]\nfile = "{side}.nii.gz"\n{labels}\n' for side in ("source", "target")
    )
    for name, text in {
        "landmarks.csv": csv_text(header, rows),
        "applicator.csv": csv_text("xyz", applicator.tolist()),
        "motion.json": notes,
        "case.toml": f'{scans}[applicator]\nfile = "applicator.csv"\n',
    }.items():
        (folder / name).write_text(text, encoding="utf-8", newline="")


def _scan(
    side: str, axes: Array, walls: dict[str, Array], recipe: Recipe, rng: np.random.Generator
) -> Scan:
    """Lay out one side's scan, with the recipe's thick slices, cut-off organ and short rectum."""
    if side in recipe.thick:
        axes = axes * (1, 1, _THICK_MM / np.linalg.norm(axes[:, 2]))
    grid = lattice(axes, np.vstack(list(walls.values())), _MARGIN_MM)
    if side == "source" and recipe.cut_off:
        # A scan that is too short misses the anal end of the rectum, or another organ's top.
        heights = grid.to_index(walls[recipe.cut_off])[:, 2]
        lost = rng.uniform(*_CUT_OFF_SHARE) * np.ptp(heights)
        start, stop = np.zeros(3, np.int64), np.array(grid.shape)
        if recipe.cut_off == "rectum":
            start[2] = round(heights.min() + lost)
        else:
            stop[2] = round(heights.max() - lost) + 1
        grid = grid.window(start, stop)
    if side != recipe.short_rectum:
        return Scan(grid)
    top = grid.to_index(walls["rectum"])[:, 2].max()
    return Scan(grid, rectum_to=top - rng.uniform(*_SHORTER_MM) / grid.spacing[2])


def _moved_depth(depth: Sampled, flows: list[Velocity], wall: Array) -> Callable[[Array], Array]:
    """Return an organ's signed depth in the source, where its surface is `wall`, as a function."""
    grid = lattice(_INVERSE_MM * np.eye(3), wall, _MARGIN_MM / 2)
    origins = carry(flows, centres(grid).reshape(-1, 3), back=True).reshape(*grid.shape, 3)
    return lambda points: depth(Sampled(grid, origins)(points))


def drawn_labels(
    scan: Scan,
    depths: Mapping[str, Callable[[Array], Array]],
    walls: dict[str, Array],
    noise: np.random.Generator | None,
) -> NDArray[np.uint8]:
    """Draw the organs as a label map on the scan's grid, with contouring errors if given `noise`.

    Where contours cross, a voxel goes to the organ that it lies deepest in.
    """
    labels, deepest = np.zeros(scan.grid.shape, np.uint8), np.zeros(scan.grid.shape)
    for organ, depth_at in depths.items():
        near = scan.grid.around(walls[organ], _MARGIN_MM / 2, clip=True)
        points, window = centres(near), scan.grid.slices(near)
        depth = depth_at(points) + (_contouring_error(near, noise) if noise else 0)
        drawn = (depth > deepest[window]) & scan.shows(organ, points)
        labels[window][drawn], deepest[window][drawn] = ORGAN_TABLE[organ].label, depth[drawn]
    return labels


def _contouring_error(grid: Grid, rng: np.random.Generator) -> Array:
    """Draw each voxel's contouring error in mm: a smooth field plus an offset for each slice."""
    # The field is drawn on a larger grid, since a blur leaves more variance at the edges.
    wide = grid.around(grid.corners(), 2 * _NOISE_WIDTH_MM)
    field = Sampled(wide, rng.normal(size=wide.shape)).blurred(_NOISE_WIDTH_MM).values
    field = field[wide.slices(grid)]
    return np.asarray(
        _NOISE_MM * field / field.std() + rng.normal(0, _SLICE_NOISE_MM, grid.shape[2])
    )

"""Writes a mechanical pair as a case with bones, and with landmarks in and between the organs."""

import json
import zlib
from pathlib import Path

import numpy as np
from skimage.measure import marching_cubes

from benchmarks.cohort.anatomies import Anatomy
from benchmarks.cohort.images import UTERUS, Sampled, centres, depth_in, lattice
from benchmarks.cohort.mechanical.bones import Bones
from benchmarks.cohort.mechanical.recipes import Recipe
from benchmarks.cohort.mechanical.solving import Loads, Motion, solve
from benchmarks.cohort.pairs import LANDMARKS, Scan, drawn_labels, write_texts
from benchmarks.cohort.scoring import BETWEEN, BETWEEN_MM, BONES
from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array, Mask
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_anatomy.writers.images import write_image
from phantomfit_phantom.meshing.voxelize import enclosed

_SPACINGS = ((1.2, 1.2, 3.0), (1.3, 1.3, 2.0), (1.1, 1.1, 2.5))
_MARGIN_MM = 45.0
_DRAWS = 5
# The tandem's turn and shift are scaled together, until the uterus's wall moves this far.
_SHIFT_MM, _LARGEST_MM = 14.0, (21.0, 29.0)


def write_pair(folder: Path, anatomy: Anatomy, recipe: Recipe, seed: int) -> None:
    """Simulate a recipe and write the pair. The folder's name and the seed fix all random draws."""
    rng = np.random.default_rng([seed, zlib.crc32(folder.name.encode())])
    bones = Bones(anatomy, rng)
    loads, motion = _draw_motion(anatomy, bones, recipe, rng)
    walls = {organ: anatomy.wall(organ)[::5] for organ in anatomy.depths}
    moved = {organ: motion.carry(organ, wall) for organ, wall in walls.items()}
    depths = {organ: _moved_depth(anatomy.depths[organ], motion, organ) for organ in walls}
    sides = ("source", "target") if recipe.inserted else ("target", "source")
    everything = np.vstack([*walls.values(), *moved.values()])

    folder.mkdir(parents=True)
    for side, own, wall in zip(sides, (anatomy.depths, depths), (walls, moved), strict=True):
        grid = lattice(np.diag(rng.choice(_SPACINGS)), everything + rng.random(3), _MARGIN_MM)
        labels = drawn_labels(Scan(grid), own, wall, rng if recipe.noise else None)
        labels[(bones.depth(centres(grid)) > 0) & (labels == 0)] = BONES
        write_image(folder / f"{side}.nii.gz", grid, labels)

    around = rng.uniform(everything.min(axis=0) - 40, everything.max(axis=0) + 40, (100_000, 3))
    gap, in_bone = bones.gap(around), bones.depth(around)
    groups = [
        (BETWEEN, None, around[(gap > 0) & (gap < BETWEEN_MM) & (in_bone < 0)]),
        (BONES, None, around[in_bone > 2]),
        *(
            (ORGAN_TABLE[it].label, it, anatomy.inside(it) if it == UTERUS else walls[it])
            for it in walls
        ),
    ]
    rows = []
    for label, organ, points in groups:
        start = rng.choice(points, LANDMARKS, replace=False)
        ends = [start, motion.carry(organ, start)][:: -1 if recipe.inserted else 1]
        rows += [[label, *row] for row in np.hstack(ends).round(2).tolist()]
    largest = max(np.linalg.norm(moved[it] - walls[it], axis=1).max() for it in walls)
    amounts = {"seed": seed, "recipe": recipe._asdict(), **loads.volumes, "largest_mm": largest}
    applicator = loads.carry(anatomy.applicator) if recipe.inserted else anatomy.applicator
    write_texts(folder, list(walls), rows, applicator, json.dumps(amounts, indent=2))
    plain = (folder / "case.toml").read_text(encoding="utf-8")
    (folder / "case-without-bones.toml").write_text(plain, encoding="utf-8")
    with_bones = plain.replace("bladder = ", f"bones = {BONES}\nbladder = ")
    (folder / "case.toml").write_text(with_bones, encoding="utf-8")


def _draw_motion(
    anatomy: Anatomy, bones: Bones, recipe: Recipe, rng: np.random.Generator
) -> tuple[Loads, Motion]:
    """Draw random loads and solve for the motion, drawing again if there is no equilibrium."""
    for _ in range(_DRAWS):
        axis = curve.unit(recipe.axis + rng.normal(0, 0.2, 3))
        direction = curve.unit(recipe.direction + rng.normal(0, 0.25, 3))
        volumes = {"bladder": rng.uniform(*recipe.bladder), "rectum": rng.uniform(*recipe.rectum)}
        turn = np.radians(rng.uniform(*recipe.degrees)) * axis
        loads = Loads(anatomy.os, turn, _SHIFT_MM * direction, volumes)
        wall = anatomy.wall(UTERUS)
        scale = rng.uniform(*_LARGEST_MM) / np.linalg.norm(loads.carry(wall) - wall, axis=1).max()
        loads = loads._replace(turn=scale * turn, shift=scale * loads.shift)
        try:
            return loads, solve(anatomy, bones, recipe, loads, rng)
        except ArithmeticError:
            continue
    raise ValueError(f"none of {_DRAWS} loads had an equilibrium for {recipe}")


def _moved_depth(depth: Sampled, motion: Motion, organ: str) -> Sampled:
    """Move an organ's surface, and return the signed depth in the moved organ."""
    indices, triangles, *_ = marching_cubes(depth.values, 0.0)
    wall: Array = motion.carry(organ, depth.grid.to_world(indices.astype(float)))
    grid = lattice(np.eye(3), wall, 2.0)
    return depth_in(Mask(grid, enclosed(wall, triangles.astype(np.int64), grid)))

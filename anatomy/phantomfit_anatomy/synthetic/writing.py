"""What the synthetic cases share: their scanners, and the files beside their label maps."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from phantomfit_anatomy.case import DEFAULT_TETS
from phantomfit_anatomy.grid import Array, Grid
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_anatomy.writers.csv_text import csv_text

_CASE_FILE = """\
# A synthetic pelvis made by phantomfit. It shows no real person.

[source]
file = "source.nii.gz"
{labels}

[target]
file = "target.nii.gz"
{labels}

[applicator]
file = "applicator.csv"

[mesh]
tets = {tets}
"""


def voxel_scale(tets: int) -> float:
    """Return the factor, from 1 to 2, by which voxels are enlarged for a coarser mesh."""
    return float(np.clip((DEFAULT_TETS / tets) ** (1 / 3), 1, 2))


def scanner(
    centre: Sequence[float], size_mm: Sequence[float], spacing: Array, tilt_degrees: float
) -> Grid:
    """Make the grid of a field of view that is tilted about the left-right axis."""
    axes = Rotation.from_euler("x", tilt_degrees, degrees=True).as_matrix() * spacing
    i, j, k = (np.array(size_mm) / spacing).astype(int).tolist()
    return Grid(np.array(centre) - axes @ (np.array([i, j, k]) - 1) / 2, axes, (i, j, k))


def write_case_files(folder: Path, organs: Sequence[str], applicator: Array, tets: int) -> Path:
    """Write the applicator's table and the case file, and return the case file's path."""
    table = csv_text(["x", "y", "z"], np.round(applicator, 2).tolist())
    (folder / "applicator.csv").write_text(table, encoding="utf-8", newline="")
    labels = "\n".join(f"{organ} = {ORGAN_TABLE[organ].label}" for organ in organs)
    (folder / "case.toml").write_text(_CASE_FILE.format(labels=labels, tets=tets), encoding="utf-8")
    return folder / "case.toml"

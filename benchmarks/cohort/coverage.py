"""Checks the exported uncertainty of fits against their pairs' landmarks.

python -m benchmarks.cohort.coverage PAIR=FIT...

Each PAIR is a folder with a landmarks.csv, and each FIT the output folder of its fit.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import SimpleITK as sitk
from scipy.stats import spearmanr

from benchmarks.cohort.images import Sampled, grid_of, values_of
from benchmarks.cohort.scoring import BETWEEN, BONES
from phantomfit_anatomy.grid import Array


class Checked(NamedTuple):
    """Each landmark's label, the field's error there, and the 95% radius, in mm."""

    labels: Array
    errors: Array
    radii: Array

    def where(self, chosen: Array) -> "Checked":
        return Checked(*(it[chosen] for it in self))

    @property
    def in_organs(self) -> "Checked":
        return self.where(~np.isin(self.labels, (BETWEEN, BONES)))

    def __str__(self) -> str:
        error, radius = np.median(self.errors), np.median(self.radii)
        return (
            f"holds {np.mean(self.errors <= self.radii):.1%} of {len(self.errors)}; median radius"
            f" {radius:.2f} mm, {radius / error:.1f} times the median error;"
            f" Spearman {spearmanr(self.radii, self.errors)[0]:.2f}"
        )


def check(pair: Path, fit: Path) -> Checked:
    """Compare a fit's error at each of the pair's landmarks with its exported 95% radius.

    Landmarks without labels count as those of an organ.
    """
    rows = np.loadtxt(pair / "landmarks.csv", delimiter=",", skiprows=1)
    labels, target = rows[:, 0] if rows.shape[1] > 6 else np.ones(len(rows)), rows[:, -6:-3]
    field, radii = (sitk.ReadImage(fit / f"refined/{it}.nii.gz") for it in ("field", "uncertainty"))
    transform = sitk.DisplacementFieldTransform(field)
    mapped = np.array([transform.TransformPoint(it) for it in target.tolist()])
    errors = np.linalg.norm(mapped - rows[:, -3:], axis=1)
    return Checked(labels, errors, Sampled(grid_of(radii), values_of(radii))(target))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fits", nargs="+", metavar="PAIR=FIT")
    found = {it: check(*map(Path, it.split("="))) for it in parser.parse_args().fits}
    for name, own in found.items():
        print(f"{Path(name.split('=')[0]).name}: {own.in_organs}")
    every = Checked(*map(np.concatenate, zip(*found.values(), strict=True)))
    print(f"All organs: {every.in_organs}")
    if (every.labels == BETWEEN).any():
        print(f"Between the organs: {every.where(every.labels == BETWEEN)}")


if __name__ == "__main__":
    main()

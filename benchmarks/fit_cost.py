"""Measures the cost of a default fit with its exports: beside elastix, or on very fine voxels.

python -m benchmarks.fit_cost PAIR [--voxel-mm 0.4]

A pair is a folder with case.toml, source.nii.gz and target.nii.gz. With `--voxel-mm`, both label
maps are first resampled to 70 million voxels of that size, and elastix is left out.
"""

import argparse
import resource
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from benchmarks.cohort import elastix
from benchmarks.course import measured

FINE_VOXELS = 70e6


def write_finer(path: Path, voxel_mm: float) -> None:
    """Replace a label map by one on finer voxels round its organs."""
    image = sitk.ReadImage(path)
    indices = np.argwhere(sitk.GetArrayViewFromImage(image))[:, ::-1]
    extent = np.ptp(indices, axis=0) * image.GetSpacing()
    size = extent * np.cbrt(FINE_VOXELS / extent.prod())
    corner = (indices.min(axis=0) + indices.max(axis=0) - size * voxel_mm / image.GetSpacing()) / 2
    grid = sitk.Image(size.astype(int).tolist(), sitk.sitkUInt8)
    grid.SetOrigin(image.TransformContinuousIndexToPhysicalPoint(corner.tolist()))
    grid.SetSpacing([voxel_mm] * 3)
    grid.SetDirection(image.GetDirection())
    sitk.WriteImage(sitk.Resample(image, grid, interpolator=sitk.sitkNearestNeighbor), path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pair", type=Path)
    parser.add_argument("--voxel-mm", type=float)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        pair = shutil.copytree(given.pair, Path(name) / "pair", copy_function=shutil.copyfile)
        for side in ("source", "target") if given.voxel_mm else ():
            write_finer(pair / f"{side}.nii.gz", given.voxel_mm)
        seconds, gb = measured("fit", pair / "case.toml", "--out", Path(name) / "fit")
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        trials = len((Path(name) / "fit/trials.csv").read_text().splitlines()) - 1
        print(
            f"The fit took {trials} trials, {seconds:.0f} s, {used.ru_utime + used.ru_stime:.0f} "
            f"CPU s and {gb:.2f} GB. Its largest process had {used.ru_maxrss / 1e6:.2f} GB."
        )
        for run in () if given.voxel_mm else ("with loading ITK", "once that is loaded"):
            started = time.process_time()
            elastix.register(pair, Path(name) / "field.nii.gz", elastix.SET_UPS["elastix-tuned"])
            print(f"elastix took {time.process_time() - started:.0f} CPU s {run}.")


if __name__ == "__main__":
    main()

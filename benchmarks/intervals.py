"""Measures how often a course's 95% intervals hold the true figures, when its contours are noisy.

python -m benchmarks.intervals COURSE... --source-tables FOLDER [--copies N] [--budget N]

Each COURSE holds an `export` with exact contours, and the true figures in `answers.json`. In each
copy, the organs of every scan are drawn anew with errors, those of the reference too.
"""

import argparse
import json
import shutil
import tempfile
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pydicom
from scipy import ndimage

import phantomfit

# A contour is displaced along its normal by a smooth random field of this size and width, plus a
# random offset for each slice.
NOISE_MM, WIDTH_MM, SLICE_NOISE_MM = 1.0, 8.0, 0.4
SEED = 1


def redraw(path: Path, organs: list[str], rng: np.random.Generator) -> None:
    """Add random contouring errors to these organs in an RTSTRUCT file, in place."""
    dataset = pydicom.dcmread(path)
    names = {it.ROINumber: it.ROIName for it in dataset.StructureSetROISequence}
    for structure in dataset.ROIContourSequence:
        if names[structure.ReferencedROINumber] not in organs:
            continue
        field = ndimage.gaussian_filter(rng.normal(size=(96, 96, 96)), WIDTH_MM / 2, mode="wrap")
        field *= NOISE_MM / field.std()
        for contour in structure.ContourSequence:
            points = np.array(contour.ContourData, float).reshape(-1, 3)
            along = ndimage.gaussian_filter1d(points, 1.5, axis=0, order=1, mode="wrap")
            across = np.cross(along, [0, 0, 1]) / np.linalg.norm(along, axis=1, keepdims=True)
            strays = ndimage.map_coordinates(field, points.T / 2, order=1, mode="grid-wrap")
            points += across * (strays + rng.normal(0, SLICE_NOISE_MM))[:, None]
            contour.ContourData = [f"{it:.2f}" for it in points.ravel()]
    dataset.save_as(path)


def run(course: Path, copy: int, tables: Path, budget: int) -> list[tuple]:
    """Sum one noisy copy of a course, and return a row for each structure.

    A row holds the name, the true figure, the figure found, and the two ends of its interval.
    """
    answers = json.loads((course / "answers.json").read_text())
    rng = np.random.default_rng([copy, SEED, zlib.crc32(course.name.encode())])
    with tempfile.TemporaryDirectory() as name:
        export = shutil.copytree(course / "export", Path(name, "export"))
        for path in sorted(export.glob("*/RS.dcm")):
            redraw(path, list(answers), rng)
        result = phantomfit.course(
            export, out=Path(name, "out"), source_tables=tables, budget=budget, workers=1
        )
    rows = [
        (it["structure"], true["accumulated"], it["accumulated_gy"], it["low_gy"], it["high_gy"])
        for it in result.table()
        if (true := answers.get(it["structure"])) and true["figure"] == it["figure"]
    ]
    levels = [it["verdict"]["level"] for it in result.to_dict()["scans"] if it["verdict"]]
    print(course.name, copy, *levels, np.array([it[1:] for it in rows], float).round(1).tolist())
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("courses", type=Path, nargs="+")
    parser.add_argument("--source-tables", type=Path, required=True)
    parser.add_argument("--copies", type=int, default=4)
    parser.add_argument("--budget", type=int, default=10)
    given = parser.parse_args()
    jobs = [(course, copy) for copy in range(given.copies) for course in given.courses]
    work = partial(run, tables=given.source_tables, budget=given.budget)
    with ProcessPoolExecutor() as pool:
        rows = [row for own in pool.map(work, *zip(*jobs, strict=True)) for row in own]
    for name in (*dict.fromkeys(it[0] for it in rows), "All"):
        true, found, low, high = np.array(
            [it[1:] for it in rows if name in (it[0], "All")], float
        ).T
        print(
            f"{name}: {np.sum((low <= true) & (true <= high))} of {len(true)} are held. The median"
            f" width is {np.nanmedian(high - low):.1f} Gy, and the median error"
            f" {np.nanmedian(np.abs(found - true)):.1f} Gy."
        )


if __name__ == "__main__":
    main()

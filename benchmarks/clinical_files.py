"""Measures the readers' limits, Dice by file format, and the quality of the exported field.

python -m benchmarks.clinical_files limits
python -m benchmarks.clinical_files registration RESULTS
python -m benchmarks.clinical_files formats CASE.toml
python -m benchmarks.clinical_files field CASE.toml [--points 10]
"""

import argparse
import gzip
import os
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from benchmarks.simulation import latin_hypercube
from phantomfit_anatomy.case import Case
from phantomfit_anatomy.case.file import read_case
from phantomfit_phantom.exports.kinds import Deformation, write_export
from phantomfit_phantom.preparation.prepare import prepare
from phantomfit_phantom.scoring import initial_dice
from phantomfit_phantom.simulation import simulate
from tests.anatomy import writers
from tests.anatomy.stored_forms import FORMS, store

# A child's peak memory starts from its parent's, so a small launcher process starts the command.
_LAUNCHER = """
import os, subprocess, sys, time
started = time.perf_counter()
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
_, status, used = os.wait4(child.pid, 0)
print(f"status {os.waitstatus_to_exitcode(status)}, {time.perf_counter() - started:.2f} s,"
      f" {used.ru_utime + used.ru_stime:.2f} s CPU, {used.ru_maxrss / 1024:.0f} MB")
sys.exit(os.waitstatus_to_exitcode(status))
"""


def limits(folder: Path) -> None:
    """Measure the time and memory of `phantomfit inspect` on large files and on damaged ones."""
    labels = np.zeros((300, 512, 512), np.uint8)
    labels[20:280, 100:400, 60:450] = 3
    labels[100:160, 150:250, 200:300], labels[90:220, 260:310, 220:280] = 1, 2
    for name, dtype in (("uint8.nii.gz", np.uint8), ("float32.nrrd", np.float32)):
        sitk.WriteImage(sitk.GetImageFromArray(labels.astype(dtype)), folder / name, True, 1)
    writers.write_rtstruct(
        folder / "contours.dcm", {"a": [writers.circle(99, z, count=400) for z in range(300)]}
    )
    for path in sorted(folder.iterdir()):
        (folder / f"cut-{path.name}").write_bytes(path.read_bytes()[:-200])
    with gzip.open(folder / "uint8.nii.gz") as stream:
        header = bytearray(stream.read(352))
    struct.pack_into("<3h", header, 42, 30000, 30000, 30000)
    (folder / "claims-too-much.nii").write_bytes(header)
    struct.pack_into("<3h", header, 42, 512, 512, 768)
    struct.pack_into("<2h", header, 70, 16, 32)
    zeros = gzip.compress(bytes(2**24))
    (folder / "cut-at-the-limit.nii.gz").write_bytes((gzip.compress(header) + 48 * zeros)[:-200])
    for path in sorted(folder.iterdir()):
        print(f"{path.name:<26}", end="", flush=True)
        inspect = [sys.executable, "-m", "phantomfit", "inspect", os.fspath(path)]
        subprocess.run([sys.executable, "-c", _LAUNCHER, *inspect], check=False)


def registration(folder: Path, results: Path) -> None:
    """Measure the time and memory of `phantomfit compare` on a DICOM deformation of a CT's size."""
    shape = (512, 512, 135)
    vectors = np.zeros((*shape, 3), np.float32)
    vectors += 3 * np.sin(np.arange(512, dtype=np.float32) / 40)[:, None, None, None]
    masks = sitk.ReadImage(next(results.glob("*/masks.nii.gz")))
    middle = masks.TransformContinuousIndexToPhysicalPoint([n / 2 for n in masks.GetSize()])
    path, spacing = folder / "REG.dcm", (0.98, 0.98, 2.5)
    origin = (middle - np.multiply(spacing, shape) / 2).round().tolist()
    writers.write_deformation(path, vectors, np.eye(4), origin=origin, spacing=spacing)
    print(f"{path.stat().st_size / 1e6:.0f} MB: ", end="", flush=True)
    compare = [sys.executable, "-m", "phantomfit", "compare", os.fspath(path), os.fspath(results)]
    subprocess.run([sys.executable, "-c", _LAUNCHER, *compare], check=True)


def formats(folder: Path, case: Case) -> None:
    """Print the Dice before and after one simulation, with the case stored in each form."""
    parameters = {"bladder_filling": case.target["bladder"].volume_cc}
    rows = []
    for form in FORMS:
        (folder / form).mkdir()
        phantom = prepare(read_case(store(folder / form, case, form)))
        simulation = simulate(phantom, parameters)
        rows.append([*initial_dice(phantom).values(), *simulation.dice.values()])
        print(f"{form:<20}", *(f"{dice:.4f}" for dice in rows[-1]), simulation.reason or "")
    print(f"{'spread':<20}", *(f"{spread:.4f}" for spread in np.ptp(rows, axis=0)))


def field(folder: Path, case: Case, points: int) -> None:
    """Compare the exported masks with SimpleITK's resampling of the source by the exported field.

    The simulations' parameters are sampled from the ranges in which a search begins.
    """
    phantom = prepare(case)
    assert case.source_image is not None
    back = np.linalg.inv(case.transform)
    bladder, uterus = (m.moved(back).on(case.source_image).voxels for m in case.source.values())
    source = writers.itk_image(case.source_image, np.where(uterus, 2, bladder).astype(np.uint8))
    for parameters in latin_hypercube(phantom, points, 0):
        if (nodes := simulate(phantom, parameters).nodes) is None:
            continue
        deformation, started = Deformation(case, phantom, nodes), time.process_time()
        vectors = sitk.ReadImage(write_export(folder, deformation, "field"))
        seconds = time.process_time() - started
        masks = sitk.ReadImage(write_export(folder, deformation, "masks"))
        transform = sitk.DisplacementFieldTransform(vectors)
        overlap = sitk.LabelOverlapMeasuresImageFilter()
        overlap.Execute(sitk.Resample(source, masks, transform, sitk.sitkNearestNeighbor), masks)
        jacobian = deformation.field.jacobian()
        inside = deformation.labels(deformation.field.grid) > 0
        print(
            f"Dice {overlap.GetDiceCoefficient(1):.3f} {overlap.GetDiceCoefficient(2):.3f},"
            f" least Jacobian inside {jacobian[inside].min():.3f},"
            f" folded outside {np.mean(jacobian[~inside] <= 0):.3%}, {seconds:.1f} s CPU",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["limits", "registration", "formats", "field"])
    parser.add_argument("case", type=Path, nargs="?")
    parser.add_argument("--points", type=int, default=10)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if options.what == "limits":
            limits(Path(scratch))
        elif options.case is None:
            parser.error("name a case file, or the results of a fit")
        elif options.what == "registration":
            registration(Path(scratch), options.case)
        elif options.what == "formats":
            formats(Path(scratch), read_case(options.case))
        else:
            field(Path(scratch), read_case(options.case), options.points)


if __name__ == "__main__":
    main()

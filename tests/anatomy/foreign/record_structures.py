"""Has plastimatch, highdicom and nibabel write two drawn organs, and keeps their files.

    python -m tests.anatomy.foreign.record_structures

It needs highdicom, pylibjpeg-openjpeg and nibabel, and plastimatch on the PATH.
"""

import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pydicom
import SimpleITK as sitk
from pydicom import uid

from phantomfit_anatomy.grid import Grid
from tests.anatomy.foreign import FOLDER
from tests.anatomy.foreign.record_registrations import run
from tests.anatomy.writers import EULER, itk_image

# Odd sizes, so that a frame of bits ends within a byte. JPEG 2000 needs 32 pixels each way.
GRID = Grid(np.array([-20.0, 10, 30]), np.diag([1.5, 2, 3]), (35, 33, 5))
LABELS = np.zeros(GRID.shape, np.uint8)
LABELS[3:14, 4:20, 1:3] = LABELS[3:8, 20:25, 1:4] = 1
LABELS[18:31, 9:27, 1:5] = 2
LABELS[22:26, 13:19, 2:4] = 0
NAMES = ("Bladder", "Uterus")
SEGMENTATIONS = {
    "binary": ("BINARY", uid.ExplicitVRLittleEndian),
    "binary-jpeg2000": ("BINARY", uid.JPEG2000Lossless),
    "fractional-rle": ("FRACTIONAL", uid.RLELossless),
    "fractional-jpeg2000": ("FRACTIONAL", uid.JPEG2000Lossless),
    "labelmap-jpegls": ("LABELMAP", uid.JPEGLSLossless),
    "labelmap-rle": ("LABELMAP", uid.RLELossless),
}


def plastimatch():
    """Two scans of one patient, each in its own frame, and `EULER` as their registration."""
    sitk.WriteImage(itk_image(GRID, np.zeros(GRID.shape, np.int16)), "ct.mha")
    Path("organs").mkdir()
    for number, name in enumerate(NAMES, 1):
        sitk.WriteImage(itk_image(GRID, (number == LABELS).astype("u1")), f"organs/{name}.mha")
    for scan in ("fixed", "moving"):
        options = "--input ct.mha --input-prefix organs --patient-id 1 --filenames-without-uids"
        run(f"plastimatch convert {options} --output-dicom plastimatch/{scan}")
    affine = sitk.AffineTransform(EULER.GetMatrix(), EULER.GetTranslation(), EULER.GetCenter())
    sitk.WriteTransform(affine, "motion.tfm")
    scans = "--fixed-rcs plastimatch/fixed --moving-rcs plastimatch/moving"
    run(f"plastimatch xf-convert --input motion.tfm {scans} --output-dicom reg")
    shutil.copy(next(Path("reg").glob("*.dcm")), "plastimatch/registration.dcm")


def highdicom():
    import highdicom as hd
    from pydicom.sr.codedict import codes

    Path("highdicom").mkdir()
    images = [pydicom.dcmread(path) for path in sorted(Path("plastimatch/fixed").glob("image*"))]
    organ = codes.SCT.Organ
    segments = [
        hd.seg.SegmentDescription(n, it, organ, organ, "MANUAL") for n, it in enumerate(NAMES, 1)
    ]
    for name, (kind, syntax) in SEGMENTATIONS.items():
        identity = (hd.UID(), 1, hd.UID(), 1, "none", "none", "1", "1")
        hd.seg.Segmentation(
            images, LABELS.T.copy(), kind, segments, *identity, transfer_syntax_uid=syntax
        ).save_as(f"highdicom/{name}.dcm")


def nibabel():
    import nibabel as nib

    Path("nibabel").mkdir()
    affine = np.diag([-1, -1, 1, 1]) @ np.r_[np.c_[GRID.axes, GRID.origin], [[0, 0, 0, 1]]]
    nib.as_closest_canonical(nib.Nifti1Image(LABELS, affine)).to_filename("nibabel/one.nii.gz")
    nib.Nifti2Image(LABELS, affine).to_filename("nibabel/two.nii.gz")
    # As VoxelMorph saves a shift of 1, 2 and -1 voxels.
    shifts = np.zeros((*GRID.shape, 3), "f4") + np.float32([1, 2, -1])
    nib.Nifti1Image(shifts, affine).to_filename("nibabel/voxels.nii.gz")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for program in (plastimatch, highdicom, nibabel):
            program()
            shutil.rmtree(FOLDER / program.__name__, ignore_errors=True)
            shutil.copytree(program.__name__, FOLDER / program.__name__)

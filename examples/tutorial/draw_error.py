"""Draws the distance between a registration's field and the phantom's, in a sagittal slice."""

import argparse
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from matplotlib.figure import Figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("field", "exports", "out"):
        parser.add_argument(name, type=Path)
    given = parser.parse_args()
    masks = sitk.ReadImage(given.exports / "masks.nii.gz")
    truth, found = (
        sitk.GetArrayFromImage(sitk.Resample(sitk.ReadImage(path, sitk.sitkVectorFloat32), masks))
        for path in (given.exports / "field.nii.gz", given.field)
    )
    labels = sitk.GetArrayFromImage(masks)
    column = (labels == 2).sum(axis=(0, 1)).argmax()  # through the vagina-uterus
    labels, error = labels[..., column], np.linalg.norm(found - truth, axis=-1)[..., column]

    figure = Figure(figsize=(6, 5), layout="constrained")
    axes = figure.add_subplot(xlabel="anterior to posterior (mm)", ylabel="feet to head (mm)")
    _, across, up = masks.GetSpacing()
    extent = (0, labels.shape[1] * across, 0, labels.shape[0] * up)
    inside = np.ma.masked_where(labels == 0, error)
    shown = axes.imshow(inside, origin="lower", extent=extent, vmin=0)
    figure.colorbar(shown, label="registration error (mm)")
    figure.savefig(given.out)


if __name__ == "__main__":
    main()

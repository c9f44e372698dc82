"""The registration that the tutorial tests: SimpleITK's demons, from coarse to fine.

It writes a field on the fixed image that leads to points of the moving one, as ITK's do.
"""

import argparse

import SimpleITK as sitk

VOXELS_MM = (10.0, 5.0, 2.5)
STEPS = 30


def coarsened(image, voxel_mm):
    lengths = [
        count * step for count, step in zip(image.GetSize(), image.GetSpacing(), strict=True)
    ]
    return sitk.Resample(
        sitk.SmoothingRecursiveGaussian(image, voxel_mm / 2),
        size=[round(length / voxel_mm) for length in lengths],
        outputOrigin=image.GetOrigin(),
        outputSpacing=[voxel_mm] * 3,
        outputDirection=image.GetDirection(),
    )


def register(fixed, moving, smoothing):
    """`smoothing` is the standard deviation of the Gaussian on the field, in voxels."""
    shift = sitk.CenteredTransformInitializer(fixed, moving, sitk.Euler3DTransform())
    moving = sitk.Resample(moving, fixed, shift)
    demons = sitk.FastSymmetricForcesDemonsRegistrationFilter()
    demons.SetNumberOfIterations(STEPS)
    demons.SetStandardDeviations(smoothing)
    field = sitk.Image([1, 1, 1], sitk.sitkVectorFloat64)
    for voxel_mm in VOXELS_MM:
        level = coarsened(fixed, voxel_mm)
        start = sitk.Resample(field, level, useNearestNeighborExtrapolator=True)
        field = demons.Execute(level, coarsened(moving, voxel_mm), start)
    whole = sitk.CompositeTransform([shift, sitk.DisplacementFieldTransform(field)])
    to_field = sitk.TransformToDisplacementFieldFilter()
    to_field.SetReferenceImage(level)
    return to_field.Execute(whole)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("fixed", "moving", "out"):
        parser.add_argument(name)
    parser.add_argument("--smoothing", type=float, default=1.5, help="of the field, in voxels")
    given = parser.parse_args()
    fixed, moving = (sitk.ReadImage(it, sitk.sitkFloat32) for it in (given.fixed, given.moving))
    sitk.WriteImage(register(fixed, moving, given.smoothing), given.out)


if __name__ == "__main__":
    main()

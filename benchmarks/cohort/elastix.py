"""Registers a pair with elastix for comparison, using B-splines on one mask image per organ."""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from benchmarks.cohort.images import Sampled, read_masks
from phantomfit_anatomy.grid import Grid, Mask
from phantomfit_anatomy.writers.images import write_image

_BLUR_MM = 1.5
_BAND_MM = 15.0  # the masks are compared only this near to the target's organs
_LEVEL_BLURS_MM = (8.0, 4.0, 2.0, 0.0)
_KNOTS_MM = 12.0
_BENDING_WEIGHT = 1.0
_ITERATIONS = 250
_SAMPLES = 2000


class SetUp(NamedTuple):
    """The settings in which the elastix runs differ.

    `step_mm` limits the optimizer's steps; elastix's own limit is about a voxel. `stiff` starts
    with an affine map, and penalizes the B-splines' bending energy.
    """

    step_mm: float | None = None
    stiff: bool = False


SET_UPS = {
    "elastix": SetUp(),
    "elastix-tuned": SetUp(step_mm=0.7),
    "elastix-stiff": SetUp(step_mm=0.7, stiff=True),
}


def register(pair: Path, field_file: Path, set_up: SetUp) -> None:
    """Register a pair on one thread, and write the field from the target to the source."""
    import itk

    itk.MultiThreaderBase.SetGlobalMaximumNumberOfThreads(1)
    source, target = (read_masks(pair / f"{side}.nii.gz") for side in ("source", "target"))
    grid = _coarse(target["bladder"].grid)
    fixed, moving = ([_blurred(masks[organ]) for organ in target] for masks in (target, source))
    outside = ~np.any([mask.on(grid).voxels for mask in target.values()], axis=0)
    band = ndimage.distance_transform_edt(outside, grid.spacing) < _BAND_MM

    parameters = itk.ParameterObject.New()
    for stage in _stages(len(target), grid, _coarse(source["bladder"].grid), set_up):
        parameters.AddParameterMap(stage)
    method = itk.ElastixRegistrationMethod.New(fixed[0], moving[0], parameter_object=parameters)
    # Each metric needs a pair of images, even the penalty, which does not read them.
    for fixed_image, moving_image in zip(
        [*fixed[1:], fixed[0]], [*moving[1:], moving[0]], strict=True
    ):
        method.AddFixedImage(fixed_image)
        method.AddMovingImage(moving_image)
    for _ in range(len(target) + 1):
        method.AddFixedMask(_itk_image(grid, band.astype(np.uint8)))
    method.SetNumberOfThreads(1)
    method.Update()
    with tempfile.TemporaryDirectory() as scratch:
        field = itk.transformix_deformation_field(
            moving[0], method.GetTransformParameterObject(), output_directory=scratch
        )
    write_image(field_file, grid, itk.array_from_image(field).swapaxes(0, 2), np.float32)


def _stages(organs: int, fixed: Grid, moving: Grid, set_up: SetUp) -> list[dict[str, list[str]]]:
    """Build elastix's parameter maps: an affine stage if the set-up is stiff, then B-splines."""
    metrics = organs + 1

    def schedule(grid: Grid) -> list[int]:
        # elastix blurs by half of this many voxels.
        return [max(1, round(2 * mm / step)) for mm in _LEVEL_BLURS_MM for step in grid.spacing]

    common: dict[str, Any] = {
        "Registration": ["MultiMetricMultiResolutionRegistration"],
        "Metric": ["AdvancedMeanSquares"] * organs + ["TransformBendingEnergyPenalty"],
        f"Metric{organs}Weight": [_BENDING_WEIGHT if set_up.stiff else 0],
        "FixedImagePyramid": ["FixedSmoothingImagePyramid"] * metrics,
        "MovingImagePyramid": ["MovingSmoothingImagePyramid"] * metrics,
        "FixedImagePyramidSchedule": schedule(fixed),
        "MovingImagePyramidSchedule": schedule(moving),
        "Interpolator": ["LinearInterpolator"] * metrics,
        "ImageSampler": ["RandomSparseMask"] * metrics,
        "NumberOfSpatialSamples": [_SAMPLES],
        "NewSamplesEveryIteration": ["true"],
        "Optimizer": ["AdaptiveStochasticGradientDescent"],
        "ASGDParameterEstimationMethod": ["DisplacementDistribution"],
        "WriteResultImage": ["false"],
    }
    if set_up.step_mm:
        common["MaximumStepLength"] = [set_up.step_mm]
    affine: dict[str, Any] = {
        "Transform": ["AffineTransform"],
        "AutomaticScalesEstimation": ["true"],
        "NumberOfResolutions": [2],
        "FixedImagePyramidSchedule": schedule(fixed)[:6],
        "MovingImagePyramidSchedule": schedule(moving)[:6],
        "MaximumNumberOfIterations": [_ITERATIONS // 2],
    }
    splines: dict[str, Any] = {
        "Transform": ["RecursiveBSplineTransform"],
        "NumberOfResolutions": [len(_LEVEL_BLURS_MM)],
        "FinalGridSpacingInPhysicalUnits": [_KNOTS_MM],
        "MaximumNumberOfIterations": [_ITERATIONS],
    }
    return [
        {key: [str(value) for value in values] for key, values in (common | stage).items()}
        for stage in ((affine, splines) if set_up.stiff else (splines,))
    ]


def _coarse(grid: Grid) -> Grid:
    """Keep every second row and column of each slice, which is enough for a blurred mask."""
    i, j, k = grid.shape
    return Grid(grid.origin, grid.axes * (2, 2, 1), ((i + 1) // 2, (j + 1) // 2, k))


def _blurred(mask: Mask) -> Any:
    """Blur a mask, and return it as an ITK image on the coarse grid."""
    values = Sampled(mask.grid, mask.voxels.astype(float)).blurred(_BLUR_MM).values
    return _itk_image(_coarse(mask.grid), values[::2, ::2].astype(np.float32))


def _itk_image(grid: Grid, values: Any) -> Any:
    import itk

    image = itk.image_from_array(np.ascontiguousarray(values.swapaxes(0, 2)))
    image.SetOrigin(grid.origin.tolist())
    image.SetSpacing(grid.spacing.tolist())
    image.SetDirection(itk.matrix_from_array(grid.axes / grid.spacing))
    return image

"""Writes images with ITK, so that they open in every tool that is built on it."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from phantomfit_anatomy.grid import Grid
from phantomfit_common.errors import InputError


def write_image(
    path: Path, grid: Grid, values: NDArray[Any], dtype: DTypeLike | None = None
) -> None:
    """Writes `values` (i, j, k) or (i, j, k, 3), compressed, in the format of the suffix."""
    import SimpleITK as sitk

    direction = grid.axes / grid.spacing
    if ".nii" in path.suffixes and not np.allclose(direction.T @ direction, np.eye(3), atol=1e-3):
        raise InputError("the target's grid is sheared, which NIfTI cannot hold: choose nrrd")
    image = sitk.GetImageFromArray(
        np.ascontiguousarray(values.swapaxes(0, 2), dtype), isVector=values.ndim == 4
    )
    image.SetOrigin(grid.origin.tolist())
    image.SetSpacing(grid.spacing.tolist())
    image.SetDirection(direction.ravel().tolist())
    try:
        sitk.WriteImage(image, str(path), useCompression=True, compressionLevel=1)
    except RuntimeError as error:
        raise InputError(f"{path.name}: cannot be written; is the disk full?") from error

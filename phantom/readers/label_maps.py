"""Label maps."""

from functools import partial

import numpy as np
import SimpleITK as sitk

from phantom.grid import Grid, Mask
from phantom.readers.files import InputFile
from phantom.readers.structures import Contents, Structure, check_size


def read_label_map(file: InputFile) -> Contents:
    if not file.path.name.lower().endswith((".nii", ".nii.gz")):
        raise file.error("is not a NIfTI file")
    reader = sitk.ImageFileReader()
    reader.SetImageIO("NiftiImageIO")
    reader.SetFileName(str(file.path))
    try:
        reader.ReadImageInformation()
        check_size(file, reader.GetSize())
        image = reader.Execute()
    except RuntimeError as error:
        raise file.error("is damaged") from error
    labels = sitk.GetArrayFromImage(image).T
    axes = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
    grid = Grid(np.array(image.GetOrigin()), axes, image.GetSize())

    def region(number: int) -> Mask:
        return Mask(grid, labels == number).cropped()

    numbers = np.unique(labels[labels != 0]).astype(int).tolist()
    return Contents(file, [Structure(str(n), n, partial(region, n)) for n in numbers], grid, True)

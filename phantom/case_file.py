"""Reads a case file and the files that it names."""

from pathlib import Path

import numpy as np

from phantom.case import ORGANS, Case
from phantom.case_settings import Choice, Scan, read_settings
from phantom.grid import Array, Grid, Mask
from phantom.readers.files import InputFile
from phantom.readers.formats import read_contents

TARGET_MARGIN_MM = 80.0
FAR_MM = 60.0


def read_case(path: Path, *, confine_to: Path | None = None) -> Case:
    """With `confine_to`, no file outside that folder is read or named. Raises `InputError`."""
    file = InputFile.at(Path(path), confine_to)
    settings = read_settings(file)
    if settings.transform is not None:
        raise file.error("source.transform is not supported")
    source, source_image = _organs(file, settings.source)
    target, target_image = _organs(file, settings.target)
    corners = np.vstack([mask.grid.corners() for mask in target.values()])
    upright = Mask(target_image, np.broadcast_to(False, target_image.shape)).upright().grid
    grid = upright.around(corners, TARGET_MARGIN_MM, clip=True)
    applicator = _line(file, settings.applicator)
    for side, masks in (("source", source), ("target", target)):
        for organ, mask in masks.items():
            gap = np.linalg.norm(mask.points()[::50, None] - applicator, axis=2).min()
            if gap > FAR_MM:
                raise file.error(f"{side}.{organ} lies {gap:.0f} mm from the applicator")
    return Case(
        source={organ: mask.upright().cropped(2) for organ, mask in source.items()},
        target={organ: mask.on(grid) for organ, mask in target.items()},
        applicator=applicator,
        canal=_line(file, settings.canal) if settings.canal else None,
        tets=settings.tets,
        source_image=source_image,
        target_image=target_image,
    )


def _organs(file: InputFile, scan: Scan) -> tuple[dict[str, Mask], Grid]:
    contents = read_contents(file.beside(scan.organs[ORGANS[0]][0].file))
    if (grid := contents.grid) is None:
        raise contents.file.error("holds no label map")
    masks = {}
    for organ, choices in scan.organs.items():
        parts = [contents.find(choice.structure or 1).region() for choice in choices]
        voxels = np.logical_or.reduce([part.on(grid).voxels for part in parts if part])
        masks[organ] = Mask(grid, voxels).cropped()
    return masks, grid


def _line(file: InputFile, choice: Choice) -> Array:
    contents = read_contents(file.beside(choice.file))
    if not contents.structures or (line := contents.structures[0].line) is None:
        raise contents.file.error("holds no centreline")
    return line

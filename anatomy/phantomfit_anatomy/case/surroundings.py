"""The bones and the body's outline of a case: as they were drawn, or as a CT shows them."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from scipy import ndimage

from phantomfit_anatomy.grid import Array, Grid, Mask, union
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import Contents, Structure
from phantomfit_anatomy.scan import Scan

# The bones and the body are kept on voxels of about this size, and this far round the organs.
_VOXEL_MM, _REACH_MM = 2.0, 120.0
# Vessels with contrast are as bright as spongy bone, so bone is found by its dense cortex.
_BODY_HU, _SPONGY_HU, _CORTEX_HU = -400.0, 150.0, 300.0
# Contrast agent in the gut or bladder, and the applicator, are as bright as cortex. So a bright
# piece is not bone if it lies in or next to the organs, or below them in the midline, or if it is
# small, either in cc or as a share of the largest piece.
_CLEAR_MM, _MIDLINE_MM, _LEAST_BONE_CC, _LEAST_BONE_SHARE = 6.0, 25.0, 4.0, 0.1
_MOST_MARROW_MM2 = 2000.0


def both_scans(
    source: Mask | None, target: Mask | None, transform: Array, organs: Array
) -> dict[str, Mask]:
    """Put the two scans' masks of the bones, or of the body, into the target's frame.

    Each is coarsened, and cropped to the neighbourhood of the points `organs` (n, 3). The result is
    keyed by "source" and "target", and omits a mask that is missing or empty.
    """
    kept = {}
    for side, mask in (("source", source and source.moved(transform)), ("target", target)):
        if mask is None:
            continue
        coarse = mask.sampled(mask.grid.around(organs, _REACH_MM, clip=True).strided(_VOXEL_MM))
        if coarse.voxels.any():
            kept[side] = coarse.upright().cropped()
    return kept


def drawn_surroundings(
    chosen: Sequence[tuple[Contents, Structure]], lattice: Grid, where: str
) -> Mask:
    """Merge these structures into one mask. `where` is the case file's key that names them."""
    regions = []
    for contents, structure in chosen:
        if (region := structure.region(lattice)) is None:
            raise contents.file.error(f"{structure.name}, chosen as {where}, has no volume")
        regions.append(region)
    return union(regions)


def surroundings_in_ct(
    place: InputFile, grid: Grid, organs: Mapping[str, Mask], wanted: Collection[str]
) -> dict[str, Mask]:
    """Read the CT on this `grid`, and find the bones or the body in it. Raises `InputError`."""
    from phantomfit_anatomy.readers.scans import read_scan

    scan = read_scan(place, grid)
    if scan.modality != "CT":
        raise place.error(f"is no CT, so the {' and the '.join(wanted)} cannot be found in it")
    found = find_in_ct(scan, organs)
    if missing := [key for key in wanted if key not in found]:
        raise place.error(f"shows no {missing[0]}: leave `{missing[0]}` out of the case file")
    return {key: found[key] for key in wanted}


def find_in_ct(scan: Scan, organs: Mapping[str, Mask]) -> dict[str, Mask]:
    """Find the "body" and the "bones" round the organs in a CT, by their Hounsfield units."""
    corners = np.vstack([mask.cropped().grid.corners() for mask in organs.values()])
    window = scan.grid.around(corners, _REACH_MM, clip=True)
    grid = window.strided(_VOXEL_MM)
    widths = np.rint(grid.spacing / window.spacing).astype(int) | 1
    values = ndimage.uniform_filter(scan.values[scan.grid.slices(window)], widths)
    values = window.sampled(values, grid)
    drawn = np.any([mask.on(grid).voxels for mask in organs.values()], axis=0)
    in_slices = ndimage.generate_binary_structure(3, 1)
    across_slices = int(np.abs(grid.axes[2] / grid.spacing).argmax())
    np.moveaxis(in_slices, across_slices, 0)[::2] = False

    # The morphological opening separates the patient from the couch.
    pieces = ndimage.label(ndimage.binary_opening(values > _BODY_HU, in_slices, 2) | drawn)[0]
    body = ndimage.binary_fill_holes(np.isin(pieces, pieces[drawn]), in_slices)
    clear = ndimage.distance_transform_edt(~drawn, grid.spacing) > _CLEAR_MM
    pieces, count = ndimage.label((values > _CORTEX_HU) & body & clear, np.ones((3, 3, 3)))
    sizes_cc = np.bincount(pieces.ravel(), minlength=count + 1) * grid.voxel_mm3 / 1000
    middle = Mask(grid, drawn).points().mean(axis=0)
    bones = np.zeros(grid.shape, bool)
    least_cc = max(_LEAST_BONE_CC, _LEAST_BONE_SHARE * sizes_cc[1:].max(initial=0))
    for number in 1 + np.flatnonzero(sizes_cc[1:] >= least_cc):
        own = Mask(grid, pieces == number)
        arms = own.points() - middle
        is_applicator = np.abs(arms[:, 0]).max() < _MIDLINE_MM and arms[:, 2].mean() < 0
        bones |= own.voxels & (not is_applicator)
    bones = ndimage.binary_dilation(bones, iterations=3, mask=values > _SPONGY_HU)
    bones |= ndimage.binary_closing(bones, in_slices, 2)
    # Marrow is a small hole in a slice. A large one is the pelvis's own cavity.
    holes = ndimage.label(~bones, in_slices)[0]
    pixel_mm2 = grid.voxel_mm3 / grid.spacing[across_slices]
    bones |= (np.bincount(holes.ravel()) * pixel_mm2 < _MOST_MARROW_MM2)[holes] & body
    found = {"body": body, "bones": bones & clear}
    # A CT that is cut close round the organs shows no skin.
    return {key: Mask(grid, it) for key, it in found.items() if it.any() and not it.all()}

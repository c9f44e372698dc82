"""Vector images: ITK's, ANTs' and 3D Slicer's displacement fields, and NiftyReg's output."""

import numpy as np
from numpy.typing import NDArray

from phantomfit_anatomy.field import Field
from phantomfit_anatomy.grid import Array, Grid
from phantomfit_anatomy.maps import PointMap, Spline
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.images.headers import read_header
from phantomfit_anatomy.readers.images.voxels import Header, read_voxels
from phantomfit_anatomy.readers.registrations.registration import MAX_BYTES, Hints, Registration
from phantomfit_anatomy.readers.structures import RAS_TO_LPS
from phantomfit_common.arguments import argument

_RAS = np.diag(RAS_TO_LPS)
# NIfTI's intent codes for FSL's warps, which lie in the scaled voxels of two images.
_FSL_INTENTS = range(2005, 2019)
# NiftyReg's NREG_TRANS_TYPE, which it keeps in intent_p1.
_POSITIONS, _DISPLACEMENTS, _CUBIC_SPLINE, _LINEAR_SPLINE = 0, 1, 2, 6
_VELOCITIES = (3, 4, 5)
_NIFTYREG_FORMS = {
    _POSITIONS: "deformation field, of positions",
    _DISPLACEMENTS: "displacement field",
    _CUBIC_SPLINE: "control points of a cubic B-spline",
    _LINEAR_SPLINE: "control points of a linear spline",
}
_TO_FIELD = "make a deformation field of it with reg_transform -def"


def read_vector_image(file: InputFile, hints: Hints) -> Registration:
    """Read a vector image as a registration, converting its values to displacements in LPS mm."""
    header = read_header(file)
    if header.layers != 3:
        raise file.error(f"has {header.layers} value(s) a voxel, where a displacement field has 3")
    if min(header.grid.shape) < 2:
        raise file.error("is one voxel thick, where a field in three dimensions is needed")
    if header.meaning.intent in _FSL_INTENTS:
        raise file.error("is an FSL warp, in FSL's own axes: convert it to an ITK field")
    if header.meaning.name.startswith("NREG"):
        return _niftyreg(file, header, hints)

    kind = header.notes.get("displacement field type", "resampling").strip().lower()
    if kind not in ("resampling", "modeling") and hints.forward is None:
        raise file.error(
            f"its field type {kind[:20]!r} is unknown: give {argument('forward', True)} or"
            f" {argument('backward', True)}"
        )
    positions = hints.positions or header.meaning.positions
    vectors = _values(header)
    if not positions and _look_like_positions(header.grid, vectors):
        raise file.error(
            f"seems to hold positions, not displacements: give {argument('positions', True)}, and"
            f" {argument('ras', True)} or {argument('units', 'voxels')} if they are not in LPS"
            " millimetres"
        )
    to_lps, axes = _axes(file, header, hints)
    origin = header.grid.origin if hints.units == "voxels" else np.zeros(3)
    _to_displacements(header.grid, vectors, to_lps, origin if positions else None)
    form = f"a field of {'positions' if positions else 'displacements'} in {axes}"
    if kind == "modeling":
        form += ", marked as 3D Slicer's modeling transform"
    return Registration(file, Field(header.grid, vectors), form, forward=kind == "modeling")


def _axes(file: InputFile, header: Header, hints: Hints) -> tuple[Array, str]:
    """Return the matrix (3, 3) that takes a stored vector to LPS mm, and a phrase for messages."""
    meaning = header.meaning
    if hints.units == "voxels":
        if hints.ras:
            raise file.error(
                f"vectors in voxels run along the image's own axes: leave out {argument('ras')}"
            )
        return header.grid.axes, "voxels, along the image's axes"
    if not (meaning.vectors or hints.units or hints.ras):
        file.warn(
            "its header gives no units or axes for the vectors, so they are read as LPS"
            f" millimetres: give {argument('units', 'voxels')} (as for VoxelMorph),"
            f" {argument('ras', True)}, or {argument('units', 'mm')} to confirm"
        )
    to_lps = np.eye(3) if meaning.to_lps is None else meaning.to_lps
    if not (np.abs(to_lps) < 1e3).all() or abs(np.linalg.det(to_lps)) < 1e-6:
        raise file.error("is damaged: its measurement frame is no set of axes")
    if hints.ras and np.allclose(to_lps, np.eye(3)):
        to_lps = _RAS
    names = [name for name, m in (("LPS", np.eye(3)), ("RAS", _RAS)) if np.allclose(to_lps, m)]
    mm = 1.0 if hints.units == "mm" else meaning.unit_mm
    unit = "millimetres" if mm == 1 else f"units of {mm:g} mm"
    return mm * to_lps, f"{names[0]} {unit}" if names else f"{unit} along the header's own axes"


def _niftyreg(file: InputFile, header: Header, hints: Hints) -> Registration:
    """Read a NiftyReg field or spline. All are in RAS, and map reference to floating image."""
    kind = header.meaning.parameter
    if kind in _VELOCITIES or "VEL" in header.meaning.name:
        raise file.error(f"holds NiftyReg's velocities, not displacements: {_TO_FIELD}")
    if header.meaning.name != "NREG_TRANS" or kind not in _NIFTYREG_FORMS:
        raise file.error(f"is an unknown kind of NiftyReg's output: {_TO_FIELD}")
    if kind in (_CUBIC_SPLINE, _LINEAR_SPLINE) and header.meaning.extended:
        raise file.error(f"holds control points with matrices in its extensions: {_TO_FIELD}")
    if hints.units == "voxels":
        file.warn(f"NiftyReg writes millimetres, so {argument('units')} is ignored")
    grid, vectors = header.grid, _values(header)
    # A B-spline reproduces its own lattice, so control points too can become displacements.
    origin = None if kind == _DISPLACEMENTS else np.zeros(3)
    _to_displacements(grid, vectors, header.meaning.unit_mm * _RAS, origin)
    stored: PointMap = Spline(grid, vectors) if kind == _CUBIC_SPLINE else Field(grid, vectors)
    return Registration(file, stored, f"NiftyReg's {_NIFTYREG_FORMS[int(kind)]} in RAS millimetres")


def _values(header: Header) -> NDArray[np.float32]:
    """Read the vectors (i, j, k, 3) in single precision, with the header's scaling applied."""
    with np.errstate(over="ignore", invalid="ignore"):
        vectors = read_voxels(header, MAX_BYTES).astype(np.float32, copy=False)
        if header.scale != (1, 0):
            vectors *= header.scale[0]
            vectors += header.scale[1]
    return vectors


def _to_displacements(
    grid: Grid, vectors: NDArray[np.float32], to_lps: Array, origin: Array | None
) -> None:
    """Convert stored vectors to displacements in LPS mm, in place to save memory.

    If `origin` is given, the vectors are positions measured from it.
    """
    if origin is None and np.array_equal(to_lps, np.eye(3)):
        return
    first = grid.window(np.zeros(3, np.int64), np.array([*grid.shape[:2], 1]))
    plane = first.to_world(np.moveaxis(np.indices(first.shape), 0, -1))[:, :, 0]
    with np.errstate(over="ignore", invalid="ignore"):
        for k in range(grid.shape[2]):
            values = vectors[:, :, k] @ to_lps.T
            if origin is not None:
                values += origin - plane - k * grid.axes[:, 2]
            vectors[:, :, k] = values


def _look_like_positions(grid: Grid, vectors: NDArray[np.float32]) -> bool:
    """Guess whether the vectors are positions rather than displacements.

    Positions grow as fast as the grid does in every direction, in millimetres or in voxels.
    Displacements that did so would double the body's size, or flatten it. Those of a rotation do
    not change along its axis.
    """
    steps = (np.unique(np.linspace(0, size - 1, 7).astype(int)) for size in grid.shape)
    indices = np.stack(np.meshgrid(*steps), axis=-1).reshape(-1, 3)
    values = vectors[tuple(indices.T)]
    with np.errstate(invalid="ignore"):
        known = (np.abs(values) < 1e5).all(axis=1)
    if known.sum() < 8:
        return False
    design = np.column_stack([indices[known], np.ones(known.sum())])
    per_voxel = np.linalg.lstsq(design, values[known].astype(float))[0][:3].T
    per_mm = per_voxel @ np.linalg.inv(grid.axes)
    # In voxels, only an unrotated lattice counts. A looser test could mistake a coarse field's
    # stretch for positions.
    in_voxels = np.abs(per_voxel - np.eye(3)).max() < 0.2 and grid.spacing.max() < 3
    return bool(in_voxels or np.abs(np.linalg.svd(per_mm, compute_uv=False) - 1).max() < 0.3)

"""Turns ITK's transforms into maps. They lead from the fixed image to the moving one, in LPS."""

import re

import numpy as np

from phantomfit_anatomy.field import Field
from phantomfit_anatomy.grid import Array, Grid
from phantomfit_anatomy.maps import Inverse, PointMap, Spline, ThinPlate, added, chain, inverse
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.images.headers import checked_grid
from phantomfit_anatomy.readers.registrations.itk_files import Entry, read_entries
from phantomfit_anatomy.readers.registrations.registration import Registration, linear
from phantomfit_common.errors import InputError

# The SimpleITK transform that takes the same parameters as each of ITK's classes.
_LINEAR = {
    **dict.fromkeys(("Affine", "MatrixOffset", "Rigid3D", "ScalableAffine"), "sitkAffine"),
    "FixedCenterOfRotationAffine": "sitkAffine",
    "Euler3D": "sitkEuler",
    "VersorRigid3D": "sitkVersorRigid",
    "Similarity3D": "sitkSimilarity",
    "Versor": "sitkVersor",
    "QuaternionRigid": "sitkQuaternionRigid",
    "ScaleVersor3D": "sitkScaleVersor",
    "ScaleSkewVersor3D": "sitkScaleSkewVersor",
    "ComposeScaleSkewVersor3D": "sitkComposeScaleSkewVersor",
    "Scale": "sitkScale",
    "Translation": "sitkTranslation",
    "Identity": "sitkIdentity",
}
_MOST_LANDMARKS = 2000


def read_itk(file: InputFile) -> Registration:
    """Read an ITK file that holds one transform, or a composite of several."""
    entries = read_entries(file)
    composite = entries[0].name.startswith("CompositeTransform")
    if composite and not (entries := entries[1:]):
        raise file.error("is truncated: its composite transform is empty; save it as .h5 or .tfm")
    kinds = [entry.name.partition("_")[0] for entry in entries]
    if composite or len(entries) == 1:
        # The last of a composite applies first.
        stored = chain(*(itk_map(file, entry) for entry in reversed(entries)))
        form = ", then ".join(reversed(kinds))
    elif len(entries) == 2 and kinds[0].endswith("BSplineDeformableTransform"):
        # ITK 3 put a spline's "bulk" transform after it, and added the two.
        spline = entries[0]._replace(name=entries[0].name.removeprefix("Inverse"))
        stored = added(itk_map(file, spline), itk_map(file, entries[1]))
        stored = stored if spline.name == entries[0].name else inverse(stored)
        form = " plus ".join(kinds)
    else:
        raise file.error(
            f"holds several transforms ({len(entries)}) that are no CompositeTransform, so their"
            " meaning is not defined: save one, or a composite"
        )
    form = f"ITK's {form} in LPS millimetres"
    if isinstance(stored, Inverse):
        return Registration(file, stored.undone, form, forward=True)
    return Registration(file, stored, form)


def itk_map(file: InputFile, entry: Entry) -> PointMap:
    """Build the map of one ITK transform from its class name and its parameters."""
    name = re.fullmatch(r"(Inverse)?(\w+?)Transform(?:Base)?_[a-z]+_3_3(?:_([0-3]))?", entry.name)
    if name is None:
        raise file.error(f"holds {entry.name[:60]!r}, which is no transform in three dimensions")
    kind, values, fixed = name[2], entry.parameters, entry.fixed
    found: PointMap
    try:
        if not all(-1e6 < own.min(initial=0) <= own.max(initial=0) < 1e6 for own in entry[1:]):
            raise ValueError("a value that no registration has")
        if kind in _LINEAR:
            found = linear(file, _matrix(kind, values, fixed))
        elif kind in ("CenteredAffine", "CenteredEuler3D"):
            # The centre stands among the parameters, before the translation.
            plain = np.r_[values[:-6], values[-3:]]
            found = linear(file, _matrix(kind.removeprefix("Centered"), plain, values[-6:-3]))
        elif kind in ("BSpline", "BSplineDeformable"):
            grid = _grid(file, fixed)
            found = Spline(grid, values.reshape(3, *grid.shape[::-1]).T, int(name[3] or 3))
        elif kind.endswith("DisplacementField"):
            grid = _grid(file, fixed)
            vectors = values.astype(np.float32).reshape(*grid.shape[::-1], 3)
            found = Field(grid, vectors.swapaxes(0, 2))
        elif kind == "ThinPlateSplineKernel" and len(values) <= 3 * _MOST_LANDMARKS:
            found = ThinPlate(values.reshape(-1, 3), fixed.reshape(-1, 3))
        else:
            raise file.error(f"its {kind}Transform is not supported: save a displacement field")
    except InputError:
        raise
    except (ValueError, RuntimeError) as error:
        raise file.error(f"is truncated or damaged: its {entry.name} is incomplete") from error
    # The Inverse classes are 3D Slicer's own, for a deformation that it has inverted.
    return inverse(found) if name[1] else found


def _matrix(kind: str, values: Array, fixed: Array) -> Array:
    """Return a linear transform's matrix (3, 4), from where ITK maps the origin and each axis."""
    import SimpleITK as sitk

    transform = sitk.Transform(3, getattr(sitk, _LINEAR[kind]))
    count = transform.GetNumberOfFixedParameters()
    # Older files lack Euler3D's fourth fixed parameter, the order of its rotations.
    if len(values) != transform.GetNumberOfParameters() or len(fixed) < min(count, 3):
        raise ValueError("wrong number of parameters")
    transform.SetFixedParameters([*fixed.tolist(), 0][:count])
    transform.SetParameters(values.tolist())
    origin, *tips = np.array([transform.TransformPoint(p) for p in np.eye(4, 3, -1).tolist()])
    return np.column_stack([*(tips - origin), origin])


def _grid(file: InputFile, fixed: Array) -> Grid:
    """Make a grid from ITK's size, origin, spacing and direction. Old files lack the direction."""
    if len(fixed) == 9:
        fixed = np.r_[fixed, np.eye(3).ravel()]
    rows = fixed.reshape(6, 3)
    if rows[0].min() < 2:
        raise ValueError("a grid with no extent")
    return checked_grid(file, rows[1], rows[3:] * rows[2], [round(size) for size in rows[0]])

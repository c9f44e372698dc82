"""ITK's transform files, as SimpleITK's transforms. They map the fixed image to the moving one."""

import re

import SimpleITK as sitk

from phantomfit_anatomy.readers.files import InputFile

_KINDS = {
    **dict.fromkeys(("Affine", "MatrixOffset", "Rigid3D"), sitk.sitkAffine),
    "Euler3D": sitk.sitkEuler,
    "VersorRigid3D": sitk.sitkVersorRigid,
    "Similarity3D": sitk.sitkSimilarity,
    "Versor": sitk.sitkVersor,
    "Translation": sitk.sitkTranslation,
    "Identity": sitk.sitkIdentity,
}


def read_itk_transform(file: InputFile) -> sitk.Transform:
    """All of a text file's transforms as one, in which the last applies first.

    `sitk.ReadTransform` does not count the numbers: where some are missing it returns a wrong
    transform or corrupts memory. So the text is split here, and ITK gives it its meaning.
    """
    parts = [
        _part(file, name, block)
        for block in re.split(r"(?m)^\s*Transform:", file.text())[1:]
        if not (name := "".join(block.split()[:1])).startswith("CompositeTransform")
    ]
    if not parts:
        raise file.error("is truncated: it holds no transform")
    return sitk.CompositeTransform(parts)


def _part(file: InputFile, name: str, block: str) -> sitk.Transform:
    kind = name.partition("Transform")[0]
    if kind not in _KINDS or not name.endswith("_3_3"):
        raise file.error(f"holds {name[:40]!r}, which is no rigid transform in three dimensions")
    part = sitk.Transform(3, _KINDS[kind])
    lines = dict(re.findall(r"(?m)^\s*(\w*Parameters):(.*)", block))
    try:
        values = [float(word) for word in lines["Parameters"].split()]
        fixed = [float(word) for word in lines["FixedParameters"].split()]
        # Older files lack Euler3D's fourth fixed parameter, the order of its rotations.
        centre = min(part.GetNumberOfFixedParameters(), 3)
        if len(values) != part.GetNumberOfParameters() or len(fixed) < centre:
            raise ValueError("wrong number of parameters")
        part.SetFixedParameters([*fixed, 0][: part.GetNumberOfFixedParameters()])
        part.SetParameters(values)
    except (KeyError, ValueError, RuntimeError) as error:
        raise file.error(f"is truncated or damaged: its {name} is incomplete") from error
    return part

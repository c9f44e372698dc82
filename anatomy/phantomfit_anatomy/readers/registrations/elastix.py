"""Reads an elastix transform parameter file, together with its chain of initial transforms."""

import re
import tomllib
from contextlib import suppress
from pathlib import PurePosixPath

import numpy as np

from phantomfit_anatomy.field import Field
from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.maps import PointMap, Spline, added, chain, inverse
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.registrations.fields import read_vector_image
from phantomfit_anatomy.readers.registrations.itk import itk_map, read_itk
from phantomfit_anatomy.readers.registrations.itk_files import Entry, parse_numbers
from phantomfit_anatomy.readers.registrations.registration import (
    MAX_STEPS,
    MAX_TEXT_BYTES,
    Hints,
    Registration,
)
from phantomfit_common.errors import InputError

# The class in ITK that has the same parameters.
_ITK_CLASSES = {
    "TranslationTransform": "Translation",
    "EulerTransform": "Euler3D",
    "SimilarityTransform": "Similarity3D",
    "AffineTransform": "Affine",
    "AffineLogTransform": "Affine",
    "BSplineTransform": "BSpline",
    "RecursiveBSplineTransform": "BSpline",
}
_TO_FIELD = "write a displacement field with transformix -def all"
_IDENTITY = "1 0 0 0 1 0 0 0 1"


class _Parameters:
    """One file's entries, in elastix's own syntax or in TOML."""

    def __init__(self, file: InputFile) -> None:
        self.file, text = file, file.text(MAX_TEXT_BYTES)
        if file.path.suffix.lower() == ".toml":
            try:
                document = tomllib.loads(text)
            except (ValueError, RecursionError) as error:
                raise file.error("is truncated or damaged: it is not valid TOML") from error
            self._entries = {
                key.lower(): " ".join(map(str, value if isinstance(value, list) else [value]))
                for key, value in document.items()
            }
            return
        self._entries = {}
        for line in re.finditer(r"(?m)^[^\S\n]*+\((.*)", text):
            if not (entry := re.match(r'\s*+(\w++)((?:"[^"]*+"|[^")]++)*+)\)', line[1])):
                number = text.count("\n", 0, line.start()) + 1
                raise file.error(f"is truncated or damaged: line {number} does not close")
            self._entries[entry[1].lower()] = entry[2].strip().strip('"')

    def __contains__(self, key: str) -> bool:
        return key.lower() in self._entries

    def word(self, key: str, default: str | None = None) -> str:
        """Return an entry's text. Raises `InputError` if it is absent and has no default."""
        if (found := self._entries.get(key.lower(), default)) is None:
            raise self.file.error(f"is truncated, or is no result of elastix: it lacks {key}")
        return found

    def true(self, key: str, default: str) -> bool:
        return self.word(key, default).lower() == "true"

    def numbers(self, key: str, count: int | None = None, default: str | None = None) -> Array:
        """Parse an entry's numbers, of which there must be `count` if that is given."""
        text = self.word(key, default)
        with suppress(ValueError):
            values = parse_numbers(text)
            if count in (None, len(values)) and (np.abs(values) < 1e9).all():
                return values
        raise self.file.error(f"is damaged: its {key} is not {count or 'a list of'} numbers")


def is_elastix(file: InputFile) -> bool:
    """Say whether a file starts like one of elastix's transform parameter files."""
    key = r"(Transform|TransformParameters|NumberOfParameters|FixedImageDimension)"
    return bool(re.search(rf"(?im)^[ \t]*(\([ \t]*{key}\s|{key} *=)", file.opening()))


def read_elastix(file: InputFile) -> Registration:
    """Read an elastix transform. As in ITK, it leads from the fixed image to the moving one."""
    files = [_Parameters(file)]
    while initial := _initial(files):
        if len(files) == MAX_STEPS:
            raise file.error(f"starts from more than the limit of {MAX_STEPS} transforms")
        if not is_elastix(initial):
            break
        files.append(_Parameters(initial))
    stored, form = None, ""
    if initial:
        stored, form = _itk_file(initial), initial.path.name
    for own in reversed(files):
        step, kind = _step(own), own.word("Transform")
        if stored is None:
            stored, form = step, kind
        elif own.word("HowToCombineTransforms", "Compose").lower() == "compose":
            stored, form = chain(stored, step), f"{form}, then {kind}"
        else:
            stored, form = added(stored, step), f"{form} plus {kind}"
    assert stored is not None
    _warn_of_later_stage(file)
    return Registration(file, stored, f"elastix's {form} in LPS millimetres")


def _initial(files: list[_Parameters]) -> InputFile | None:
    """Find the initial transform that the last of these files names, if it names one."""
    last = files[-1]
    # The name lost an s in elastix 5.1.
    written = last.word("InitialTransformParameterFileName", "") or last.word(
        "InitialTransformParametersFileName", ""
    )
    if written in ("", "NoInitialTransform"):
        return None
    return _referred(last.file, written, [own.file for own in files])


def _referred(file: InputFile, written: str, taken: list[InputFile]) -> InputFile:
    """Find a file that an elastix file refers to, other than those already `taken`.

    elastix writes paths as seen from where it ran, perhaps on another machine. So after the path
    itself, ever shorter tails of it are tried, from this file's folder and from its parents.
    """
    parts = PurePosixPath(written.replace("\\", "/")).parts[-4:]
    ends = [
        "../" * up + "/".join(parts[start:])
        for start in range(len(parts))
        for up in range(len(parts) - start)
    ]
    for path in (written, *ends):
        with suppress(InputError):
            found = file.beside(path)
            if found.path.is_file() and not any(found.path.samefile(own.path) for own in taken):
                return found
    raise file.error(f"needs {''.join(parts[-1:])[:80]}, which is not found: put it in this folder")


def _warn_of_later_stage(file: InputFile) -> None:
    """Warn if the parameter file of the next stage lies beside this one."""
    if name := re.fullmatch(r"(.*TransformParameters\.)([0-9]{1,3})(\.\w+)", file.path.name):
        with suppress(InputError):
            later = file.beside(f"{name[1]}{int(name[2]) + 1}{name[3]}")
            file.warn(f"is not elastix's last stage: {later.path.name} lies beside it")


def _itk_file(file: InputFile) -> PointMap:
    """Read an ITK transform file as the map from the fixed image to the moving one."""
    found = read_itk(file)
    return inverse(found.stored) if found.forward else found.stored


def _step(own: _Parameters) -> PointMap:
    """Build the map of one parameter file, without its initial transform."""
    file, kind = own.file, own.word("Transform")
    if own.word("FixedImageDimension", "3") != "3":
        raise file.error("is no transform in three dimensions")
    if not own.true("UseDirectionCosines", "true"):
        if not np.allclose(own.numbers("Direction", 9, _IDENTITY), np.eye(3).ravel(), atol=1e-4):
            raise file.error("ignores the scans' orientation: register with UseDirectionCosines")
        file.warn(
            "was made without UseDirectionCosines, so it holds only if neither scan is tilted"
        )
    if kind == "File":
        return _itk_file(_referred(file, own.word("TransformFileName"), [file]))
    if kind == "DeformationFieldTransform":
        image = _referred(file, own.word("DeformationFieldFileName"), [file])
        field = read_vector_image(image, Hints()).stored
        if isinstance(field, Field) and own.word("DeformationFieldInterpolationOrder", "0") == "0":
            return Spline(field.grid, field.vectors, order=0)
        return field
    if kind not in _ITK_CLASSES or own.true("UseCyclicTransform", "false"):
        raise file.error(f"its {kind[:40]} is not supported: {_TO_FIELD}")
    name = f"{_ITK_CLASSES[kind]}Transform_double_3_3"
    if "BSpline" in kind:
        name += f"_{own.word('BSplineTransformSplineOrder', '3')}"
    if "ITKTransformParameters" in own:
        fixed = own.numbers("ITKTransformFixedParameters", default="")
        return itk_map(file, Entry(name, own.numbers("ITKTransformParameters"), fixed))
    if own.true("UseBinaryFormatForTransformationParameters", "false"):
        raise file.error(f"keeps its parameters in a binary file: {_TO_FIELD}")
    if kind == "AffineLogTransform":
        from scipy.linalg import expm

        values = own.numbers("TransformParameters", 12)
        values[:9] = expm(np.clip(values[:9], -10, 10).reshape(3, 3)).ravel()
    else:
        values = own.numbers("TransformParameters")
    return itk_map(file, Entry(name, values, _fixed_parameters(own, kind)))


def _fixed_parameters(own: _Parameters, kind: str) -> Array:
    """Assemble ITK's fixed parameters: a centre of rotation, or a B-spline's grid."""
    if kind == "TranslationTransform":
        return np.empty(0)
    if "BSpline" not in kind:
        return np.append(own.numbers("CenterOfRotationPoint", 3), own.true("ComputeZYX", "false"))
    # elastix lists the direction column by column, and ITK row by row.
    direction = own.numbers("GridDirection", 9, _IDENTITY).reshape(3, 3).T
    spacing, start = own.numbers("GridSpacing", 3), own.numbers("GridIndex", 3, "0 0 0")
    origin = own.numbers("GridOrigin", 3) + direction @ (spacing * start)
    return np.concatenate([own.numbers("GridSize", 3), origin, spacing, direction.ravel()])

"""Writes images that open in every tool that is built on ITK.

For NIfTI and NRRD, ITK writes only a tiny image with the same geometry, for its header. The voxels
are compressed here, which is eight times as fast. MetaImage is written without ITK, whose writer
takes only ASCII paths on Windows.
"""

import locale
import re
import struct
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib
from numpy.typing import DTypeLike, NDArray

from phantomfit_anatomy.grid import Grid
from phantomfit_common.errors import InputError

_SLAB = 16  # This many slices are transposed into the file's order at once.
_NIFTI_HEADER, _NIFTI_SHAPE_AT = 352, 42
_GZIP, _ZLIB = 31, 15
_META_TYPES = {"float32": "FLOAT", "float64": "DOUBLE"} | {
    f"{sign}int{bits}": sign.upper() + name
    for sign in ("", "u")
    for bits, name in ((8, "CHAR"), (16, "SHORT"), (32, "INT"), (64, "LONG_LONG"))
}


def write_image(
    path: Path, grid: Grid, values: NDArray[Any], dtype: DTypeLike | None = None
) -> None:
    """Write `values` (i, j, k) or (i, j, k, 3), compressed, in the format that the suffix names."""
    stored = np.dtype(values.dtype if dtype is None else dtype).newbyteorder("<")
    try:
        if not path.name.endswith((".nii.gz", ".nrrd", ".mha")):
            return _write_with_itk(path, grid, values.astype(stored))
        if path.suffix == ".mha":
            pieces = _meta_image(grid, values, stored)
        else:
            with tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as scratch:
                tiny = Path(scratch, path.name)
                _write_with_itk(tiny, grid, np.zeros((2, 2, 2, *values.shape[3:]), stored))
                pieces = _enlarged(tiny, values, stored)
        with path.open("wb") as file:
            file.writelines(pieces)
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or "check the folder, and the disk's free space"
        raise InputError(f"{path.name}: cannot be written: {cause}") from error


def itk_image(grid: Grid, values: NDArray[Any]) -> Any:
    """Make a SimpleITK image of `values` (i, j, k) or (i, j, k, 3)."""
    import SimpleITK as sitk

    image = sitk.GetImageFromArray(values.swapaxes(0, 2), isVector=values.ndim == 4)
    image.SetOrigin(grid.origin.tolist())
    image.SetSpacing(grid.spacing.tolist())
    image.SetDirection((grid.axes / grid.spacing).ravel().tolist())
    return image


def itk_path(path: Path) -> str:
    """Give a path for ITK's writers. On Windows, let the C library take its name as UTF-8."""
    if sys.platform == "win32" and not str(path).isascii():
        locale.setlocale(locale.LC_CTYPE, ".UTF-8")
    return str(path)


def _write_with_itk(path: Path, grid: Grid, values: NDArray[Any]) -> None:
    """Write an image with SimpleITK. A sheared grid is refused for NIfTI."""
    import SimpleITK as sitk

    direction = grid.axes / grid.spacing
    if ".nii" in path.suffixes and not np.allclose(direction.T @ direction, np.eye(3), atol=1e-3):
        raise InputError("the target's grid is sheared, which NIfTI cannot hold: choose nrrd")
    sitk.WriteImage(
        itk_image(grid, values), itk_path(path), useCompression=True, compressionLevel=1
    )


def _enlarged(tiny: Path, values: NDArray[Any], stored: np.dtype[Any]) -> list[bytes]:
    """Return the pieces of a file that has the header of `tiny`, resized to hold these voxels."""
    data, sizes = tiny.read_bytes(), " ".join(map(str, values.shape[:3])).encode()
    if tiny.suffix == ".gz":
        start = bytearray(isal_zlib.decompress(data, _GZIP)[:_NIFTI_HEADER])
        struct.pack_into("<3h", start, _NIFTI_SHAPE_AT, *values.shape[:3])
        components = np.moveaxis(values, 3, 0) if values.ndim == 4 else [values]
        return _packed(_GZIP, start, components, stored)
    header = data[: data.index(b"\n\n") + 2]
    header = re.sub(rb"(?m)^(sizes:.*?)2 2 2$", rb"\g<1>" + sizes, header)
    return [header, *_packed(_GZIP, b"", [values], stored)]


def _meta_image(grid: Grid, values: NDArray[Any], stored: np.dtype[Any]) -> list[bytes]:
    """Return the pieces of a MetaImage file, whose matrix lists each axis's direction in turn."""
    body = _packed(_ZLIB, b"", [values], stored)
    fields = {
        "ObjectType": "Image",
        "NDims": 3,
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        "CompressedData": True,
        "CompressedDataSize": sum(map(len, body)),
        "TransformMatrix": (grid.axes / grid.spacing).T,
        "Offset": grid.origin,
        "ElementSpacing": grid.spacing,
        "DimSize": values.shape[:3],
        "ElementNumberOfChannels": values.shape[3] if values.ndim == 4 else 1,
        "ElementType": f"MET_{_META_TYPES[stored.name]}",
        "ElementDataFile": "LOCAL",
    }
    lines = (f"{key} = {' '.join(map(str, np.ravel(it).tolist()))}\n" for key, it in fields.items())
    return ["".join(lines).encode(), *body]


def _packed(kind: int, start: Any, volumes: Any, stored: np.dtype[Any]) -> list[bytes]:
    """Compress `start` and then the volumes into one stream. `kind` is `_GZIP` or `_ZLIB`."""
    stream = isal_zlib.compressobj(1, wbits=kind)
    slabs = (slab for volume in volumes for slab in _slabs(volume, stored))
    return [stream.compress(start), *map(stream.compress, slabs), stream.flush()]


def _slabs(volume: NDArray[Any], stored: np.dtype[Any]) -> Iterator[Any]:
    """Yield a volume a few slices at a time, in the file's order with i varying fastest."""
    for first in range(0, volume.shape[2], _SLAB):
        yield np.ascontiguousarray(volume[:, :, first : first + _SLAB].swapaxes(0, 2), stored)

"""Reads the headers of NIfTI files by nibabel, of NRRD files by pynrrd, and of MetaImage files."""

import gzip
import re
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from phantomfit_anatomy.grid import Array, Grid
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.images.voxels import Encoding, Header, Meaning
from phantomfit_anatomy.readers.structures import MM_PER_UNIT, RAS_TO_LPS
from phantomfit_common.errors import InputError

_MOST_HEADER_BYTES = 2**22
_NIFTI_DISPLACEMENT, _NIFTI_VECTOR = 1006, 1007
_C_TYPES = {"char": "1", "short": "2", "int": "4", "long": "4", "longlong": "8"}
_NRRD_ENCODINGS: dict[str, Encoding] = {"raw": "raw", "gz": "deflate", "bz": "bzip2"}
_NRRD_ENCODINGS |= {"asc": "text", "t": "text"}
_VECTOR_SPACES = re.compile(r"(?<=[(,]) +| +(?=[,)])")


def header_reader(file: InputFile) -> Callable[[InputFile], Header] | None:
    """Return the function that reads this file's header, or None if it is not an image."""
    start = file.head(4)
    if start == b"NRRD":
        return _nrrd
    if file.path.suffix.lower() in (".mha", ".mhd"):
        return _metaimage
    if start[:2] == b"\x1f\x8b" or _nifti_size(start) or ".nii" in file.path.name.lower():
        return _nifti
    return None


def read_header(file: InputFile) -> Header:
    """Read the header of a NIfTI, NRRD or MetaImage file. Raises `InputError`."""
    if (reader := header_reader(file)) is None:
        raise file.error("is not a NIfTI, NRRD or MetaImage file")
    try:
        # A value that overflows is refused later, by the checks for sensible numbers.
        with np.errstate(all="ignore"):
            return reader(file)
    except InputError:
        raise
    except KeyError as error:
        raise file.error(f"is truncated or damaged: its header has no valid {error}") from error
    except (
        ValueError,
        IndexError,
        OverflowError,
        EOFError,
        gzip.BadGzipFile,
        zlib.error,
        StopIteration,
    ) as error:
        raise file.error("is truncated or damaged: its header cannot be read") from error


def checked_grid(file: InputFile, origin: Array, axes: Array, shape: Sequence[int]) -> Grid:
    """Make a grid, raising `InputError` if its geometry cannot be that of a scan."""
    if len(shape) != 3:
        raise file.error(f"has {len(shape)} dimensions in space, where 3 are needed")
    grid = Grid(origin.reshape(3), axes.reshape(3, 3), (shape[0], shape[1], shape[2]))
    if not (np.abs(np.r_[grid.origin, grid.axes.ravel()]) < 1e5).all():
        raise file.error("its origin or voxel size is not a sensible number of millimetres")
    if grid.spacing.min() < 1e-3 or grid.voxel_mm3 < 0.1 * grid.spacing.prod():
        raise file.error("its voxels have no volume: check the spacing and axes in its header")
    return grid


def _sizes(file: InputFile, values: Sequence[Any]) -> tuple[int, ...]:
    """Return an image's sizes as integers, refusing impossible ones."""
    sizes = tuple(int(value) for value in values)
    if not 0 < len(sizes) < 8 or min(sizes) < 1:
        raise file.error("is damaged: its header gives an impossible size")
    return sizes


def _numbers(text: str) -> Array:
    """Parse the numbers in a header field, ignoring brackets and commas."""
    return np.array(re.sub(r"[(),]", " ", text).split(), dtype=float)


def _dtype(file: InputFile, name: str, big_endian: bool) -> np.dtype[Any]:
    """Return the NumPy type for a C name such as `unsigned short`, `uint8_t` or `LONG_LONG`."""
    plain = re.sub(r"_t$|[ _]|(?<=[tg] )int$", "", name.lower())
    order = ">" if big_endian else "<"
    if plain in ("float", "double"):
        return np.dtype(order + {"float": "f4", "double": "f8"}[plain])
    if match := re.fullmatch(r"(unsigned|u)?(?:signed)?(?:int(8|16|32|64)|([a-z]+))", plain):
        size = str(int(match[2]) // 8) if match[2] else _C_TYPES.get(match[3])
        if size:
            return np.dtype(order + ("u" if match[1] else "i") + size)
    raise file.error("its voxels are neither whole nor real numbers")


def _nifti_size(start: bytes) -> int | None:
    """Return the size of a NIfTI-1 or NIfTI-2 header, or None if the bytes start neither.

    The size is the header's first number, in either byte order.
    """
    sizes = {int.from_bytes(start[:4], order) for order in ("little", "big")}
    return next(iter(sizes & {348, 540}), None) if len(start) >= 4 else None


def _nifti(file: InputFile) -> Header:
    """Read a NIfTI-1 or NIfTI-2 header, from a plain or a gzipped file."""
    import nibabel

    encoding: Encoding = "deflate" if file.head(2) == b"\x1f\x8b" else "raw"
    with (gzip.open if encoding == "deflate" else open)(file.path, "rb") as stream:
        start = stream.read(544)
    if (size := _nifti_size(start)) is None:
        raise file.error("is not a NIfTI file")
    if len(start) < size:
        raise EOFError
    kind: Any = nibabel.Nifti1Header if size == 348 else nibabel.Nifti2Header
    order = "<" if int.from_bytes(start[:4], "little") == size else ">"
    header = kind(start[:size], order, check=False)
    if not header["magic"].item().startswith(b"n+"):
        raise file.error("is half of a .hdr and .img pair: save it as one .nii or .nii.gz file")
    dtype = header.get_data_dtype()
    if dtype.kind not in "iuf" or dtype.itemsize > 8:
        raise file.error("its voxels are neither whole nor real numbers")
    sizes = _sizes(file, header.get_data_shape())
    mm = {1: 1000.0, 3: 0.001}.get(int(header["xyzt_units"]) & 7, 1.0)
    intent, skip = int(header["intent_code"]), header.get_data_offset()
    meaning = Meaning(
        vectors=intent in (_NIFTI_DISPLACEMENT, _NIFTI_VECTOR),
        # Displacements are in RAS, as ITK takes them. It writes LPS vectors with the vector intent.
        to_lps=np.diag(RAS_TO_LPS) if intent == _NIFTI_DISPLACEMENT else None,
        unit_mm=mm,
        intent=intent,
        name=header["intent_name"].item().partition(b"\0")[0].decode(errors="replace"),
        parameter=float(header["intent_p1"]),
        extended=skip > size + 4 and any(start[size : size + 1]),
    )
    affine = mm * _nifti_affine(file, header, sform_first=meaning.name.startswith("NREG"))
    header["scl_inter"] = np.nan_to_num(header["scl_inter"])
    slope, intercept = header.get_slope_inter()
    return Header(
        checked_grid(file, affine[:, 3], affine[:, :3], sizes[:3]),
        sizes,
        (0, 1, 2),
        dtype,
        file,
        encoding,
        skip=max(skip, size + 4),
        scale=(1.0, 0.0) if slope is None else (slope, intercept),
        meaning=meaning,
    )


def _nifti_affine(file: InputFile, header: Any, sform_first: bool) -> Array:
    """Return the (3, 4) matrix from voxel indices to LPS.

    If the qform and the sform disagree, take the one that ITK takes, or with `sform_first` the one
    that NiftyReg takes.
    """
    has_qform, sform_code = header["qform_code"] > 0, header["sform_code"]
    pixdim = header["pixdim"]
    pixdim[:4] = -1 if pixdim[0] < 0 else 1, *np.abs(pixdim[1:4])  # ITK reads these so.
    if not has_qform and sform_code <= 0:
        file.warn("has no position or orientation, so it is placed at the origin")
        return np.asarray(np.eye(3, 4) * [*pixdim[1:4], 0])
    names = ("quatern_b", "quatern_c", "quatern_d")
    if (length := np.linalg.norm([header[name] for name in names])) > 1:  # A rounded half turn.
        for name in names:
            header[name] /= length
    affine = header.get_sform() if sform_code > 0 else header.get_qform()
    has_both = has_qform and sform_code > 0 and not sform_first
    if has_both and not np.allclose(qform := header.get_qform(), affine, atol=0.01):
        affine, used = (affine, "sform") if sform_code == 1 else (qform, "qform")
        file.warn(f"its qform and sform disagree; the {used} is used")
    return np.asarray(RAS_TO_LPS[:, None] * affine[:3])


def _nrrd(file: InputFile) -> Header:
    """Read a NRRD header, whose voxels may follow it or lie in another file."""
    import nrrd

    start = file.head(_MOST_HEADER_BYTES)
    end = re.search(rb"\r?\n\r?\n", start)
    text = start[: end.start() if end else None].decode(errors="replace")
    # NRRD allows any letter case in a field's name, and spaces in a vector. pynrrd does not.
    text = re.sub(r"(?m)^[\w ]+: ", lambda it: it[0].lower(), text)
    text = re.sub(r"(?m)^(space|measurement).*", lambda it: _VECTOR_SPACES.sub("", it[0]), text)
    try:
        fields: dict[str, Any] = nrrd.read_header(text.splitlines())
    except nrrd.NRRDError as error:
        raise ValueError from error

    def field(name: str, default: Any = None) -> Any:
        return fields.get(name, fields.get(name.replace(" ", ""), default))

    if written := field("data file"):
        data, offset = _data_file(file, written), 0
    elif end:
        data, offset = file, end.end()
    else:
        raise EOFError
    lines = data.head(offset + _MOST_HEADER_BYTES)[offset:].splitlines(keepends=True)
    offset += sum(map(len, lines[: field("line skip", 0)]))
    encodings = [e for n, e in _NRRD_ENCODINGS.items() if fields["encoding"].lower().startswith(n)]
    if not encodings:
        raise file.error("its encoding is none of raw, gzip, bzip2 and text")
    sizes = _sizes(file, fields["sizes"])
    space_axes, origin, axes = _nrrd_geometry(file, fields, sizes)
    return Header(
        checked_grid(file, origin, axes, [sizes[axis] for axis in space_axes]),
        sizes,
        space_axes,
        _dtype(file, fields["type"], fields.get("endian", "").lower() == "big"),
        data,
        encodings[0],
        offset,
        field("byte skip", 0),
        meaning=_nrrd_meaning(fields),
        notes={key: value for key, value in fields.items() if isinstance(value, str)},
    )


def _nrrd_geometry(
    file: InputFile, fields: dict[str, Any], sizes: tuple[int, ...]
) -> tuple[tuple[int, ...], Array, Array]:
    """Return which stored axes are spatial, and the origin (3,) and axes (3, 3) in LPS mm."""
    if "space directions" not in fields:
        file.warn("has no position or orientation, so it is placed at the origin")
        spacings = fields.get("spacings", np.ones(3))
        return tuple(range(min(len(sizes), 3))), np.zeros(3), np.diag(spacings[:3])
    directions = fields["space directions"]
    space_axes = tuple(np.flatnonzero(~np.isnan(directions).all(axis=1))[:3].tolist())
    axes, origin = directions[list(space_axes), :3].T, fields.get("space origin", np.zeros(3))[:3]
    space = fields.get("space", "").lower()
    if not space and "Segmentation_Extent" in fields:
        # Early Slicer wrote RAS without saying so, and the origin of the uncropped image.
        space, origin = "ras", origin + axes @ _numbers(fields["Segmentation_Extent"])[::2]
    signs = _nrrd_signs(space) * _nrrd_unit_mm(fields)
    return space_axes, signs * origin, signs[:, None] * axes


def _nrrd_signs(space: str) -> Array:
    """Return the signs (3,) that convert a NRRD space's coordinates to LPS."""
    if re.match(r"[rl]as|(right|left)[- ]?anterior", space):
        return np.array([-1.0 if space[0] == "r" else 1, -1, 1])
    return np.ones(3)


def _nrrd_unit_mm(fields: dict[str, Any]) -> float:
    """Return the millimetres per unit of a NRRD file's space, which is 1 by default."""
    units = fields.get("space units") or ["mm"]
    return MM_PER_UNIT.get(units[0].lower(), 1.0)


def _nrrd_meaning(fields: dict[str, Any]) -> Meaning:
    """Read what a NRRD header says about vector values.

    Vectors are given along the measurement frame, whose axes are given in the file's space.
    """
    frame = fields.get("measurement frame", np.eye(3))
    axes = frame.T if frame.shape == (3, 3) else np.eye(3)
    return Meaning(
        vectors=bool(np.isnan(fields.get("space directions", 0)).any()),
        positions="point" in map(str.lower, fields.get("kinds", ())),
        to_lps=_nrrd_signs(fields.get("space", "").lower())[:, None] * axes,
        unit_mm=_nrrd_unit_mm(fields),
    )


def _metaimage(file: InputFile) -> Header:
    """Read a MetaImage header (.mha or .mhd)."""
    start = file.head(_MOST_HEADER_BYTES)
    if (last := re.search(rb"(?im)^ElementDataFile[ \t]*=.*(\n|\Z)", start)) is None:
        raise KeyError("ElementDataFile")
    if not last[1] and file.path.suffix.lower() == ".mha":
        raise EOFError
    lines = (
        line.partition("=") for line in start[: last.end()].decode(errors="replace").split("\n")
    )
    fields = {key.strip().lower(): value.strip() for key, _, value in lines}

    def value(default: str, *keys: str) -> str:
        return next((fields[key] for key in keys if key in fields), default)

    def true(default: str, *keys: str) -> bool:
        return value(default, *keys).lower().startswith(("t", "1"))

    shape = _sizes(file, fields["dimsize"].split())
    n = len(shape)
    spacing = _numbers(value("1 " * n, "elementspacing", "elementsize"))
    origin = _numbers(value("0 " * n, "offset", "position", "origin"))
    turn = _numbers(value("", "transformmatrix", "rotation", "orientation"))
    axes = (turn.reshape(n, n).T if turn.size else np.eye(n)) * spacing
    local = fields["elementdatafile"].lower() == "local"
    encoding: Encoding = "deflate" if true("f", "compresseddata") else "raw"
    big_endian = true("f", "binarydatabyteordermsb", "elementbyteordermsb")
    header_size = int(value("0", "headersize"))
    return Header(
        checked_grid(file, origin[:3], axes[:3, :3], shape[:3]),
        _sizes(file, [value("1", "elementnumberofchannels"), *shape]),
        (1, 2, 3),
        _dtype(file, re.sub("^MET_|_ARRAY$", "", fields["elementtype"].upper()), big_endian),
        file if local else _data_file(file, fields["elementdatafile"]),
        encoding if true("t", "binarydata") else "text",
        offset=header_size if header_size > 0 else last.end() * local,
        skip=-1 if header_size == -1 and encoding == "raw" else 0,
        meaning=Meaning(vectors=n == 3),
    )


def _data_file(file: InputFile, written: str) -> InputFile:
    """Find the data file that a header names, refusing a list or a pattern of files."""
    if re.match(r"LIST\b|\S*%\d*d\S* +-?\d", written):
        raise file.error("its voxels are spread over many files: save it as one")
    return file.beside(written)

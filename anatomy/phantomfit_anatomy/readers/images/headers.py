"""The headers of NIfTI, NRRD and MetaImage files."""

import re
import struct
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from phantomfit_anatomy.grid import Array, Grid
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.images.voxels import Encoding, Header, Meaning, decoded
from phantomfit_anatomy.readers.structures import MM_PER_UNIT, RAS_TO_LPS
from phantomfit_common.errors import InputError

_MOST_HEADER_BYTES = 2**22
_NIFTI_TYPES = {2: "u1", 4: "i2", 8: "i4", 16: "f4", 64: "f8", 256: "i1", 512: "u2", 768: "u4"}
_NIFTI_TYPES |= {1024: "i8", 1280: "u8"}
# Offset and struct format of each field, in NIfTI-1 and in NIfTI-2.
_NIFTI_FIELDS = {
    "magic": ((344, "3s"), (4, "3s")),
    "dim": ((40, "8h"), (16, "8q")),
    "intent": ((68, "h"), (504, "i")),
    "intent_p1": ((56, "f"), (80, "d")),
    "intent_name": ((328, "16s"), (508, "16s")),
    "datatype": ((70, "h"), (12, "h")),
    "pixdim": ((76, "4f"), (104, "4d")),
    "data": ((108, "3f"), (168, "q2d")),
    "units": ((123, "B"), (500, "i")),
    "codes": ((252, "2h"), (344, "2i")),
    "qform": ((256, "6f"), (352, "6d")),
    "sform": ((280, "12f"), (400, "12d")),
}
_NIFTI_DISPLACEMENT, _NIFTI_VECTOR = 1006, 1007
_C_TYPES = {"char": "1", "short": "2", "int": "4", "long": "4", "longlong": "8"}
_NRRD_ENCODINGS: dict[str, Encoding] = {"raw": "raw", "gz": "deflate", "bz": "bzip2"}
_NRRD_ENCODINGS |= {"asc": "text", "t": "text"}


def header_reader(file: InputFile) -> Callable[[InputFile], Header] | None:
    """The function that reads this file's header, if it is an image."""
    start = file.head(4)
    if start == b"NRRD":
        return _nrrd
    if file.path.suffix.lower() in (".mha", ".mhd"):
        return _metaimage
    if start[:2] == b"\x1f\x8b" or _nifti_version(start) or ".nii" in file.path.name.lower():
        return _nifti
    return None


def read_header(file: InputFile) -> Header:
    if (reader := header_reader(file)) is None:
        raise file.error("is not a NIfTI, NRRD or MetaImage file")
    try:
        # What overflows is refused afterwards, as no sensible number.
        with np.errstate(all="ignore"):
            return reader(file)
    except InputError:
        raise
    except KeyError as error:
        raise file.error(f"is truncated or damaged: its header has no valid {error}") from error
    except (ValueError, IndexError, OverflowError, EOFError, struct.error, zlib.error) as error:
        raise file.error("is truncated or damaged: its header cannot be read") from error


def checked_grid(file: InputFile, origin: Array, axes: Array, shape: Sequence[int]) -> Grid:
    """The grid, if it can be that of a scan."""
    if len(shape) != 3:
        raise file.error(f"has {len(shape)} dimensions in space, where 3 are needed")
    grid = Grid(origin.reshape(3), axes.reshape(3, 3), (shape[0], shape[1], shape[2]))
    if not (np.abs(np.r_[grid.origin, grid.axes.ravel()]) < 1e5).all():
        raise file.error("its origin or voxel size is not a sensible number of millimetres")
    if grid.spacing.min() < 1e-3 or grid.voxel_mm3 < 0.1 * grid.spacing.prod():
        raise file.error("its voxels have no volume: check the spacing and axes in its header")
    return grid


def _sizes(file: InputFile, values: Sequence[Any]) -> tuple[int, ...]:
    sizes = tuple(int(value) for value in values)
    if not 0 < len(sizes) < 8 or min(sizes) < 1:
        raise file.error("is damaged: its header gives an impossible size")
    return sizes


def _numbers(text: str) -> Array:
    return np.array(re.sub(r"[(),]", " ", text).split(), dtype=float)


def _dtype(file: InputFile, name: str, big_endian: bool) -> np.dtype[Any]:
    """The type behind a C name such as `unsigned short`, `uint8_t` or `LONG_LONG`."""
    plain = re.sub(r"_t$|[ _]|(?<=[tg] )int$", "", name.lower())
    order = ">" if big_endian else "<"
    if plain in ("float", "double"):
        return np.dtype(order + {"float": "f4", "double": "f8"}[plain])
    if match := re.fullmatch(r"(unsigned|u)?(?:signed)?(?:int(8|16|32|64)|([a-z]+))", plain):
        size = str(int(match[2]) // 8) if match[2] else _C_TYPES.get(match[3])
        if size:
            return np.dtype(order + ("u" if match[1] else "i") + size)
    raise file.error("its voxels are neither whole nor real numbers")


def _nifti_version(start: bytes) -> tuple[str, int] | None:
    """The byte order, and 0 for NIfTI-1 or 1 for NIfTI-2."""
    known = {struct.pack(f"{o}i", n): (o, v) for o in "<>" for v, n in enumerate((348, 540))}
    return known.get(start[:4])


def _nifti(file: InputFile) -> Header:
    encoding: Encoding = "deflate" if file.head(2) == b"\x1f\x8b" else "raw"
    raw = b""
    with file.path.open("rb") as stream:
        for piece in decoded(stream, encoding):
            if len(raw := raw + piece) >= 544:
                break
    if (version := _nifti_version(raw)) is None:
        raise file.error("is not a NIfTI file")
    fields = {}
    for name, places in _NIFTI_FIELDS.items():
        offset, layout = places[version[1]]
        fields[name] = struct.unpack_from(version[0] + layout, raw, offset)
    if not fields["magic"][0].startswith(b"n+"):
        raise file.error("is half of a .hdr and .img pair: save it as one .nii or .nii.gz file")
    if fields["datatype"][0] not in _NIFTI_TYPES:
        raise file.error("its voxels are neither whole nor real numbers")
    sizes = _sizes(file, fields["dim"][1 : 1 + fields["dim"][0]])
    mm = {1: 1000.0, 3: 0.001}.get(fields["units"][0] & 7, 1.0)
    skip, slope, intercept = fields["data"]
    (intent,), least = fields["intent"], (352, 544)[version[1]]
    meaning = Meaning(
        vectors=intent in (_NIFTI_DISPLACEMENT, _NIFTI_VECTOR),
        # As in ITK, which writes its LPS vectors under the other intent.
        to_lps=np.diag(RAS_TO_LPS) if intent == _NIFTI_DISPLACEMENT else None,
        unit_mm=mm,
        intent=intent,
        name=fields["intent_name"][0].partition(b"\0")[0].decode(errors="replace"),
        parameter=fields["intent_p1"][0],
        extended=skip > least and any(raw[least - 4 : least - 3]),
    )
    affine = mm * _nifti_affine(file, fields, sform_first=meaning.name.startswith("NREG"))
    scaled = slope != 0 and np.isfinite(slope)
    return Header(
        checked_grid(file, affine[:, 3], affine[:, :3], sizes[:3]),
        sizes,
        (0, 1, 2),
        np.dtype(version[0] + _NIFTI_TYPES[fields["datatype"][0]]),
        file,
        encoding,
        skip=max(int(skip), least),
        scale=(slope, float(np.nan_to_num(intercept))) if scaled else (1.0, 0.0),
        meaning=meaning,
    )


def _nifti_affine(file: InputFile, fields: dict[str, tuple[Any, ...]], sform_first: bool) -> Array:
    """Index to LPS, (3, 4). Of two placements that disagree, the one that ITK takes.

    With `sform_first`, the one that NiftyReg takes.
    """
    qform_code, sform_code = fields["codes"]
    handed, *spacing = fields["pixdim"]
    if qform_code <= 0 and sform_code <= 0:
        file.warn("has no position or orientation, so it is placed at the origin")
        return np.asarray(np.eye(3, 4) * [*np.abs(spacing), 0])
    b, c, d, *origin = fields["qform"]
    skew = np.array([[0, -d, c], [d, 0, -b], [-c, b, 0]])
    # As in the NIfTI library, what float32 leaves of a half turn's cosine counts as zero.
    rest = 1 - b * b - c * c - d * d
    turn = np.eye(3) + 2 * np.sqrt(rest if rest > 1e-7 else 0) * skew + 2 * skew @ skew
    qform = np.column_stack([turn * np.abs(spacing) * [1, 1, -1 if handed < 0 else 1], origin])
    sform = np.reshape(fields["sform"], (3, 4))
    use_sform = sform_code > 0
    if (
        use_sform
        and qform_code > 0
        and not sform_first
        and not np.allclose(qform, sform, atol=0.01)
    ):
        use_sform = sform_code == 1
        file.warn(f"its qform and sform disagree; the {'s' if use_sform else 'q'}form is used")
    return np.asarray(RAS_TO_LPS[:, None] * (sform if use_sform else qform))


def _nrrd(file: InputFile) -> Header:
    start = file.head(_MOST_HEADER_BYTES)
    end = re.search(rb"\r?\n\r?\n", start)
    fields, notes = {}, {}
    for line in start[: end.start() if end else None].decode(errors="replace").splitlines()[1:]:
        if match := re.match(r"([^#][^:]*):(=| )(.*)", line):
            if match[2] == "=":
                notes[match[1]] = match[3]
            else:
                fields[match[1].lower().replace(" ", "")] = match[3].strip()
    if "datafile" in fields:
        data, offset = _data_file(file, fields["datafile"]), 0
    elif end:
        data, offset = file, end.end()
    else:
        raise EOFError
    lines = data.head(offset + _MOST_HEADER_BYTES)[offset:].splitlines(keepends=True)
    offset += sum(map(len, lines[: int(fields.get("lineskip", 0))]))
    encodings = [e for n, e in _NRRD_ENCODINGS.items() if fields["encoding"].lower().startswith(n)]
    if not encodings:
        raise file.error("its encoding is none of raw, gzip, bzip2 and text")
    sizes = _sizes(file, fields["sizes"].split())
    space_axes, origin, axes = _nrrd_geometry(file, fields, notes, sizes)
    return Header(
        checked_grid(file, origin, axes, [sizes[axis] for axis in space_axes]),
        sizes,
        space_axes,
        _dtype(file, fields["type"], fields.get("endian", "").lower() == "big"),
        data,
        encodings[0],
        offset,
        int(fields.get("byteskip", 0)),
        meaning=_nrrd_meaning(fields),
        notes=notes,
    )


def _nrrd_geometry(
    file: InputFile, fields: dict[str, str], notes: dict[str, str], sizes: tuple[int, ...]
) -> tuple[tuple[int, ...], Array, Array]:
    if "spacedirections" not in fields:
        file.warn("has no position or orientation, so it is placed at the origin")
        spacings = _numbers(fields.get("spacings", "1 1 1"))
        return tuple(range(min(len(sizes), 3))), np.zeros(3), np.diag(spacings[:3])
    written = re.findall(r"\([^)]*\)|none", fields["spacedirections"].lower())
    space_axes = tuple([axis for axis, text in enumerate(written) if text != "none"][:3])
    axes = np.column_stack([_numbers(written[axis])[:3] for axis in space_axes])
    origin = _numbers(fields.get("spaceorigin", "0 0 0"))[:3]
    space = fields.get("space", "").lower()
    if not space and "Segmentation_Extent" in notes:
        # Early Slicer wrote RAS without saying so, and the origin of the uncropped image.
        space, origin = "ras", origin + axes @ _numbers(notes["Segmentation_Extent"])[::2]
    signs = _nrrd_signs(space) * _nrrd_unit_mm(fields)
    return space_axes, signs * origin, signs[:, None] * axes


def _nrrd_signs(space: str) -> Array:
    """The factors (3,) that make a space's coordinates LPS."""
    if re.match(r"[rl]as|(right|left)[- ]?anterior", space):
        return np.array([-1.0 if space[0] == "r" else 1, -1, 1])
    return np.ones(3)


def _nrrd_unit_mm(fields: dict[str, str]) -> float:
    unit = re.match(r'"(\w+)"', fields.get("spaceunits", ""))
    return MM_PER_UNIT.get(unit[1].lower(), 1.0) if unit else 1.0


def _nrrd_meaning(fields: dict[str, str]) -> Meaning:
    """Vectors are given along the measurement frame, whose axes are given in the space."""
    frame = _numbers(fields.get("measurementframe", ""))
    axes = frame.reshape(3, 3).T if frame.size == 9 else np.eye(3)
    kinds = fields.get("kinds", "").lower()
    return Meaning(
        vectors="none" in fields.get("spacedirections", "").lower(),
        positions="point" in kinds.split(),
        to_lps=_nrrd_signs(fields.get("space", "").lower())[:, None] * axes,
        unit_mm=_nrrd_unit_mm(fields),
    )


def _metaimage(file: InputFile) -> Header:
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
    if re.match(r"LIST\b|\S*%\d*d\S* +-?\d", written):
        raise file.error("its voxels are spread over many files: save it as one")
    return file.beside(written)

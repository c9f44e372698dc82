"""Copies NIfTI, NRRD and MetaImage files with only their geometry and their voxels.

Voxels are decompressed and compressed again, because a gzip header can hold the name of the
original file. Voxels that lie in a separate data file move into the header's own file.
"""

import gzip
import math
import re
import struct
from pathlib import Path
from typing import BinaryIO

from isal import isal_zlib

from phantomfit_anatomy.deidentifying.pseudonyms import Pseudonyms
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.images.headers import read_header
from phantomfit_anatomy.readers.images.voxels import Header, _pieces, read_voxels
from phantomfit_anatomy.readers.registrations.registration import MAX_BYTES

_MOST_HEADER_BYTES = 2**22
_GZIP, _ZLIB = 31, 15

# Where the text fields of a NIfTI header lie, by the header's size: descrip, aux_file and the like.
_NIFTI_TEXTS = {348: ((4, 32), (148, 252)), 540: ((240, 344), (525, 540))}
_NIFTI_INTENT_NAME = {348: 328, 540: 508}
_NIFTI_OFFSET = {348: (108, "f"), 540: (168, "q")}
_NIFTYREG_NAME = re.compile(r"NREG_TRANS|NREG(?:_[A-Z]*VEL)?")

_NRRD_FIELD = re.compile(
    r"(?i)(type|dimension|sizes|endian|kinds|spacings|measurement ?frame"
    r"|space( ?(dimension|directions|origin|units))?): "
)
_NRRD_NUMBERS = re.compile(r"Segment\d+_(Layer|LabelValue|Extent|Color)|Segmentation_Extent")
_NRRD_NAMES = re.compile(r"Segment\d+_(ID|Name)|displacement field type")
_METAIMAGE_FIELD = re.compile(
    r"(?i)\s*(ObjectType|NDims|DimSize|Element(Spacing|Size|Type|NumberOfChannels|ByteOrderMSB)"
    r"|BinaryDataByteOrderMSB|Offset|Position|Origin|TransformMatrix|Rotation|Orientation)\s*="
)


def write_image(file: InputFile, path: Path, pseudonyms: Pseudonyms) -> None:
    """Copy an image in its own format, with a cleaned header."""
    header = read_header(file)
    is_packed = header.encoding in ("deflate", "bzip2")
    with path.open("wb") as stream:
        if file.head(4) == b"NRRD":
            stream.write(_nrrd_header(file, header, is_packed, pseudonyms))
            _write_voxels(header, stream, _GZIP if is_packed else None)
        elif file.path.suffix.lower() in (".mha", ".mhd"):
            stream.write(_metaimage_header(file, header, is_packed))
            _write_voxels(header, stream, _ZLIB if is_packed else None)
        else:
            _write_voxels(header, stream, _GZIP if is_packed else None, _nifti_header(header))


def _nifti_header(header: Header) -> bytes:
    """Return the NIfTI header with its free text blanked and its extensions emptied."""
    with (gzip.open if header.encoding == "deflate" else open)(header.data.path, "rb") as stream:
        start = stream.read(max(_NIFTI_TEXTS))
    order = "<" if int.from_bytes(start[:4], "little") in _NIFTI_TEXTS else ">"
    size = struct.unpack_from(f"{order}i", start)[0]
    fields = bytearray(start[:size])
    for first, end in _NIFTI_TEXTS[size]:
        fields[first:end] = bytes(end - first)
    name, at = _NIFTYREG_NAME.match(header.meaning.name), _NIFTI_INTENT_NAME[size]
    fields[at : at + 16] = (name[0].encode() if name else b"").ljust(16, b"\0")
    # A reader must still see that there were extensions, so an empty one takes their place.
    rest = struct.pack(f"{order}B3xi12x", 1, 16) if header.meaning.extended else bytes(4)
    at, kind = _NIFTI_OFFSET[size]
    struct.pack_into(order + kind, fields, at, size + len(rest))
    return bytes(fields) + rest


def _nrrd_header(file: InputFile, header: Header, is_packed: bool, pseudonyms: Pseudonyms) -> bytes:
    """Return a NRRD header with only the fields that are read, and with cleaned segment names."""
    text = re.split(rb"\r?\n\r?\n", file.head(_MOST_HEADER_BYTES), maxsplit=1)[0]
    lines = ["NRRD0005", *filter(_NRRD_FIELD.match, text.decode(errors="replace").splitlines())]
    lines.append(f"encoding: {'gzip' if is_packed else header.encoding}")
    for key, value in header.notes.items():
        if _NRRD_NUMBERS.fullmatch(key):
            lines.append(f"{key}:={re.sub(r'[^-+. 0-9e]', '?', value)}")
        elif _NRRD_NAMES.fullmatch(key):
            is_name = key.startswith("Segment")
            lines.append(f"{key}:={pseudonyms.text(value) if is_name else pseudonyms.term(value)}")
    return "\n".join([*lines, "", ""]).encode()


def _metaimage_header(file: InputFile, header: Header, is_packed: bool) -> bytes:
    """Return a MetaImage header with only the fields that describe the geometry and the voxels."""
    text = re.split(rb"(?im)^ElementDataFile", file.head(_MOST_HEADER_BYTES), maxsplit=1)[0]
    lines = [
        *filter(_METAIMAGE_FIELD.match, text.decode(errors="replace").splitlines()),
        f"BinaryData = {header.encoding != 'text'}",
        f"CompressedData = {is_packed}",
        "ElementDataFile = LOCAL\n",
    ]
    return "\n".join(lines).encode()


def _write_voxels(
    header: Header, stream: BinaryIO, container: int | None, start: bytes = b""
) -> None:
    """Write `start` and the voxels, without whatever lies before or behind them in their file."""
    size = math.prod(header.sizes) * header.dtype.itemsize
    if max(size, header.skip) > MAX_BYTES:
        raise header.data.error(f"needs more than the limit of {MAX_BYTES >> 20} MB")
    if header.encoding == "text":
        read_voxels(header)  # This checks that they are all there, and are numbers.
        words = header.data.head(header.offset + 2**23)[header.offset :].replace(b",", b" ").split()
        stream.write(b" ".join(words[: math.prod(header.sizes)]) + b"\n")
        return
    skip = header.skip
    if skip == -1 and header.encoding == "raw":
        skip = max(header.data.path.stat().st_size - header.offset - size, 0)
    if skip < 0:
        raise header.data.error("is damaged: its header misplaces the voxels")
    packer = isal_zlib.compressobj(wbits=container) if container else None
    stream.write(packer.compress(start) if packer else start)
    for at, piece in _pieces(header, skip + size):
        voxels = piece[max(skip - at, 0) :]
        stream.write(packer.compress(voxels) if packer else voxels)
    if packer:
        stream.write(packer.flush())

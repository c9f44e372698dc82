"""Reads the voxels behind an image's header, within fixed limits of time and memory.

The libraries that read the headers would unpack all that a file holds, however little its header
declares. Uploads come here, so the unpacking is our own, and it is the same for all three formats.
"""

import bz2
import math
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, BinaryIO, Literal

import numpy as np
from numpy.typing import NDArray

from phantomfit_anatomy.grid import Array, Grid
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import check_size

MAX_BYTES = 768 * 2**20

_CHUNK = 2**18
_PACKED_CHUNK = 2**14
_COUNT_FIRST_BYTES = 2**27

Encoding = Literal["raw", "deflate", "bzip2", "text"]


@dataclass(frozen=True, eq=False)
class Meaning:
    """What a header says about how to interpret an image's values as vectors.

    `vectors` is true if it declares them as such, and `positions` if as points. `to_lps` (3, 3)
    turns them to LPS, where it gives their axes. The rest is NIfTI's intent, with its name and
    first parameter, and whether the header has extensions.
    """

    vectors: bool = False
    positions: bool = False
    to_lps: Array | None = None
    unit_mm: float = 1.0
    intent: int = 0
    name: str = ""
    parameter: float = 0.0
    extended: bool = False


@dataclass(frozen=True, eq=False)
class Header:
    """An image's geometry, and where its voxels are.

    `sizes` lists the stored axes, fastest first, and `space_axes` says which are i, j and k; the
    others hold layers or components. The data starts `offset` bytes into `data`, and `skip` bytes
    into what that decodes to; a `skip` of -1 means that it ends with the file.
    """

    grid: Grid
    sizes: tuple[int, ...]
    space_axes: tuple[int, ...]
    dtype: np.dtype[Any]
    data: InputFile
    encoding: Encoding = "raw"
    offset: int = 0
    skip: int = 0
    scale: tuple[float, float] = (1.0, 0.0)
    meaning: Meaning = Meaning()
    notes: Mapping[str, str] = field(default_factory=dict)

    @property
    def layers(self) -> int:
        """The number of values in each voxel."""
        return math.prod(self.sizes) // math.prod(self.grid.shape)


def read_voxels(header: Header, limit: int = MAX_BYTES) -> NDArray[Any]:
    """Read the stored values (i, j, k, layers), without applying `header.scale`."""
    check_size(header.data, header.sizes)
    count = math.prod(header.sizes)
    if (size := count * header.dtype.itemsize) > limit:
        raise header.data.error(f"needs {size >> 20} MB, more than the limit of {limit >> 20} MB")
    values = _from_text(header, count) if header.encoding == "text" else _from_bytes(header, size)
    array = values.reshape(header.sizes, order="F")
    return np.moveaxis(array, header.space_axes, (0, 1, 2)).reshape(*header.grid.shape, -1)


def _decoded(stream: BinaryIO, encoding: Encoding) -> Iterator[bytes]:
    """Yield the decoded stream in pieces of bounded size. Raises `EOFError` if it is cut short."""
    if encoding == "deflate":
        yield from _inflated(stream)
    else:
        source = bz2.BZ2File(stream) if encoding == "bzip2" else stream
        yield from iter(lambda: source.read(_CHUNK), b"")


def _inflated(stream: BinaryIO) -> Iterator[bytes]:
    """Decompress one zlib stream, or any number of gzip members, piece by piece."""
    pending = stream.read(_PACKED_CHUNK)
    while True:
        inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)
        while not inflater.eof:
            pending = pending or stream.read(_PACKED_CHUNK)
            piece = inflater.decompress(pending, _CHUNK)
            if not (piece or pending):
                raise EOFError
            pending = inflater.unconsumed_tail
            yield piece
        pending = inflater.unused_data + stream.read(2)
        if not pending.startswith(b"\x1f\x8b"):
            return


def _from_bytes(header: Header, size: int) -> NDArray[Any]:
    """Read `size` bytes of binary voxels, compressed or not, as a flat array."""
    file, skip = header.data, header.skip
    stored = file.path.stat().st_size - header.offset
    if header.encoding == "raw":
        skip = max(stored - size, 0) if skip == -1 else skip
        if stored < skip + size:
            raise file.error(f"is truncated: {max(stored - skip, 0):,} of {size:,} bytes of voxels")
    if header.offset < 0 or not 0 <= skip <= _COUNT_FIRST_BYTES:
        raise file.error("is damaged: its header misplaces the voxels")
    if header.encoding != "raw" and size > _COUNT_FIRST_BYTES:
        # Do a dry run first, so that no memory is spent on a large file that is cut short.
        for _ in _pieces(header, skip + size):
            pass
    buffer = np.empty(skip + size, np.uint8)
    for start, piece in _pieces(header, skip + size):
        buffer[start : start + len(piece)] = np.frombuffer(piece, np.uint8)
    return buffer[skip:].view(header.dtype)


def _pieces(header: Header, size: int) -> Iterator[tuple[int, bytes]]:
    """Yield the first `size` decoded bytes in pieces, each with its offset.

    Reading continues a little beyond them, so that a checksum at the end is verified.
    """
    done = 0
    try:
        with header.data.path.open("rb") as stream:
            stream.seek(header.offset)
            for piece in _decoded(stream, header.encoding):
                if done < size:
                    yield done, piece[: size - done]
                done += len(piece)
                if done > size + _CHUNK:
                    break
        if done < size:
            raise EOFError
    except EOFError:
        raise header.data.error("is truncated: copy or export it again") from None
    except (OSError, zlib.error) as error:
        raise header.data.error("is damaged: its voxels cannot be unpacked") from error


def _from_text(header: Header, count: int) -> NDArray[Any]:
    """Read `count` voxels that are stored as text, as a flat array."""
    words = header.data.head(header.offset + 2**23)[header.offset :].replace(b",", b" ").split()
    if len(words) < count:
        raise header.data.error("is truncated, or too large for voxels stored as text")
    try:
        return np.array(words[:count], dtype=float)
    except ValueError as error:
        raise header.data.error("is damaged: its voxels are not numbers") from error

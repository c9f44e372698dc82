"""The pixels of a segmentation's frames, however they are packed.

pydicom 3.0 decodes no compressed frame of one bit a pixel, and does not know deflated frames.
"""

import io
import struct
import zlib
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom import uid
from pydicom.dataset import Dataset
from pydicom.encaps import encapsulate, generate_frames
from pydicom.pixels.decoders.base import get_decoder

from phantomfit_anatomy.readers.dicom.codecs import plugin_for
from phantomfit_anatomy.readers.files import InputFile

_DEFLATED_FRAMES = "1.2.840.10008.1.2.8.1"
_ENCAPSULATED_PLAIN = "1.2.840.10008.1.2.1.98"
_PICTURES = (*uid.JPEGLSTransferSyntaxes, uid.JPEG2000Lossless, uid.JPEG2000, uid.JPEGBaseline8Bit)
_JPEG_LS_FRAME = b"\xff\xf7"


class Frames:
    """A segmentation's frames. Indexing decodes one as (rows, columns). Use within `parsing`."""

    def __init__(self, file: InputFile, dataset: Dataset, count: int) -> None:
        self._file, self._count, self._data = file, count, dataset.PixelData
        self._shape = (int(dataset.Rows), int(dataset.Columns))
        self._size, self._bits = self._shape[0] * self._shape[1], int(dataset.BitsAllocated)
        self._syntax = uid.UID(dataset.file_meta.get("TransferSyntaxUID") or "")
        self._compressed = bool(dataset["PixelData"].is_undefined_length)
        if self._bits not in (1, 8, 16):
            raise file.error(f"has {self._bits} bits a pixel, which no segmentation has")
        if not self._compressed and 8 * len(self._data) < count * self._size * self._bits:
            raise file.error("is truncated: it has fewer pixels than its frames need")

    def __getitem__(self, frame: int) -> NDArray[Any]:
        if not self._compressed:
            return self._plain(self._data, frame)
        packed = self._packed[frame]
        if self._syntax == _ENCAPSULATED_PLAIN:
            return self._plain(packed)
        if self._syntax == _DEFLATED_FRAMES:
            return self._plain(
                zlib.decompressobj(-zlib.MAX_WBITS).decompress(packed, 2 * self._size)
            )
        if self._syntax == uid.RLELossless and self._bits == 1:
            # Writers differ: the runs are of pixels, or of bytes that hold eight each.
            try:
                return self._decoded(packed, self._shape)
            except RuntimeError:
                length = -(-self._size // 8)
                rows = next(n for n in range(1, length + 1) if not length % n and length < n << 16)
                return self._plain(self._decoded(packed, (rows, length // rows)).tobytes())
        if self._syntax not in (uid.RLELossless, *_PICTURES):
            name = self._syntax.name[:70]
            raise self._file.error(
                f"its pixels cannot be unpacked from {name}: export it uncompressed"
            )
        if self._syntax != uid.RLELossless and _picture_shape(self._syntax, packed) != self._shape:
            raise ValueError("a frame of another size")
        return self._decoded(packed, self._shape)

    @cached_property
    def _packed(self) -> list[bytes]:
        frames = list(generate_frames(self._data, number_of_frames=self._count))
        if len(frames) < self._count:
            raise self._file.error("is truncated: it has fewer pixels than its frames need")
        return frames

    def _plain(self, data: bytes, frame: int = 0) -> NDArray[Any]:
        """Extract one frame (rows, columns) from uncompressed pixel data."""
        if self._bits > 1:
            order = ">" if self._syntax == uid.ExplicitVRBigEndian else "<"
            dtype = np.dtype(f"{order}u{self._bits // 8}")
            values = np.frombuffer(data, dtype, self._size, frame * self._size * dtype.itemsize)
            return values.reshape(self._shape)
        # Frames follow each other bit by bit, so one may start within a byte.
        byte, bit = divmod(frame * self._size, 8)
        packed = np.frombuffer(data, np.uint8)[byte : byte + self._size // 8 + 2]
        return np.unpackbits(packed, bitorder="little")[bit : bit + self._size].reshape(self._shape)

    def _decoded(self, packed: bytes, shape: tuple[int, int]) -> NDArray[Any]:
        """Decode one compressed frame with pydicom."""
        bits = max(self._bits, 8)
        options: dict[str, Any] = {
            "rows": shape[0],
            "columns": shape[1],
            "number_of_frames": 1,
            "samples_per_pixel": 1,
            "bits_allocated": bits,
            "bits_stored": bits,
            "pixel_representation": 0,
            "photometric_interpretation": "MONOCHROME2",
        }
        values, _ = get_decoder(self._syntax).as_array(
            encapsulate([packed]), decoding_plugin=plugin_for(self._syntax), **options
        )
        return values.reshape(shape)


def _picture_shape(syntax: uid.UID, packed: bytes) -> tuple[int, int]:
    """Read the (rows, columns) that a compressed frame's own header declares.

    This must be checked first, since a decoder would allocate whatever the header asks for.
    """
    if syntax in uid.JPEGLSTransferSyntaxes:
        rows, columns, samples = struct.unpack_from(
            ">HHB", packed, packed.index(_JPEG_LS_FRAME) + 5
        )
        return rows * samples, columns
    from PIL import Image

    with Image.open(io.BytesIO(packed), formats=["JPEG", "JPEG2000"]) as picture:
        return picture.height, picture.width

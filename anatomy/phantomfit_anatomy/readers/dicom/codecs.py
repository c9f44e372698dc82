"""Lets pydicom decode JPEG Lossless, JPEG-LS and JPEG 2000 through imagecodecs.

This module is a decoding plugin, in the form that pydicom documents. pydicom's own plugins for
these formats are under the GPL, or lack wheels for recent Pythons.
"""

from functools import cache
from typing import Any

from numpy.typing import NDArray
from pydicom import uid
from pydicom.dataset import Dataset
from pydicom.pixels.decoders.base import DecodeRunner, get_decoder
from pydicom.pixels.utils import pixel_array as decode_pixels

from phantomfit_anatomy.readers.files import InputFile

PLUGIN = "imagecodecs"
_CODECS = {
    **dict.fromkeys((uid.JPEGLossless, uid.JPEGLosslessSV1, uid.JPEGExtended12Bit), "jpeg8"),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls"),
    **dict.fromkeys(uid.JPEG2000TransferSyntaxes[:2], "jpeg2k"),
    **dict.fromkeys((uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL, uid.HTJ2K), "jpeg2k"),
}
DECODER_DEPENDENCIES = dict.fromkeys(_CODECS, ("imagecodecs",))


@cache
def plugin_for(syntax: uid.UID) -> str:
    """Register and return the `decoding_plugin` for a transfer syntax.

    An empty name leaves the choice to pydicom.
    """
    if not is_available(syntax):
        return ""
    get_decoder(syntax).add_plugin(PLUGIN, (__name__, "decode_frame"))
    return PLUGIN


def is_available(syntax: str) -> bool:
    """Say whether this plugin decodes a transfer syntax. pydicom requires this function."""
    return syntax in _CODECS


def decode_frame(packed: bytes, runner: DecodeRunner) -> bytes:
    """Decode one compressed frame, with as many bits for each pixel as the data set declares."""
    import imagecodecs

    pixels = getattr(imagecodecs, f"{_CODECS[runner.transfer_syntax]}_decode")(packed)
    if pixels.shape != (runner.rows, runner.columns):
        raise ValueError("a frame of another size")
    return bytes(pixels.astype(f"<{pixels.dtype.kind}{runner.bits_allocated // 8}").tobytes())


def pixel_array(file: InputFile, dataset: Dataset) -> NDArray[Any]:
    """Return a data set's stored pixel values, however they are compressed."""
    if "TransferSyntaxUID" not in dataset.file_meta:
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    syntax = dataset.file_meta.TransferSyntaxUID
    try:
        return decode_pixels(dataset, decoding_plugin=plugin_for(syntax))
    except (RuntimeError, NotImplementedError) as error:
        raise file.error(
            f"cannot be unpacked from {syntax.name}: export it uncompressed"
        ) from error

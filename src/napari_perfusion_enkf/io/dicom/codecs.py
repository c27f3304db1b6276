"""Compressed frames. imagecodecs decodes them quickly and without the GIL, so on all cores."""

import re
import struct
from typing import Any, NamedTuple

import numpy as np
from pydicom import uid
from pydicom.encaps import encapsulate
from pydicom.pixels import get_decoder

_DECODERS = {
    **dict.fromkeys(uid.JPEGTransferSyntaxes, "jpeg8_decode"),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls_decode"),
    **dict.fromkeys(uid.JPEG2000TransferSyntaxes, "jpeg2k_decode"),
}
# The frame header of a greyscale JPEG or JPEG-LS image, and the first two markers of JPEG 2000.
_JPEG_FRAME = re.compile(b"\xff[\xc0-\xc3\xf7]\x00\x0b(.{5})\x01", re.DOTALL)
_JPEG_2000_START = b"\xff\x4f\xff\x51"


class Encoding(NamedTuple):
    """What a DICOM header says about its frames. `size` is (rows, columns)."""

    syntax: uid.UID
    size: tuple[int, int]
    dtype: np.dtype
    bits_stored: int


def can_decode(syntax: uid.UID) -> bool:
    return syntax in _DECODERS or syntax in (uid.RLELossless, *uid.UncompressedTransferSyntaxes)


def decode(encoded: bytes, encoding: Encoding) -> np.ndarray:
    """(rows, columns) stored values. Raises RuntimeError or ValueError on a bad stream."""
    if encoding.syntax == uid.RLELossless:
        return _by_pydicom(encoded, encoding)
    import imagecodecs

    precision, *size = _stream_header(encoded, encoding.syntax)
    if tuple(size) != encoding.size:  # before any decoder allocates it
        raise ValueError("The compressed image has another size than its header states.")
    try:
        frame = getattr(imagecodecs, _DECODERS[encoding.syntax])(encoded)
    except RuntimeError:
        if encoding.syntax not in uid.JPEGTransferSyntaxes:
            raise
        return _by_pydicom(encoded, encoding)  # gdcm knows the quirks of old scanners' encoders
    frame = frame.reshape(encoding.size).astype(encoding.dtype, copy=False)
    # JPEG has no negative numbers, so a signed value comes as its lowest bits.
    unused = 8 * frame.itemsize - precision if encoding.dtype.kind == "i" else 0
    return frame << unused >> unused if unused > 0 else frame


def _stream_header(encoded: bytes, syntax: uid.UID) -> tuple[int, ...]:
    """Bits per sample, rows and columns."""
    if syntax not in uid.JPEG2000TransferSyntaxes:
        if found := _JPEG_FRAME.search(encoded):
            return struct.unpack(">B2H", found[1])
    elif (start := encoded.find(_JPEG_2000_START)) >= 0:
        right, bottom, left, top, depth = struct.unpack_from(">8x4I18xB", encoded, start)
        return (depth & 0x7F) + 1, bottom - top, right - left
    raise ValueError("The compressed image has no header.")


def _by_pydicom(encoded: bytes, encoding: Encoding) -> np.ndarray:
    options: dict[str, Any] = {
        "number_of_frames": 1,
        "rows": encoding.size[0],
        "columns": encoding.size[1],
        "samples_per_pixel": 1,
        "bits_allocated": 8 * encoding.dtype.itemsize,
        "bits_stored": encoding.bits_stored,
        "pixel_representation": int(encoding.dtype.kind == "i"),
        "photometric_interpretation": "MONOCHROME2",
        "pixel_keyword": "PixelData",
    }
    return get_decoder(encoding.syntax).as_array(encapsulate([encoded]), **options)[0]

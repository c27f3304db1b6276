import imagecodecs
import numpy as np
import pytest
from pydicom import uid

from napari_perfusion_enkf.io.dicom.codecs import Encoding, decode

ENCODERS = {
    uid.JPEGLosslessSV1: lambda a, bits: imagecodecs.ljpeg_encode(a, bitspersample=bits),
    uid.JPEG2000Lossless: lambda a, bits: imagecodecs.jpeg2k_encode(
        a, bitspersample=bits, reversible=True, codecformat="j2k"
    ),
}


@pytest.mark.parametrize("syntax", ENCODERS, ids=lambda syntax: syntax.keyword)
@pytest.mark.parametrize("bits", [12, 16])
def test_signed_values_that_were_compressed_as_unsigned(syntax, bits):
    values = np.random.default_rng(0).integers(-2000, 2000, (40, 36)).astype("<i2")
    encoded = bytes(ENCODERS[syntax](values.view("<u2") & (2**bits - 1), bits))
    np.testing.assert_array_equal(
        decode(encoded, Encoding(syntax, (40, 36), values.dtype, 16)), values
    )
    with pytest.raises(ValueError, match="another size"):
        decode(encoded, Encoding(syntax, (36, 40), values.dtype, 16))

"""Small studies for the reader tests, and the check that two series are the same."""

import nibabel as nib
import numpy as np

from napari_perfusion_enkf import Series

AXIAL = np.array([[-0.8, 0, 0, 20], [0, -1.1, 0, 30], [0, 0, 5.0, -7], [0, 0, 0, 1]])


def random_series(shape=(6, 4, 10, 8), *, modality="CT", times=None, affine=AXIAL, **fields):
    """Every voxel differs, so any flip or reordering shows. DICOM stores the values exactly."""
    data = np.random.default_rng(0).integers(16, 8000, shape).astype("f4") / 16
    times = 1.5 * np.arange(shape[0]) if times is None else times
    return Series(data, times, affine, modality, **fields)


def all_times(series):
    return np.transpose([series.slice_times(z) for z in range(series.data.shape[1])])


def in_ras(values, affine):
    """(x, y, z, ...) values and their affine, with the axes nearest to right, front and up."""
    image = nib.as_closest_canonical(nib.Nifti1Image(np.asarray(values, float).T, affine))
    return image.get_fdata(), image.affine


def assert_same_volume(values, affine, expected_values, expected_affine, rtol=1e-6):
    found, expected = in_ras(values, affine), in_ras(expected_values, expected_affine)
    np.testing.assert_allclose(found[0], expected[0], rtol=rtol)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-3)


def assert_same_series(found, expected):
    """The same value at the same place in the patient, at the same time."""
    assert found.data.dtype == np.float32
    assert_same_volume(found.data, found.affine, expected.data, expected.affine)
    found_times, expected_times = (
        in_ras(np.broadcast_to(all_times(each)[..., None, None], each.data.shape), each.affine)[0]
        for each in (found, expected)
    )
    np.testing.assert_allclose(found_times, expected_times, atol=1e-3)


def warns(series, words):
    return any(words in warning for warning in series.warnings)

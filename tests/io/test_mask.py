import itertools

import nibabel as nib
import numpy as np
import pytest
import tifffile
from io_studies import AXIAL, random_series

from napari_perfusion_enkf import InputError
from napari_perfusion_enkf.io.aif import read_given_aif
from napari_perfusion_enkf.io.mask import read_mask

SERIES = random_series((6, 4, 8, 8))  # square, so that the shape cannot tell x from y
MASK = SERIES.data[0] > 250


def save(folder, values, affine=AXIAL):
    nib.save(nib.Nifti1Image(values.T.astype("f4"), affine), folder / "mask.nii.gz")
    return folder / "mask.nii.gz"


def test_every_order_and_direction_of_axes(tmp_path):
    image = nib.Nifti1Image(MASK.T.astype("u1"), AXIAL)
    for axes in itertools.permutations(range(3)):
        for flips in itertools.product((1, -1), repeat=3):
            nib.save(image.as_reoriented(np.c_[axes, flips]), tmp_path / "mask.nii")
            np.testing.assert_array_equal(read_mask(tmp_path / "mask.nii", SERIES), MASK)


def test_labels_drawn_on_one_frame(tmp_path):
    labels = np.zeros(SERIES.data.shape, "u1")
    labels[3] = 7 * MASK
    np.save(tmp_path / "mask.npy", labels)
    tifffile.imwrite(tmp_path / "mask.tif", labels, photometric="minisblack", compression="zlib")
    for path in (save(tmp_path, labels), tmp_path / "mask.npy", tmp_path / "mask.tif"):
        np.testing.assert_array_equal(read_mask(path, SERIES), MASK)


def test_a_2d_mask_with_nan_outside_for_one_slice(tmp_path):
    path = save(tmp_path, np.where(MASK[0], 1, np.nan), AXIAL * [1, 1, 0.2, 1])
    np.testing.assert_array_equal(read_mask(path, random_series((6, 1, 8, 8))), MASK[:1])


def test_without_any_orientation_the_order_of_voxels_counts(tmp_path):
    series = random_series(SERIES.data.shape, oriented=False)
    np.testing.assert_array_equal(read_mask(save(tmp_path, MASK, None), series), MASK)


def test_a_bare_array_is_turned_only_if_its_shape_says_how(tmp_path):
    np.save(tmp_path / "mask.npy", MASK[:, :, :7].T)
    found = read_mask(tmp_path / "mask.npy", random_series((6, 4, 8, 7)))
    np.testing.assert_array_equal(found, MASK[:, :, :7])
    np.save(tmp_path / "mask.npy", MASK.T)
    with pytest.raises(InputError, match="does not tell its axes apart"):
        read_mask(tmp_path / "mask.npy", SERIES)


@pytest.mark.parametrize(
    ("values", "affine", "cause"),
    [
        (MASK, AXIAL @ nib.affines.from_matvec(np.eye(3), [9, 0, 0]), "do not overlap"),
        (MASK, np.eye(4), "no orientation"),
        (MASK, None, "no orientation"),
        (MASK & False, AXIAL, "empty"),
    ],
)
def test_refusals(tmp_path, values, affine, cause):
    with pytest.raises(InputError, match=cause):
        read_mask(save(tmp_path, values, affine), SERIES)


@pytest.mark.parametrize("name", ["a.npy", "a.tif", "a.nii", "a.png"])
def test_missing_and_foreign_files(tmp_path, name):
    for _ in range(2):
        with pytest.raises(InputError, match=name):
            read_mask(tmp_path / name, SERIES)
        (tmp_path / name).write_text("no mask")


def test_a_finer_oblique_grid_is_resampled_with_a_note(tmp_path):
    def ball(shape, affine):
        places = nib.affines.apply_affine(affine, np.indices(shape[::-1]).T)
        return np.linalg.norm(places - [4, 10, 5], axis=-1) < 12

    series = random_series((3, 8, 40, 40))
    fine = nib.affines.from_matvec(0.5 * nib.eulerangles.euler2mat(0.4, 0.2, -0.3))
    fine[:3, 3] = [4, 10, 5] - fine[:3, :3] @ [30, 30, 30]
    notes, expected = [], ball((8, 40, 40), AXIAL)
    found = read_mask(save(tmp_path, ball((60, 60, 60), fine), fine), series, notes)
    assert (found != expected).sum() < 0.04 * expected.sum()
    assert "resampled" in notes[0]
    assert "outside" not in notes[0]


def test_the_part_outside_the_study_is_named(tmp_path):
    notes, shifted = [], AXIAL @ nib.affines.from_matvec(np.eye(3), [4, 0, 0])
    found = read_mask(save(tmp_path, np.ones(MASK.shape), shifted), SERIES, notes)
    assert found.all(axis=(0, 1)).tolist() == [False] * 4 + [True] * 4
    assert "50 % of it lies outside" in notes[0]


def test_probabilities_count_from_a_half(tmp_path):
    notes = []
    found = read_mask(
        save(tmp_path, np.where(MASK, 0.6, 0.4) + SERIES.data[1] / 1e4), SERIES, notes
    )
    np.testing.assert_array_equal(found, MASK)
    assert "probabilities" in notes[0]


def test_an_aif_may_be_a_drawn_region(tmp_path):
    np.testing.assert_array_equal(read_given_aif(save(tmp_path, MASK), SERIES), MASK)
    with pytest.raises(InputError, match=r"AIF region.*is empty"):
        read_given_aif(save(tmp_path, MASK & False), SERIES)

"""What is written as DICOM comes back: voxels, place in the patient and every slice's time."""

import pickle
import tempfile
from dataclasses import replace
from datetime import datetime

import numpy as np
import pydicom
import pytest
from dicom_writer import LAYOUTS, item, write_dicom
from hypothesis import given, settings
from hypothesis import strategies as st
from io_studies import AXIAL, assert_same_series, random_series, warns
from pydicom import uid
from scipy.spatial.transform import Rotation

from napari_perfusion_enkf import read_series
from napari_perfusion_enkf.io.dicom.pixels import PixelFile

SHUTTLE = np.tile([0.0, 0.0, 0.7, 0.7], (6, 1))
UNEVEN = [0, 1.5, 3, 4.5, 7.5, 13.25]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("modality", ["CT", "MR"])
def test_every_layout_round_trips_without_warnings(tmp_path, layout, modality):
    original = random_series(modality=modality, echo_time=0.04 if modality == "MR" else None)
    series = read_series(write_dicom(original, tmp_path, layout))
    assert_same_series(series, original)
    assert (series.modality, series.echo_time) == (modality, original.echo_time)
    assert series.warnings == ()
    assert set(series.dicom_files) == set(tmp_path.iterdir())


@pytest.mark.parametrize("layout", LAYOUTS)
def test_shuttle_with_uneven_intervals_across_midnight(tmp_path, layout):
    original = random_series(times=UNEVEN, slice_offsets=SHUTTLE)
    write_dicom(original, tmp_path, layout, start=datetime(2023, 12, 31, 23, 59, 56, 500_000))
    assert_same_series(read_series(tmp_path), original)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    layout=st.sampled_from(LAYOUTS),
    shape=st.tuples(st.integers(3, 5), st.integers(2, 5), st.integers(2, 7), st.integers(2, 7)),
    seed=st.integers(0, 999),
)
def test_any_orientation_and_timing(layout, shape, seed):
    rng = np.random.default_rng(seed)
    affine = np.eye(4)
    steps = rng.uniform(0.5, 6, 3) * rng.choice([-1, 1], 3)
    affine[:3] = np.c_[Rotation.random(None, rng).as_matrix() * steps, rng.normal(0, 99, 3)]
    offsets = rng.uniform(0, 0.9, shape[:2])
    offsets -= offsets.min(axis=1, keepdims=True)
    times = np.r_[0, np.cumsum(rng.uniform(1, 4, shape[0] - 1))]
    original = random_series(shape, affine=affine, times=times, slice_offsets=offsets)
    with tempfile.TemporaryDirectory() as folder:
        assert_same_series(read_series(write_dicom(original, folder, layout)), original)


@pytest.mark.parametrize("layout", ["classic", "enhanced", "mosaic"])
@pytest.mark.parametrize(
    "syntax",
    [
        uid.ImplicitVRLittleEndian,
        uid.ExplicitVRBigEndian,
        uid.DeflatedExplicitVRLittleEndian,
        uid.RLELossless,
        uid.JPEGLosslessSV1,
        uid.JPEGLSLossless,
        uid.JPEG2000Lossless,
    ],
    ids=lambda syntax: syntax.keyword,
)
def test_transfer_syntaxes(tmp_path, layout, syntax):
    original = random_series((3, 2, 64, 48))
    series = read_series(write_dicom(original, tmp_path, layout, syntax=syntax))
    assert pydicom.dcmread(series.dicom_files[0]).file_meta.TransferSyntaxUID == syntax
    assert_same_series(series, original)


@pytest.mark.parametrize("layout", ["philips", "ge", "grid", "enhanced_per_frame"])
def test_private_tags_and_sequences_in_implicit_encoding(tmp_path, layout):
    original = random_series(modality="MR")
    write_dicom(original, tmp_path, layout, syntax=uid.ImplicitVRLittleEndian)
    assert_same_series(read_series(tmp_path), original)


def test_only_the_requested_planes_are_read_and_each_is_decoded_once(tmp_path, monkeypatch):
    decoded, decode = [], PixelFile._decoded
    monkeypatch.setattr(PixelFile, "_decoded", lambda *a: decoded.append(a) or decode(*a))
    data = read_series(write_dicom(random_series(), tmp_path, syntax=uid.RLELossless)).data
    assert not decoded
    data[:, 1].compute()
    assert len(decoded) == 6
    pickle.loads(pickle.dumps(data))[2].compute()
    assert len(decoded) == 6 + 3


def test_tilt_shears_the_affine_and_keeps_the_voxel_volume(tmp_path):
    tilted = AXIAL.copy()
    tilted[1:3, 1] = -1.1 * np.array([np.cos(0.3), np.sin(0.3)])
    original = random_series(affine=tilted)
    series = read_series(write_dicom(original, tmp_path))
    assert_same_series(series, original)
    assert series.spacing[0] == pytest.approx(5 * np.cos(0.3))


def test_each_image_has_its_own_rescale(tmp_path):
    def rescale(dataset, t, z):
        dataset.RescaleSlope, dataset.RescaleIntercept = (1 + z) / 16, -1024 * (1 + z) + t

    original = random_series()
    expected = original.data * np.arange(1, 5)[:, None, None] + np.arange(6)[:, None, None, None]
    series = read_series(write_dicom(original, tmp_path, edit=rescale))
    assert_same_series(series, replace(original, data=expected))


def test_signed_12_bit_pixels_with_padding(tmp_path):
    def signed(dataset, t, z):
        dataset.update({"PixelRepresentation": 1, "BitsStored": 12, "HighBit": 11})
        dataset.update({"RescaleSlope": 1, "RescaleIntercept": 0})
        dataset.add_new("PixelPaddingValue", "SS", -2000)
        dataset.PixelData = (np.array([-2000, -5, 0, 40], "<i2") & 0xFFF | 0x1000).tobytes()

    series = read_series(write_dicom(random_series((3, 1, 1, 4)), tmp_path, edit=signed))
    assert series.data[1, 0, 0].compute().tolist() == [-1000, -5, 0, 40]


def test_a_frame_overrules_the_shared_groups(tmp_path):
    def share_a_wrong_rescale(dataset, t, z):
        wrong = item(RescaleSlope=7, RescaleIntercept=3)
        dataset.SharedFunctionalGroupsSequence[0].PixelValueTransformationSequence = [wrong]

    original = random_series()
    write_dicom(original, tmp_path, "enhanced", edit=share_a_wrong_rescale)
    assert_same_series(read_series(tmp_path), original)


def test_a_mosaic_without_its_siemens_header_warns_of_mirroring(tmp_path):
    write_dicom(random_series(), tmp_path, "mosaic", edit=lambda d, t, z: d.pop(0x00291010))
    assert warns(read_series(tmp_path), "may be mirrored")


def test_uneven_slices_go_to_the_nearest_plane(tmp_path):
    def thicken(dataset, t, z):
        dataset.ImagePositionPatient[2] = [0, 4, 8, 16.5][z]
        dataset.SliceThickness = [4, 4, 4, 12][z]

    original = random_series(slice_offsets=SHUTTLE)
    series = read_series(write_dicom(original, tmp_path, edit=thicken))
    np.testing.assert_array_equal(series.data, original.data[:, [0, 1, 2, 3, 3]])
    np.testing.assert_allclose(series.slice_offsets, SHUTTLE[:, [0, 1, 2, 3, 3]])
    assert series.spacing[0] == pytest.approx(16.5 / 4)
    assert warns(series, "unevenly spaced")


def test_a_gap_between_slabs_stays_empty(tmp_path):
    original = random_series()
    for path in write_dicom(original, tmp_path).glob("*Z002"):
        path.unlink()
    original.data[:, 2] = np.nan
    series = read_series(tmp_path)
    assert_same_series(series, original)
    assert warns(series, "a slice may be missing")

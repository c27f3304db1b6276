from dataclasses import replace

import numpy as np
import pytest
from dicom_writer import add_private, write_dicom
from io_studies import assert_same_series, random_series, warns

from napari_perfusion_enkf import InputError, read_series
from napari_perfusion_enkf.io.read import list_series

ANONYMOUS = {"AcquisitionTime": "000000", "ContentTime": "000000", "AcquisitionNumber": 1}


def test_content_time_alone(tmp_path):
    def move(dataset, t, z):
        dataset.ContentTime, dataset.AcquisitionTime = dataset.AcquisitionTime, "101500"

    original = random_series()
    series = read_series(write_dicom(original, tmp_path, edit=move))
    assert_same_series(series, original)
    assert warns(series, "ContentTime")


def test_content_time_does_not_overrule_acquisition_time(tmp_path):
    def reconstruct_backwards(dataset, t, z):
        dataset.ContentTime = f"1020{50 - t}.{z}123"

    original = random_series(times=np.arange(6.0))
    series = read_series(write_dicom(original, tmp_path, edit=reconstruct_backwards))
    assert_same_series(series, original)
    assert series.warnings == ()


@pytest.mark.parametrize(
    ("tag", "creator"),
    [(0x0043101E, "GEMS_PARM_01"), (0x00191024, "GEMS_ACQU_01"), (0x0021105E, "GEMS_RELA_01")],
)
def test_private_clocks_count_only_for_their_vendor(tmp_path, tag, creator):
    def stamp(owner):
        return lambda dataset, t, z: add_private(dataset, tag, owner, "DS", 20 + 1.5 * t)

    original = random_series()
    write_dicom(original, tmp_path / "ge", edit=stamp(creator), **ANONYMOUS)
    assert_same_series(read_series(tmp_path / "ge"), original)
    with pytest.raises(InputError, match="no usable times"):
        read_series(write_dicom(original, tmp_path / "other", edit=stamp("ACME"), **ANONYMOUS))


@pytest.mark.parametrize("number", [lambda t, z: 99 - 4 * t - z, lambda t, z: z + 1])
def test_instance_numbers_that_run_backwards_or_restart(tmp_path, number):
    def renumber(dataset, t, z):
        dataset.InstanceNumber = number(t, z)
        del dataset.AcquisitionNumber

    original = random_series()
    assert_same_series(read_series(write_dicom(original, tmp_path, edit=renumber)), original)


@pytest.mark.parametrize("layout", ["classic", "series_per_frame", "series_per_slice"])
def test_anonymised_ct_needs_the_interval_typed(tmp_path, layout):
    original = random_series()
    write_dicom(original, tmp_path, layout, **ANONYMOUS)
    with pytest.raises(InputError, match=r"no usable times.*--interval"):
        read_series(tmp_path)
    (info,) = list_series(tmp_path)
    assert (info.shape, info.interval) == (original.data.shape, None)
    series = read_series(tmp_path, interval=1.5)
    assert_same_series(series, original)
    assert warns(series, "InstanceNumber")
    assert warns(series, "shuttle")


def test_2d_mr_falls_back_to_tr_and_says_so(tmp_path):
    original = random_series(modality="MR")
    series = read_series(write_dicom(original, tmp_path, **ANONYMOUS))
    assert_same_series(series, original)
    assert warns(series, "repetition time")


@pytest.mark.parametrize("protocol", [{"MRAcquisitionType": "3D"}, {"RepetitionTime": 35}])
def test_the_tr_of_one_line_is_no_frame_interval(tmp_path, protocol):
    with pytest.raises(InputError, match="--interval"):
        read_series(write_dicom(random_series(modality="MR"), tmp_path, **ANONYMOUS, **protocol))


def test_stamps_win_over_tr_with_a_warning(tmp_path):
    original = random_series(modality="MR")
    series = read_series(write_dicom(original, tmp_path, RepetitionTime=1000))
    assert_same_series(series, original)
    assert warns(series, "disagree with the repetition time")


def test_clocks_that_disagree_are_reported(tmp_path):
    def trigger(dataset, t, z):
        dataset.TriggerTime = 2250 * t

    assert warns(read_series(write_dicom(random_series(), tmp_path, edit=trigger)), "TriggerTime")


def whole_seconds(dataset, t, z):
    dataset.AcquisitionTime = dataset.AcquisitionTime[:6]


@pytest.mark.parametrize(("modality", "interval"), [("MR", 1.3), ("MR", 0.5), ("CT", 1.5)])
def test_stamps_rounded_to_seconds_give_the_even_interval(tmp_path, modality, interval):
    original = random_series((20, 1, 4, 4), modality=modality, times=interval * np.arange(20))
    write_dicom(original, tmp_path, edit=whole_seconds, AcquisitionNumber=1)
    series = read_series(tmp_path)
    np.testing.assert_allclose(series.times, original.times, atol=0.1)
    np.testing.assert_array_equal(series.data, original.data)
    assert series.warnings


def test_a_protocol_in_whole_seconds_stays_uneven(tmp_path):
    original = random_series((9, 1, 4, 4), times=[0, 1, 2, 3, 4, 6, 8, 10, 12])
    assert_same_series(read_series(write_dicom(original, tmp_path, edit=whole_seconds)), original)


@pytest.mark.parametrize("stamps", [{}, {"AcquisitionTime": "000000"}])
def test_a_lost_frame_leaves_a_gap_in_time(tmp_path, stamps):
    original = random_series(modality="MR")
    for path in write_dicom(original, tmp_path, **stamps).glob("T002*"):
        path.unlink()
    kept = [0, 1, 3, 4, 5]
    series = read_series(tmp_path)
    assert_same_series(series, replace(original, data=original.data[kept], times=1.5 * np.r_[kept]))
    assert warns(series, "1 missing frame")


def test_a_typed_interval_keeps_the_slice_offsets(tmp_path):
    original = random_series(slice_offsets=np.tile([0, 0, 0.7, 0.7], (6, 1)))
    series = read_series(write_dicom(original, tmp_path), interval=2)
    assert_same_series(series, replace(original, times=2 * np.arange(6)))


def test_images_without_any_order_are_refused(tmp_path):
    write_dicom(random_series(), tmp_path, InstanceNumber=1, **ANONYMOUS)
    with pytest.raises(InputError, match="order of its images"):
        read_series(tmp_path, interval=1)

"""The phantom, written as DICOM in each layout, gives the flow that it gives from memory."""

from dataclasses import replace

import numpy as np
import pytest
from dicom_writer import LAYOUTS, write_dicom
from io_studies import assert_same_volume, in_ras

from napari_perfusion_enkf import Settings, analyse, make_phantom, read_series

SETTINGS = Settings(model="paper", ensemble_size=500, substeps=4, motion_correction=False)


@pytest.fixture(scope="module")
def phantom():
    phantom = make_phantom(shape=(2, 48, 48))
    stored = np.rint(16 * np.asarray(phantom.series.data)) / 16  # what DICOM can hold
    return replace(phantom, series=replace(phantom.series, data=stored))


def flow(series, phantom):
    result = analyse(series, SETTINGS, aif=phantom.series.aif, mask=phantom.tissue)
    return np.asarray(result.maps["cbf_mean"])


@pytest.fixture(scope="module")
def expected(phantom):
    return flow(phantom.series, phantom)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_same_flow_with_the_lesion_on_the_left(tmp_path, phantom, expected, layout):
    series = read_series(write_dicom(phantom.series, tmp_path, layout))
    found = flow(series, phantom)
    assert_same_volume(found, series.affine, expected, phantom.series.affine, rtol=1e-3)
    left, right = np.split(in_ras(found, series.affine)[0], 2)
    assert np.nanmean(left) < 0.9 * np.nanmean(right)


def test_shuttle_times_reach_the_filter(tmp_path, phantom):
    """Every 2 s, with the second slice a second after the first."""
    fine = phantom.series
    data = np.stack([fine.data[:-1:2, 0], fine.data[1::2, 1]], axis=1)
    times = fine.times[:-1:2]
    offsets = np.tile([0.0, 1.0], (len(times), 1))
    shuttle = replace(fine, data=data, times=times, slice_offsets=offsets)
    series = read_series(write_dicom(shuttle, tmp_path))

    in_step = np.nanmedian(flow(replace(fine, data=fine.data[:-1:2], times=times), phantom)[1])
    assert np.nanmedian(flow(series, phantom)[1]) == pytest.approx(in_step, rel=0.03)
    assert np.nanmedian(flow(replace(series, slice_offsets=None), phantom)[1]) > 1.15 * in_step

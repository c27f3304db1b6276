from dataclasses import replace

import numpy as np
import pytest
from prepare_studies import aif_error, frames_of, prepared, study, warns

from napari_perfusion_enkf import InputError
from napari_perfusion_enkf.core.curve import Curve
from napari_perfusion_enkf.phantom.anatomy import Label

FINE = (2, 160, 160)


def labels_at(phantom, voxels):
    return set(phantom.labels[tuple(voxels.T)])


@pytest.mark.parametrize(
    ("fraction", "noise", "interval"), [(1, 1.25, 1), (0.5, 5, 1), (0.3, 15, 1), (0.4, 5, 3)]
)
def test_the_artery_is_found_and_the_vein_undoes_its_partial_volume(fraction, noise, interval):
    phantom, series = study(shape=FINE, artery_fraction=fraction, noise=noise, interval=interval)
    result = prepared(series)
    assert labels_at(phantom, result.aif_voxels) == {Label.ARTERY}
    assert labels_at(phantom, result.vein_voxels) == {Label.VEIN}
    assert result.venous_scale == pytest.approx(1 / fraction, rel=0.06)
    assert aif_error(result, phantom) < 0.02 + noise / 150
    assert not result.warnings

    truth = np.isin(phantom.labels, (Label.ARTERY, Label.VEIN))
    assert result.vessels[truth].all()
    assert result.vessels[~truth].mean() < 1e-3


def test_venous_scaling_holds_when_the_scan_ends_before_the_veins_tail():
    _, series = study(artery_fraction=0.5)
    assert prepared(frames_of(series, slice(31))).venous_scale == pytest.approx(2, rel=0.03)


def test_venous_scaling_can_be_switched_off():
    result = prepared(study(artery_fraction=0.5)[1], venous_scaling=False)
    assert (result.venous_scale, len(result.vein_voxels)) == (1, 0)
    assert result.aif.values.max() == pytest.approx(485 / 2, rel=0.02)


def test_without_a_vein_the_aif_is_left_alone_and_the_user_told():
    phantom, series = study()
    series.data[:, phantom.labels == Label.VEIN] = 40
    result = prepared(series)
    assert result.venous_scale == 1
    assert warns(result, "No vein")


def test_the_artery_is_found_outside_the_users_mask():
    phantom, series = study(artery_fraction=0.5)
    result = prepared(series, mask=phantom.labels == Label.WHITE_SEVERE)
    assert aif_error(result, phantom) < 0.02


def test_spikes_steps_and_a_scalp_artery_are_not_taken():
    phantom, series = study(artery_fraction=0.4)
    series.data[12, 0, 30:33, 30:33] += 900
    series.data[11:, 0, 40:43, 30:33] += 600
    series.data[:-1, phantom.labels == Label.SCALP] += phantom.series.aif.values[1:, None]
    result = prepared(series)
    assert labels_at(phantom, result.aif_voxels) == {Label.ARTERY}
    assert aif_error(result, phantom) < 0.02


def test_each_slice_is_read_at_its_own_times():
    phantom, dense = study(interval=0.5, artery_fraction=0.5)
    shuttle = np.stack([dense.data[0:90:6, 0], dense.data[3:93:6, 1]], axis=1)
    times = dense.times[0:90:6]
    series = replace(dense, data=shuttle, times=times, slice_offsets=np.tile([0, 1.5], (15, 1)))
    picked = phantom.labels == Label.ARTERY
    for aif in (None, picked, picked & (np.arange(2) == 1)[:, None, None]):
        assert aif_error(prepared(series, aif=aif), phantom) < 0.03


def test_picked_voxels_are_used_and_doubted_if_they_are_no_artery():
    phantom, series = study()
    artery = np.zeros_like(phantom.tissue)
    artery[tuple(np.argwhere(phantom.labels == Label.ARTERY)[0])] = True
    result = prepared(series, aif=artery)
    assert np.array_equal(result.aif_voxels, np.argwhere(artery))
    assert not result.warnings
    assert warns(prepared(series, aif=phantom.labels == Label.VEIN), "may come from a vein")
    assert warns(prepared(series, aif=phantom.labels == Label.SKULL), "no bolus above its noise")
    grey = phantom.labels == Label.GREY
    assert warns(prepared(series, aif=grey), "weaker than the vein")
    assert warns(prepared(series, aif=grey, venous_scaling=False), "not from an artery")


def test_a_study_without_an_artery_is_doubted():
    phantom, series = study()
    series.data[:, phantom.labels == Label.ARTERY] = 40
    assert warns(prepared(series), "AIF")


def test_a_clipped_mr_artery_is_avoided_or_flagged():
    phantom, series = study(modality="MR", noise=3, shape=FINE)
    assert warns(prepared(series), "falls into the noise")
    rim = (phantom.labels == Label.ARTERY) & (np.arange(160) < 60)
    series.data[:, rim] = study(modality="MR", noise=3, shape=FINE, artery_fraction=0.4)[1].data[
        :, rim
    ]
    result = prepared(series)
    assert rim[tuple(result.aif_voxels.T)].all()
    assert not result.warnings


def test_a_supplied_aif_wins_over_the_studys_own_and_is_not_scaled():
    phantom, _ = study(artery_fraction=0.5)
    own = phantom.series.aif
    assert prepared(phantom.series).aif is own
    assert np.array_equal(
        prepared(phantom.series, aif=0.9 * own.values).aif.values, 0.9 * own.values
    )
    table = Curve(own.times[::2], 0.8 * own.values[::2])
    result = prepared(phantom.series, aif=table)
    assert result.aif is table
    assert (result.venous_scale, len(result.aif_voxels), result.warnings) == (1, 0, ())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t, v: (t, v / 100), "another unit"),
        (lambda t, v: (t, v * 25), "another unit"),
        (lambda t, v: (t + 8, v), "after the tissue"),
        (lambda t, v: (t[:35], v[:35]), "last value is taken to hold"),
        (lambda t, v: (t[13:], v[13:]), "misses the start"),
    ],
)
def test_a_supplied_aif_that_does_not_fit_is_flagged(change, words):
    phantom, series = study()
    true = phantom.series.aif
    assert warns(prepared(series, aif=Curve(*change(true.times, true.values))), words)


def test_a_baseline_left_in_a_supplied_aif_is_removed():
    phantom, series = study()
    true = phantom.series.aif
    result = prepared(series, aif=Curve(true.times, true.values + 40))
    assert warns(result, "baseline of 40")
    assert aif_error(result, phantom) < 1e-6


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t, v: (t * 1000, v), "must be seconds"),
        (lambda t, v: (t + 36_000, v), "must be seconds"),
        (lambda t, v: (t, 0 * v), "does not rise"),
        (lambda t, v: (t, 900 * np.exp(-v / 300)), "not the signal"),
    ],
)
def test_a_supplied_aif_that_cannot_be_one_is_refused(change, words):
    phantom, series = study()
    true = phantom.series.aif
    with pytest.raises(InputError, match=words):
        prepared(series, aif=Curve(*change(true.times, true.values)))

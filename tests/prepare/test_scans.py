"""Whole scans with partial volume, small vessels and a scanner's noise."""

from dataclasses import replace

import numpy as np
import pytest
from aif_accuracy import against_truth
from prepare_studies import prepared, scan, study, warns

from napari_perfusion_enkf import InputError
from napari_perfusion_enkf.phantom.anatomy import Label
from napari_perfusion_enkf.phantom.scanner import ECHO_TIME


@pytest.mark.parametrize("modality", ["CT", "MR"])
@pytest.mark.parametrize(("motion", "seed"), [(0, 0), (0, 1), (2, 0), (2, 1)])
def test_the_aif_is_within_its_stated_error_and_the_tissue_is_kept(modality, motion, seed):
    phantom, series = scan(modality=modality, motion=motion, seed=seed)
    result = prepared(series, motion_correction=True)
    area, delay, widening = against_truth(result.aif, phantom.aif)
    error = result.aif_error
    assert abs(delay) < 2.5 * error.timing < 1.3
    assert abs(widening) < 2.5 * error.width < 0.4
    if modality == "CT":
        assert abs(area - 1) < 2.5 * error.scale < 0.2
    assert [warning[:14] for warning in result.warnings] == ["The head moved"] * (motion > 0)
    assert (result.mask & ~result.fluid & ~result.vessels)[phantom.pure].mean() > 0.95


@pytest.mark.parametrize("modality", ["CT", "MR"])
def test_a_little_more_noise_hardly_changes_the_aif(modality):
    _, series = scan(modality=modality)
    aif = prepared(series).aif.values
    for seed in range(3):
        noise = np.random.default_rng(seed).normal(0, 1, series.data.shape).astype("f4")
        again = prepared(
            replace(series, data=np.where(series.data > 5, series.data + noise, series.data))
        ).aif.values
        assert np.abs(again - aif).max() < 0.02 * aif.max()


def test_an_mr_artery_whose_voxels_saturate_is_straightened():
    phantom, series = study(modality="MR", artery_fraction=0.5, noise=0.5)
    rates = np.linspace(0.05, 1, 20)[:, None] * phantom.aif.values  # of the parts of one voxel
    signal = 900 * np.exp(-ECHO_TIME * rates).mean(0)
    series.data[:, phantom.labels == Label.ARTERY] = signal[:, None]
    flattened = replace(phantom.aif, values=-np.log(signal / 900))
    raw, straightened = (
        against_truth(c, phantom.aif)[2] for c in (flattened, prepared(series).aif)
    )
    assert abs(straightened) < raw / 3


def test_the_tissue_in_an_arterys_voxels_is_taken_out():
    phantom, series = study(noise=0.5, shape=(2, 160, 160))
    grey = series.data[:, phantom.labels == Label.GREY].mean(1)[:, None, None]
    blood = 40 + phantom.aif.values[:, None, None]
    series.data[:, phantom.labels == Label.ARTERY] = 40
    share = 0.15 * np.exp(-((np.indices((15, 15)) - 7) ** 2).sum(0) / 2)
    series.data[:, 0, 50:65, 50:65] = share * blood + (1 - share) * grey
    mixed = replace(phantom.aif, values=series.data[:, 0, 57, 57] - series.data[0, 0, 57, 57])
    raw, found = (against_truth(c, phantom.aif)[1] for c in (mixed, prepared(series).aif))
    assert abs(found) < raw / 3


def test_motion_is_reported_when_its_correction_is_off():
    result = prepared(scan(modality="CT", motion=2, seed=0)[1])
    assert warns(result, "motion correction is off")
    assert result.motion is None


@pytest.mark.parametrize("modality", ["CT", "MR"])
def test_fluid_and_air_in_a_drawn_mask_are_marked_but_dead_tissue_is_not(modality):
    phantom, series = study(modality=modality, noise=3, shape=(2, 160, 160))
    dead = np.isin(phantom.labels, (Label.GREY_SEVERE, Label.WHITE_SEVERE))
    series.data[:, dead] = np.tile(series.data[:5, dead], (10, 1))
    fluid = prepared(series, mask=np.ones_like(dead)).fluid
    assert fluid[np.isin(phantom.labels, (Label.CSF, Label.AIR))].mean() > 0.95
    assert fluid[phantom.labels == Label.CSF].mean() > 0.85
    assert fluid[dead].mean() < 0.03
    assert fluid[phantom.tissue].mean() < 0.02
    assert prepared(series).mask[phantom.labels == Label.CSF].mean() < 0.15


def test_white_matter_as_dark_as_fluid_stays_in_the_mask():
    phantom, series = study(noise=5, shape=(2, 160, 160))
    white = phantom.labels == Label.WHITE
    series.data[:, white] -= 16
    result = prepared(series)
    assert (result.mask & ~result.fluid)[white].mean() > 0.93


def test_the_bolus_is_judged_in_the_users_mask():
    phantom, series = study()
    dead = phantom.labels == Label.WHITE_SEVERE
    series.data[:, dead] = np.random.default_rng(0).normal(29, 1.25, (50, dead.sum()))
    result = prepared(series, mask=dead)
    assert not result.has_bolus
    assert warns(result, "No bolus was found in the mask")
    assert result.aif.values.max() == pytest.approx(485, rel=0.02)
    assert prepared(series, mask=phantom.tissue).has_bolus


@pytest.mark.parametrize("offset", [1000, 1024])
def test_an_offset_in_ct_values_is_removed_and_named(offset):
    _, series = scan(modality="CT")
    plain, raised = prepared(series), prepared(replace(series, data=series.data + offset))
    assert warns(raised, f"offset of {offset}")
    assert np.mean(raised.mask != plain.mask) < 1e-4
    np.testing.assert_allclose(raised.anatomy, plain.anatomy, atol=0.01)


def test_subtracted_frames_called_ct_are_told_to_be_concentration():
    _, series = study()
    with pytest.raises(InputError, match="choose the modality concentration"):
        prepared(replace(series, data=series.data - series.data[:5].mean(0)))


@pytest.mark.parametrize("value", [1e20, -np.inf])
def test_one_huge_value_in_a_moving_head_costs_one_voxel(value):
    phantom, series = scan(modality="CT", motion=2, seed=0)
    sound = prepared(series, motion_correction=True)
    series.data[20, *np.argwhere(phantom.pure[2:] & sound.mask[2:])[500] + (2, 0, 0)] = value
    result = prepared(series, motion_correction=True)
    assert warns(result, "left out: 1.")
    assert result.aif.values == pytest.approx(sound.aif.values, abs=3)

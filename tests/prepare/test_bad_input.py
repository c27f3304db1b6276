from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from prepare_studies import SMALL, frames_of, prepared, study

from napari_perfusion_enkf import InputError, Series


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"modality": None}, {}, "Choose the modality"),
        ({"modality": "MR", "echo_time": 30}, {}, "must be in seconds"),
        ({"affine": np.diag([1, 1, 0, 1])}, {}, "no volume"),
        ({"baseline": np.zeros((3, 3))}, {}, "baseline has shape"),
        ({}, {"baseline_frames": 50}, "only 50 frames"),
        ({}, {"mask": np.zeros(SMALL)}, "mask is empty"),
        ({}, {"mask": np.full(SMALL, np.nan)}, "mask is empty"),
        ({}, {"mask": np.ones((5, 5))}, "mask must be an array of shape"),
        ({}, {"aif": np.zeros(SMALL, bool)}, "AIF region is empty"),
        ({}, {"aif": np.ones(7)}, "there are 50 times"),
    ],
)
def test_the_cause_is_named(change, options, words):
    with pytest.raises(InputError, match=words):
        prepared(replace(study()[1], **change), **options)


def test_too_few_frames():
    with pytest.raises(InputError, match="3 frames"):
        prepared(frames_of(study()[1], slice(3)))


def test_a_mask_or_artery_without_a_usable_voxel():
    _, series = study()
    corner = np.zeros(SMALL, bool)
    corner[:, :3, :3] = True
    series.data[9, corner] = np.nan
    with pytest.raises(InputError, match="No voxel of the mask"):
        prepared(series, mask=corner)
    with pytest.raises(InputError, match="No voxel for the AIF"):
        prepared(series, aif=corner)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    shape=st.tuples(st.integers(5, 12), st.integers(1, 5), *[st.sampled_from([1, 2, 9, 30])] * 2),
    modality=st.sampled_from(["CT", "MR", "concentration"]),
    level=st.sampled_from([-1000, 0, 40, 1e6]),
    noise=st.sampled_from([0, 1, 100]),
    bolus=st.sampled_from([0, 20, -20]),
    holes=st.sampled_from([0, 0.02, 1]),
    spacing=st.sampled_from([1e-3, 1, 40]),
    masked=st.booleans(),
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_array_is_prepared_or_refused(
    shape, modality, level, noise, bolus, holes, spacing, masked
):
    rng = np.random.default_rng(0)
    data = rng.normal(level, noise, shape)
    data[3:5] += bolus * rng.random(shape[1:])
    data[rng.random(shape) < holes] = np.nan
    series = Series(data, np.arange(shape[0]), np.diag([spacing] * 3 + [1]), modality)
    mask = np.ones(shape[1:]) if masked else None
    with suppress(InputError):
        result = prepared(series, mask=mask, motion_correction=True, leakage_correction=True)
        assert result.mask.any()
        assert np.isfinite(result.concentration.compute()[:, result.mask]).all()
        assert result.aif.values.max() > 0

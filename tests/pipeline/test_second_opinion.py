from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import circulant
from scipy.signal import fftconvolve
from small_studies import QUICK, quick_result

from napari_perfusion_enkf import Series, analyse

ASKED = replace(QUICK, second_opinion=True)
CLOCK = np.arange(0, 70.01, 0.25)
AIF = 400 * (np.clip(CLOCK - 6, 0, None) / 6) ** 4 * np.exp(4 - 4 * (CLOCK - 6) / 6)


def tissue_curve(flow, transit, delay):
    kernel = flow / 6000 * np.exp(-(CLOCK - delay) / transit) * (delay <= CLOCK)
    return 0.25 * fftconvolve(AIF, kernel)[: len(CLOCK)]


def study_of(curves):
    """From (t, y, x) curves on CLOCK."""
    return Series(curves[::4, None].astype("f4"), CLOCK[::4], np.eye(4), "concentration")


def test_maps_equal_a_literal_block_circulant_svd():
    curves = np.array([tissue_curve(60, 4, 0), tissue_curve(20, 8, 5)]).T
    series = study_of(np.tile(curves.repeat(30, 1)[:, None], (1, 8, 1)))
    maps = analyse(series, ASKED, aif=AIF[::4], mask=np.ones((8, 60), bool)).maps
    inverse = np.linalg.pinv(0.25 * circulant(np.r_[AIF, 0 * AIF]), 0.1)
    kernels = inverse @ np.r_[curves, 0 * curves]
    flow, volume = 6000 * kernels.max(0), 100 * curves.sum(0) / AIF.sum()
    found = {name: values[0, 4, [0, -1]] for name, values in maps.items()}
    assert found["svd_cbf"] == pytest.approx(flow, rel=0.02)
    assert found["svd_cbv"] == pytest.approx(volume, rel=0.01)
    assert found["svd_mtt"] == pytest.approx(60 * volume / flow, rel=0.02)
    assert found["svd_tmax"] == pytest.approx(0.25 * kernels.argmax(0), abs=0.15)


def test_smoothing_tames_the_noise_and_takes_nothing_from_outside_the_mask():
    noise = np.random.default_rng(0).normal(0, 10, (len(CLOCK), 40, 40))
    curves, mask = tissue_curve(60, 4, 0)[:, None, None] + noise, np.tri(40, dtype=bool)
    curves[:, ~mask] *= 3
    maps = analyse(study_of(curves), ASKED, aif=AIF[::4], mask=mask).maps
    assert np.array_equal(np.isfinite(maps["svd_cbv"][0]), mask)
    assert np.nanmean(maps["svd_cbv"][0].diagonal()) == pytest.approx(4, rel=0.15)
    assert np.nanstd(maps["svd_cbv"]) < 0.6  # a single curve's is 2


def test_it_comes_only_on_request_and_in_our_units():
    assert "svd_cbf" not in quick_result().maps
    earlier = quick_result()
    results = [
        analyse(earlier.series, settings, mask=earlier.mask, earlier=earlier)
        for settings in (ASKED, replace(ASKED, density=1.25))
    ]
    plain, per_mass = (result.maps["svd_cbf"] for result in results)
    np.testing.assert_allclose(plain, 1.25 * per_mass, rtol=1e-5)
    assert results[1].describe("svd_cbf").unit == "ml/100 g/min"

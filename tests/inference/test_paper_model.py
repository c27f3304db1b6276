from dataclasses import replace

import numpy as np
import pytest
from reference_filters import covariance, exact_kalman, forward_rows, literal_enkf
from scipy.stats import gaussian_kde
from simulations import population

from napari_perfusion_enkf import Settings, infer
from napari_perfusion_enkf.inference.paper.enkf import standard_draws

EVEN = np.arange(40.0)
UNEVEN = np.r_[np.arange(0, 24, 1.0), 25.3, 27.9, 31.0, 34.4, 39.0]
PAPER = Settings(model="paper", substeps=4, noise_variance=1.0)


def run(study, settings=PAPER, **options):
    return infer(study.curves, study.times, study.aif, settings=settings, **options)


def literal_ensemble(posterior, study, voxel, settings):
    model = posterior._model
    normal = (
        standard_draws(settings.seed, i, settings.ensemble_size, model.factor.shape[1]).astype(
            float
        )
        for i in range(len(study.times))
    )
    return literal_enkf(
        study.curves[:, voxel].astype(np.float32),
        study.times,
        forward_rows(study.times, study.aif, model.lags),
        ((drawn[:, :-1] @ model.factor.T, drawn[:, -1]) for drawn in normal),
        settings.sigma_0,
        settings.noise_variance,
    )


@pytest.mark.parametrize("times", [EVEN, UNEVEN], ids=["even", "uneven"])
def test_equals_the_literal_filter_fed_the_same_draws(times):
    study = population(3, times=times, delayed=False)
    settings = replace(PAPER, ensemble_size=150, seed=7)
    posterior = run(study, settings)
    for voxel in range(3):
        literal = literal_ensemble(posterior, study, voxel, settings)
        ours = posterior.voxel(voxel, members=150).kernels
        assert np.abs(ours - literal).max() < 1e-10 * np.abs(literal).max()
        flows = 6000 * literal[:, 0]
        assert posterior.cbf.mean[voxel] == pytest.approx(flows.mean(), abs=1e-3)
        assert posterior.cbf.std[voxel] == pytest.approx(flows.std(ddof=1), rel=1e-5)
        estimate = gaussian_kde(flows, "silverman").integrate_box_1d(20, 40)
        assert posterior.cbf.probability(20, 40)[voxel] == pytest.approx(estimate, abs=2e-3)


def test_nonlinear_quantities_match_the_literal_members():
    study = population(2, times=EVEN)
    settings = replace(PAPER, ensemble_size=200, flow_definition="max")
    posterior = run(study, settings)
    lags = posterior._model.lags
    seen = lags <= EVEN[-1] - EVEN[study.aif.argmax()]
    kernels = literal_ensemble(posterior, study, 1, settings)[:, seen]
    flow, volume = 6000 * kernels.max(1), 100 * lags[1] * kernels.sum(1)
    expected = {
        "cbf": flow,
        "cbv": volume,
        "mtt": np.clip(60 * volume / flow, 0, None),
        "tmax": lags[kernels.argmax(1)],
    }
    for name, members in expected.items():
        assert posterior[name].mean[1] == pytest.approx(members.mean(), rel=1e-3)
        assert posterior[name].std[1] == pytest.approx(members.std(ddof=1), rel=1e-3)
    median = np.median(flow)
    assert posterior.cbf.probability(median, np.inf)[1] == pytest.approx(0.5, abs=0.02)


def test_the_factor_reproduces_the_covariance():
    model = run(population(1), Settings(model="paper", ensemble_size=2))._model
    assert len(model.lags) == 785
    assert model.factor.shape[1] < 80
    np.testing.assert_allclose(
        model.factor @ model.factor.T, covariance(model.lags, 1e-9, 2), atol=1e-20
    )


@pytest.mark.parametrize("times", [EVEN, UNEVEN], ids=["even", "uneven"])
def test_converges_to_the_exact_kalman_filter(times):
    study = population(1, times=times, delayed=False)
    lags = np.arange(0, 39.1, 0.25)
    forward, sigma = forward_rows(times, study.aif, lags), covariance(lags, 1e-9, 2)
    mean, spread, chi_square = exact_kalman(study.curves[:, 0], times, forward, sigma, 100, 1.0)
    std = np.sqrt(np.diag(spread))
    errors = []
    for members in (200, 50_000):
        voxel = run(study, replace(PAPER, ensemble_size=members)).voxel(0, members)
        errors.append(np.abs((voxel.kernels.mean(0) - mean) / std).mean())
    assert errors[1] < min(0.04, errors[0] / 5)
    np.testing.assert_allclose(voxel.kernels.var(0), std**2, rtol=0.04)
    assert voxel.misfit == pytest.approx(chi_square, rel=0.02)


def test_the_baselines_error_widens_the_interval_by_what_it_does_to_the_estimate():
    study = population(1)
    shifted = replace(study, curves=study.curves + 1)
    per_unit = (run(shifted).cbv.mean - run(study).cbv.mean)[0]
    extra = run(study, baseline_frames=1).cbv.std[0] ** 2 - run(study).cbv.std[0] ** 2
    assert extra == pytest.approx(per_unit**2, rel=0.15)


def test_noisier_voxels_get_wider_intervals():
    study = population(2000, noise=0)
    noise = np.repeat([0.5, 4.0], 1000)
    noisy = study.curves + noise * np.random.default_rng(1).normal(size=study.curves.shape)
    std = run(replace(study, curves=noisy), Settings(model="paper", ensemble_size=500)).cbf.std
    assert np.percentile(std[:1000], 99) < np.percentile(std[1000:], 1)


def test_the_seed_changes_the_draws():
    study = population(5)
    assert not np.array_equal(run(study).cbf.mean, run(study, replace(PAPER, seed=1)).cbf.mean)

"""The spatial prior on small heads whose anatomy, noise and flow are known."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.linalg import circulant
from scipy.ndimage import gaussian_filter
from simulations import bolus, lesion_image, population, tissue_curves

from napari_perfusion_enkf import Settings, infer
from napari_perfusion_enkf.core.curve import AifError, Curve
from napari_perfusion_enkf.inference.posterior import Posterior
from napari_perfusion_enkf.inference.scan import Part, Scan

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TIMES = 1.5 * np.arange(36)
AIF = Curve(TIMES, bolus(TIMES))
SHAPE = (4, 72, 72)
# Grey and white matter, then both in a lesion.
KINDS = {
    "cbf": np.array([55.0, 25, 22, 10]),
    "mtt": np.array([4.0, 4.8, 9, 10.5]),
    "delay": np.array([0.6, 1.0, 5, 5.4]),
}


@dataclass(frozen=True)
class Head:
    """Raw `images` (t, z, y, x) in HU, and the truth (z, y, x)."""

    images: np.ndarray
    flow: np.ndarray
    grey: np.ndarray
    lesion: np.ndarray


def head(noise=10.0, contrast=9.0, dispersion=0.0, seed=0):
    """Folds of grey and white matter a few pixels wide, with a lesion 24 mm across."""
    rng = np.random.default_rng(seed)
    folds = gaussian_filter(rng.normal(size=SHAPE), (0, 2, 2))
    grey = gaussian_filter(1.0 * (folds > 0), (0, 0.6, 0.6))
    lesion = np.broadcast_to(np.hypot(*(np.indices(SHAPE[1:]) - 24)) < 12, SHAPE)
    shares = np.array([grey * ~lesion, (1 - grey) * ~lesion, grey * lesion, (1 - grey) * lesion])
    curves = tissue_curves(KINDS, TIMES, ["lognormal"], dispersion=0.3)
    curves[:, 2:] = tissue_curves(KINDS, TIMES, ["lognormal"], dispersion=dispersion + 0.3)[:, 2:]
    grain = gaussian_filter(rng.normal(size=(len(TIMES), *SHAPE)), (0, 0, 0.4, 0.4))
    images = 30 + contrast * grey + np.tensordot(curves, shares, 1) + noise * grain / grain.std()
    return Head(images, np.tensordot(KINDS["cbf"], shares, 1), grey, lesion)


def posterior_of(images, aif=AIF, anatomy=None, thickness=5.0, **options):
    baseline = images[:4].mean(0)
    shown = baseline if anatomy is None else anatomy - (images - baseline).mean(0)
    mask = np.ones(SHAPE[1:], bool)
    scan = Scan(
        lambda z: Part(images[:, z] - baseline[z], mask, shown[z]),
        SHAPE,
        np.tile(TIMES, (SHAPE[0], 1)),
        aif,
        baseline_frames=4,
        spacing=(thickness, 1.0, 1.0),
        **options,
    )
    return Posterior.learned(scan, Settings())


def pattern_error(posterior, study):
    flow = posterior.cbf.mean
    return np.std(flow * study.flow.mean() / flow.mean() - study.flow) / study.flow.mean()


def holds(quantity, truth):
    return (quantity.quantile(0.05) <= truth) & (truth <= quantity.quantile(0.95))


@pytest.fixture(scope="module")
def study():
    return head()


@pytest.fixture(scope="module")
def posterior(study):
    return posterior_of(study.images)


def test_the_anatomy_shows_the_folds_and_the_curves_show_the_lesion(study, posterior):
    flow = posterior.cbf.mean
    assert np.corrcoef(flow[~study.lesion], study.grey[~study.lesion])[0, 1] > 0.85
    assert flow[study.lesion].mean() / flow[~study.lesion].mean() == pytest.approx(0.4, abs=0.07)
    assert holds(posterior.cbf, study.flow)[~study.lesion].mean() > 0.8
    assert holds(posterior.cbf, study.flow)[study.lesion].mean() > 0.75
    assert np.median(posterior.misfit) == pytest.approx(1, abs=0.1)


def test_an_anatomy_that_predicts_nothing_gets_no_weight(study, posterior):
    misled = posterior_of(study.images, anatomy=30 + 9 * head(seed=1).grey)
    assert abs(np.corrcoef(misled.cbf.mean.ravel(), head(seed=1).grey.ravel())[0, 1]) < 0.1
    assert pattern_error(posterior, study) < 0.8 * pattern_error(misled, study)
    assert holds(misled.cbf, study.flow).mean() > 0.8


def test_slices_inform_each_other_as_far_as_they_are_near(study):
    near, far = (posterior_of(study.images, thickness=mm).tmax_svd for mm in (2.0, 100.0))
    middle = np.s_[:, 20:28, 20:28]
    assert near.std[middle].mean() < 0.9 * far.std[middle].mean()


def test_a_small_change_in_the_aif_moves_flow_little(study, posterior):
    measured = AifError(noise=2.0, scale=0.03, timing=0.1, width=0.01)
    rng, means = np.random.default_rng(0), []
    for _ in range(4):
        aif = Curve(TIMES, AIF.values + rng.normal(0, 2, len(TIMES)))
        found = posterior_of(study.images, aif, aif_error=measured)
        means.append(found.cbf.mean.mean())
    assert max(means) < 1.1 * min(means)
    assert abs(np.log(means[-1] / study.flow.mean())) < 2 * found.shared_error


def test_the_aifs_own_error_is_part_of_every_interval(study):
    sure, unsure = (
        posterior_of(study.images, aif_error=AifError(1.0, scale, timing))
        for scale, timing in ((0.0, 0.0), (0.3, 1.0))
    )
    assert (unsure.cbv.std / unsure.cbv.mean).min() > 0.3 > np.median(sure.cbv.std / sure.cbv.mean)
    assert unsure.tmax_svd.std.min() > 1 > np.median(sure.tmax_svd.std)
    relative = posterior_of(study.images, aif_error=AifError(1.0, relative=True))
    assert relative.shared_error == 0 < sure.shared_error


def test_a_frame_of_weight_zero_has_no_say(study):
    weights = np.tile(1.0 * (np.arange(len(TIMES)) != 11), (SHAPE[0], 1))
    spoiled = study.images.copy()
    spoiled[11] += 50
    first, second = (posterior_of(each, weights=weights) for each in (study.images, spoiled))
    np.testing.assert_allclose(second.cbf.mean, first.cbf.mean, rtol=0.03)


def test_what_follows_the_heads_motion_is_not_taken_for_contrast(study, posterior):
    jerk = 1.0 * (TIMES > 14)
    edges = 40 * np.gradient(study.grey, axis=2) + 2
    moved = study.images + jerk[:, None, None, None] * edges
    anatomy = study.images.mean(0)
    plain = posterior_of(moved, anatomy=anatomy)
    freed = posterior_of(moved, anatomy=anatomy, confounds=jerk[None])
    assert pattern_error(freed, study) < 0.7 * pattern_error(plain, study)
    assert pattern_error(freed, study) < 1.3 * pattern_error(posterior, study)


@pytest.mark.parametrize("dispersion", [0.0, 2.0])
def test_a_lesions_flow_is_right_whether_or_not_its_bolus_is_dispersed(dispersion):
    study = head(noise=2, dispersion=dispersion)
    ratio = posterior_of(study.images).cbf.mean / study.flow
    middle = gaussian_filter(1.0 * study.lesion, (0, 2, 2)) > 0.95
    assert ratio[middle].mean() / ratio[~study.lesion].mean() == pytest.approx(1, abs=0.1)


def test_tissue_without_a_bolus_gets_low_flow_in_a_short_scan_that_drifts():
    study = lesion_image(noise=4)
    dead = study.truth["delay"] > 3
    drift = (
        np.random.default_rng(0).normal(0, 4, study.curves.shape) + study.times[:, None, None] / 30
    )
    curves = np.where(dead, drift, study.curves)[:30]
    cbf = infer(curves, study.times[:30], study.aif[:30], baseline_frames=5).cbf
    assert cbf.mean[gaussian_filter(1.0 * dead, 2) > 0.95].max() < 10


@pytest.mark.parametrize("value", [1e4, 1e20])
def test_one_huge_value_spoils_no_neighbour(value):
    study = lesion_image(size=40, noise=2)
    spoiled = study.curves.copy()
    spoiled[20, 8, 8] = value
    clean, found = (infer(c, study.times, study.aif).cbf.mean for c in (study.curves, spoiled))
    found[8, 8] = clean[8, 8]
    np.testing.assert_allclose(found[4:13, 4:13], clean[4:13, 4:13], rtol=0.15)
    assert np.median(np.abs(found / clean - 1)) < 0.03


def literal_tmax(curves, times):
    clock = np.arange(0, times[-1] + 1e-6, 0.25)
    inverse = np.linalg.pinv(circulant(np.r_[bolus(clock), 0 * clock]), 0.1)[:, : len(clock)]
    return 0.25 * (inverse @ CubicSpline(times, curves)(clock))[: len(clock)].argmax(0)


@pytest.mark.parametrize("model", ["adaptive", "paper"])
def test_the_conventional_tmax_is_that_of_svd_on_the_clean_curve(model):
    times = np.arange(61.0)
    study = population(600, noise=0.3, times=times, dispersion=1.0)
    truth = literal_tmax(population(600, noise=0, times=times, dispersion=1.0).curves, times)
    tmax = infer(study.curves, times, study.aif, settings=Settings(model=model)).tmax_svd
    assert np.median(np.abs(tmax.mean - truth)) < 0.25
    half_a_step = 0.125
    inside = (tmax.quantile(0.05) - half_a_step <= truth) & (
        truth <= tmax.quantile(0.95) + half_a_step
    )
    assert inside.mean() > 0.85


def test_tmax_is_the_delay_plus_the_lag_of_the_kernels_peak():
    study = population(2000, noise=0.3, dispersion=2.0, seed=2)
    transit, spread = study.truth["mtt"], 2.0
    peak = np.log(transit / spread) * transit * spread / (transit - spread)
    truth = study.truth["delay"] + peak
    tmax = infer(study.curves, study.times, study.aif).tmax
    assert abs(np.median(tmax.mean - truth)) < 0.4
    assert holds(tmax, truth).mean() > 0.7


def test_baseline_frames_in_the_settings_are_subtracted_and_counted():
    study = population(300, seed=2)
    removed = replace(study, curves=study.curves - study.curves[:4].mean(0))
    expected = infer(removed.curves, study.times, study.aif, baseline_frames=4).cbf
    found = infer(study.curves + 35, study.times, study.aif, settings=Settings(baseline_frames=4))
    np.testing.assert_allclose(found.cbf.mean, expected.mean, rtol=0.01)
    np.testing.assert_allclose(found.cbf.std, expected.std, rtol=0.03)

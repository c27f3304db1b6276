"""One contract for both models."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from simulations import lesion_image, population

from napari_perfusion_enkf import InputError, OnlineFilter, Settings, infer
from napari_perfusion_enkf.inference.posterior import Posterior
from napari_perfusion_enkf.inference.scan import Scan

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module", params=["adaptive", "paper"])
def settings(request):
    return Settings(model=request.param, ensemble_size=400)


@pytest.fixture(scope="module")
def study():
    image = lesion_image(size=32)
    return replace(image, curves=np.stack([image.curves, image.curves[:, ::-1]], axis=1))


@pytest.fixture(scope="module")
def mask():
    mask = np.ones((2, 32, 32), bool)
    mask[:, :2] = False
    return mask


@pytest.fixture(scope="module")
def posterior(study, mask, settings):
    return infer(study.curves, study.times, study.aif, mask, settings)


def test_maps_have_the_spatial_shape_and_are_nan_outside_the_mask(posterior, mask):
    for name in posterior.quantities:
        quantity = posterior[name]
        for values in (
            quantity.mean,
            quantity.std,
            quantity.quantile(0.3),
            quantity.probability(1, 4),
        ):
            assert values.dtype == np.float32
            np.testing.assert_array_equal(np.isfinite(values), mask)


def test_probabilities_add_up_and_agree_with_quantiles(posterior, mask):
    cbf = posterior.cbf
    total = cbf.probability(-np.inf, 10) + cbf.probability(10, 40) + cbf.probability(40, np.inf)
    np.testing.assert_allclose(total[mask], 1, atol=1e-5)
    voxel = (1, 9, 20)
    assert cbf.probability(high=float(cbf.quantile(0.8)[voxel]))[voxel] == pytest.approx(
        0.8, abs=2e-3
    )


def test_a_voxels_members_follow_its_maps(posterior, study):
    index = (1, 12, 7)
    voxel = posterior.voxel(index, members=400)
    np.testing.assert_allclose(voxel.measured, study.curves[(slice(None), *index)], rtol=1e-6)
    for name in posterior.quantities:
        mean, std = posterior[name].mean[index], posterior[name].std[index]
        assert voxel[name].mean == pytest.approx(mean, rel=1e-5)
        assert voxel.samples[name].mean() == pytest.approx(mean, abs=0.25 * float(std))
        assert voxel.samples[name].std() == pytest.approx(std, rel=0.3)
    assert np.std(voxel.fits.mean(0) - voxel.measured) == pytest.approx(1, abs=0.35)
    assert voxel.kernels.shape == (400, len(voxel.lags))
    flows = np.linspace(-100, 200, 1500)
    assert np.trapezoid(voxel.cbf.density(flows), flows) == pytest.approx(1, abs=0.02)


def test_a_region_is_the_mean_curve_and_surer_than_a_voxel(posterior, study):
    region = np.zeros(posterior.shape, bool)
    region[:, 2:6, 2:6] = True
    mean = posterior.region(region)
    np.testing.assert_allclose(mean.measured, study.curves[:, region].mean(1), atol=1e-4)
    assert mean.cbv.std < posterior.cbv.std[region].min()


def test_a_slice_and_a_pickled_model_give_the_same_maps(posterior, study, mask):
    np.testing.assert_array_equal(posterior.slice(1).cbf.mean, posterior.cbf.mean[1])
    model = pickle.loads(pickle.dumps(posterior._model))
    alone = Posterior(posterior._scan.slice(1), model, threads=1, origin=1)
    np.testing.assert_array_equal(alone.cbf.std, posterior.cbf.std[1])


def test_results_do_not_depend_on_threads_or_chunk_size(settings):
    study = population(700)
    first, second = (
        infer(study.curves, study.times, study.aif, settings=replace(settings, threads=threads))
        for threads in (1, 3)
    )
    some = Scan.of_arrays(study.curves[:, 211:308], study.times, study.aif, None, 0, settings)
    chunk = Posterior(some, first._model, threads=1)
    for name in ("cbf", "mtt"):
        for ask in (lambda q: q.mean, lambda q: q.std, lambda q: q.probability(4, 30)):
            np.testing.assert_array_equal(ask(first[name]), ask(second[name]))
            np.testing.assert_array_equal(ask(first[name])[211:308], ask(chunk[name]))


def test_an_earlier_posterior_uses_no_later_frame(settings):
    study = population(300)
    curves, aif = study.curves.copy(), study.aif.copy()
    curves[22:], aif[22:] = 99, 7
    first = infer(study.curves, study.times, study.aif, settings=settings).after(22)
    second = infer(curves, study.times, aif, settings=settings).after(22)
    np.testing.assert_array_equal(first.cbf.mean, second.cbf.mean)


def test_frames_fed_one_at_a_time_end_at_the_whole_run(settings, posterior, study, mask):
    online = OnlineFilter(mask, settings)
    for i, arguments in enumerate(zip(study.curves, study.times, study.aif, strict=True)):
        online.add(*arguments)
        if i in (0, 2):
            assert np.nanmin(online.posterior.cbf.std) > 5
    np.testing.assert_array_equal(online.posterior.cbf.mean, posterior.cbf.mean)
    with pytest.raises(InputError, match="must rise"):
        online.add(study.curves[0], 3.0, 0.0)


def test_density_and_haematocrit_scale_flow_and_volume_alone(settings):
    study = population(20)
    plain, scaled = (
        infer(study.curves, study.times, study.aif, settings=replace(settings, **changes))
        for changes in ({}, {"density": 1.04, "haematocrit_factor": 0.73})
    )
    np.testing.assert_allclose(scaled.cbf.mean, plain.cbf.mean * 0.73 / 1.04, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(scaled.cbv.mean, plain.cbv.mean * 0.73 / 1.04, rtol=1e-3)
    np.testing.assert_allclose(scaled.mtt.mean, plain.mtt.mean, rtol=1e-3)


def test_the_unit_of_concentration_does_not_matter():
    study = population(300)
    plain, tiny = (infer(study.curves * k, study.times, study.aif * k).cbf.mean for k in (1, 1e-6))
    np.testing.assert_allclose(tiny, plain, rtol=0.03)


def test_nan_and_constant_curves_leave_the_others_alone(settings):
    study = population(40, noise=0)
    curves = study.curves.copy()
    curves[7, 0], curves[3, 1], curves[:, 2] = np.nan, np.inf, 0
    posterior = infer(curves, study.times, study.aif, settings=settings)
    np.testing.assert_array_equal(posterior.mask, np.arange(40) > 1)
    assert abs(posterior.cbv.mean[2]) < 0.1
    assert np.corrcoef(posterior.cbv.mean[3:], study.truth["cbv"][3:])[0, 1] > 0.9
    with pytest.raises(InputError, match="holds NaN"):
        posterior.voxel(0)


def test_changing_the_input_afterwards_does_not_change_the_posterior(settings):
    study = population(10)
    curves, mask = study.curves.astype("f4"), np.ones(10, bool)
    first, second = (
        infer(c, study.times, study.aif, mask, settings) for c in (curves, study.curves)
    )
    curves[:], mask[:] = 0, False
    np.testing.assert_array_equal(first.cbf.mean, second.cbf.mean)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": np.zeros(50)}, "must rise"),
        ({"times": np.arange(49.0)}, "49 frames"),
        ({"times": 1000 * np.arange(50.0)}, "seconds"),
        ({"aif": np.zeros(50)}, "no bolus"),
        ({"aif": np.full(50, np.nan)}, "not finite"),
        ({"mask": np.zeros(3, bool)}, "empty"),
        ({"mask": np.ones(4, bool)}, "mask has shape"),
        ({"concentration": np.full((50, 3), np.nan)}, "NaN"),
    ],
)
def test_bad_input_is_named(settings, change, message):
    study = population(3)
    arguments = {"concentration": study.curves, "times": study.times, "aif": study.aif} | change
    with pytest.raises(InputError, match=message):
        infer(**arguments, settings=settings)


@pytest.mark.parametrize(
    "change",
    [
        {"model": "svd"},
        {"ensemble_size": 1},
        {"alpha": np.nan},
        {"flow_ranges": [(5, 1)]},
        {"seed": 0.5},
    ],
)
def test_bad_settings_are_refused(change):
    with pytest.raises(InputError):
        Settings(**change)

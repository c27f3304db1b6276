from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr
from small_studies import assert_same_maps, quick_result, small_phantom, stroke_result
from volume_coverage import true_volumes

from napari_perfusion_enkf import InputError, Settings, analyse, make_phantom
from napari_perfusion_enkf.analysis import stroke
from napari_perfusion_enkf.analysis.stroke import stroke_summary
from napari_perfusion_enkf.phantom.anatomy import Label, make_labels


def test_volumes_are_near_the_truth_by_the_measure_of_their_intervals():
    result = stroke_result()
    summary = stroke_summary(result)
    phantom = small_phantom(delay=9)
    flow, tmax = (phantom.truth[name][phantom.tissue] for name in ("cbf", "tmax"))
    for name, truth in true_volumes(flow, tmax, result).items():
        interval = getattr(summary, name)
        assert abs(interval.value - truth) < interval.high - interval.low < truth, name
        if name != "mismatch":  # a small difference of the other two
            assert interval.value == pytest.approx(truth, rel=0.2), name


def test_an_interval_matches_a_simulation_of_shared_errors(monkeypatch):
    monkeypatch.setattr(stroke, "_VOLUME_ERROR", 0)
    result, rng = stroke_result(), np.random.default_rng(0)
    probability = rng.beta(0.5, 1, result.mask.shape)
    summary = stroke_summary(replace(result, maps=dict.fromkeys(result.maps, probability)))
    shared = stroke._CORRELATIONS["p_core"]
    errors = shared**0.5 * rng.normal(size=(1500, 1))
    errors = errors + (1 - shared) ** 0.5 * rng.normal(size=(1500, probability.size))
    volumes = (ndtr(errors) < probability.ravel()).sum(1) * result.voxel_ml
    bounds = [summary.core.low, summary.core.high]
    np.testing.assert_allclose(bounds, np.percentile(volumes, [5, 95]), rtol=0.03)


def test_a_volume_is_the_sum_of_its_probabilities():
    result = stroke_result()
    summary = stroke_summary(result)
    voxel_ml = abs(np.linalg.det(result.series.affine)) / 1000
    assert summary.core.value == pytest.approx(np.nansum(result.maps["p_core"]) * voxel_ml, 1e-3)
    assert summary.mismatch.value == pytest.approx(summary.hypoperfusion.value - summary.core.value)
    ratio = summary.mismatch_ratio
    assert ratio.low < ratio.value < ratio.high


def test_intervals_are_wider_than_independent_errors_make_them():
    result = stroke_result()
    core, probability = stroke_summary(result).core, result.maps["p_core"]
    independent = 2 * 1.645 * np.sqrt(np.nansum(probability * (1 - probability))) * result.voxel_ml
    assert core.high - core.low > 1.5 * independent


def test_other_thresholds_equal_a_run_with_them():
    result, thresholds = stroke_result(), {"core_fraction": 0.45, "tmax_threshold": 11}
    edited = stroke_summary(result, **thresholds)
    rerun = stroke_summary(analyse(result.series, replace(result.settings, **thresholds)))
    assert_same_maps(edited.maps, rerun.maps)
    assert edited.rows() == rerun.rows()
    assert edited.core.value > stroke_summary(result).core.value
    assert edited.hypoperfusion.value < 0.5 * stroke_summary(result).hypoperfusion.value


def test_the_ventricles_of_a_healthy_brain_are_no_core():
    phantom = make_phantom(labels=make_labels((1, 96, 96), lesions=False))
    fluid = phantom.labels == Label.CSF
    result = analyse(phantom.series, Settings(motion_correction=False))
    summary = stroke_summary(result)
    assert np.nansum(summary.maps["p_core"][fluid]) < 0.05 * fluid.sum()
    assert summary.hypoperfusion.value < 0.01 * phantom.tissue.sum() * result.voxel_ml
    assert summary.normal_flow == pytest.approx(phantom.truth["cbf"][phantom.tissue].mean(), 0.1)


def test_the_papers_model_gives_a_summary_with_a_caution():
    summary = stroke_summary(quick_result())
    assert summary.core.value > 0
    assert any("paper's model" in note for note in summary.notes)


def test_a_summary_of_some_slices_says_so():
    part = replace(stroke_result(), slices=(1,))
    assert "1 of 3 slices" in stroke_summary(part).notes[0]
    assert stroke_summary(part).core.value < 0.5 * stroke_summary(stroke_result()).core.value


def test_no_core_gives_no_ratio():
    result = stroke_result()
    empty = {name: np.zeros(result.mask.shape, np.float32) for name in result.maps}
    summary = stroke_summary(replace(result, maps=empty))
    assert summary.core.high == 0
    assert dict(summary.rows())["Mismatch ratio"] == "no core"


def test_a_percentage_is_no_fraction():
    with pytest.raises(InputError, match="core_fraction"):
        stroke_summary(stroke_result(), core_fraction=30)

"""The paper's findings that reproduce, at sizes that run quickly."""

from dataclasses import replace

import paper_studies
import pytest
from matplotlib.figure import Figure


@pytest.fixture(autouse=True)
def fewer_members(monkeypatch):
    monkeypatch.setattr(
        paper_studies, "SETTINGS", replace(paper_studies.SETTINGS, ensemble_size=1500)
    )


def test_most_is_learned_between_10_and_20_seconds():
    distance = paper_studies.assimilation(Figure())["distance to the final kernel"]
    assert distance[10] > 0.25 > 0.1 > distance[20]


def test_the_mean_converges_with_order_one_half_in_the_ensemble_size():
    found = paper_studies.ensemble_size(Figure(), sizes=(20, 64, 256, 1024), seeds=3)
    assert found["order from 64 up"] == pytest.approx(0.5, abs=0.15)
    assert found["error"][20] > 0.5


def test_the_fit_converges_with_order_one_in_the_substep():
    assert paper_studies.substeps(Figure())["order, accurate quadrature"] == pytest.approx(
        1, abs=0.2
    )


def test_a_longer_correlation_gives_a_smoother_kernel():
    roughness = paper_studies.correlation_length(Figure())["total variation over the true kernel's"]
    assert roughness[0.125] > roughness[0.5] > roughness[2]


def test_more_frames_narrow_the_density():
    widths = [flow["std"] for flow in paper_studies.frame_interval(Figure())["flow"].values()]
    assert widths == sorted(widths, reverse=True)


def test_more_assumed_noise_widens_the_density():
    widths = [paper_studies.run_voxel(noise_variance=v).cbf.std[0] for v in (0.1, 1.6, 25)]
    assert widths == sorted(widths)


def test_the_slice_follows_the_truth_and_marks_low_flow():
    found = paper_studies.full_slice(Figure(), size=96)["paper"]
    assert found["correlation"] > 0.88
    assert found["mean P(p < 10) where true"] > 2 * found["mean P(p < 10) where false"]

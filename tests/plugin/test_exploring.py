"""The Explore dock and the designer, with both models where the model matters."""

import csv
import math

import numpy as np
import pytest
from qtpy.QtCore import Qt

from napari_perfusion_enkf.analysis.replay import replay_maps
from napari_perfusion_enkf.analysis.stroke import stroke_summary
from napari_perfusion_enkf.phantom.anatomy import Label

both_models = pytest.mark.parametrize("model", ["paper", "adaptive"])


def voxel_of(phantom, label, z=1):
    """In the order of `study_file`."""
    voxels = np.argwhere(phantom.labels[z, ::-1, ::-1] == label)
    return (z, *voxels[len(voxels) // 2].tolist())


def stored(layer):
    return layer.data[..., ::-1, ::-1]


@both_models
def test_the_inspector_follows_the_pointer_until_a_click(analysed, phantom):
    inspector, result = analysed.tool("inspector"), analysed.result
    plots = inspector.plots
    grey, white = voxel_of(phantom, Label.GREY), voxel_of(phantom, Label.WHITE)
    for voxel, click in ((white, False), (grey, True)):
        analysed.point_at(voxel, click)
        measured = np.asarray(result.prepared.concentration[:, *voxel])
        assert np.allclose(plots.measured.getData()[1], measured)
        assert f"CBF {result.maps['cbf_mean'][voxel]:.3g} " in inspector.summary.text()
    assert np.corrcoef(plots.fit.mean.getData()[1], measured)[0, 1] > 0.8
    assert np.array_equal(plots.aif.getData()[1], result.aif.values)
    values, density = plots.density.getData()
    assert np.trapezoid(density, values) == pytest.approx(1, abs=0.1)

    analysed.point_at(white)
    assert "y {}, x {}".format(*grey[1:]) in inspector.summary.text()
    assert np.allclose(
        analysed.layer("inspected").data * analysed.layer("inspected").scale, analysed.world(grey)
    )

    plots.shade.setRegion((15, 30))
    analysed.wait()
    assert analysed.layer("live_probability").name == "P(15 ≤ CBF < 30) live"


@both_models
def test_a_painted_region_gets_plots_and_a_table(analysed, phantom, tmp_path):
    inspector = analysed.tool("inspector")
    for label in (Label.GREY, Label.WHITE):
        analysed.click(inspector.draw_button)
        layer = analysed.layer("regions")
        assert layer.mode == "paint"
        layer.data_setitem(np.nonzero(phantom.labels == label), layer.selected_label)
    analysed.wait(lambda: "region 2" in inspector.summary.text())
    inside = (stored(layer) == 2) & analysed.result.mask
    mean_curve = np.asarray(analysed.result.prepared.concentration)[:, inside].mean(axis=1)
    assert np.allclose(inspector.plots.measured.getData()[1], mean_curve, atol=1e-3)

    analysed.answer_dialogs(tmp_path / "regions.csv")
    analysed.click(inspector.save_button)
    with (tmp_path / "regions.csv").open(encoding="utf-8-sig") as file:
        _, grey, white = csv.reader(file)
    assert int(white[1]) == inside.sum()
    assert float(grey[3]) > 1.5 * float(white[3])

    analysed.viewer.layers.remove(layer)
    assert inspector.source.value == "Voxel under the pointer"
    assert not inspector.table.isVisible()


@both_models
def test_live_layers_follow_their_controls_without_a_rerun(analysed, qtbot):
    tool, result = analysed.tool("thresholds"), analysed.result
    flow = result.posterior.cbf

    def check(role, expected, slices):
        analysed.wait()
        values = stored(analysed.layer(role))
        assert role in analysed.workspace.in_view
        assert np.flatnonzero(np.isfinite(values).any(axis=(1, 2))).tolist() == slices
        assert np.allclose(values[slices], expected[slices], atol=1e-4, equal_nan=True)

    for high in (12, 18, 25):
        tool.slider.setValue((0, high))
    check("live_probability", flow.probability(-math.inf, 25), [1])
    analysed.workspace.go_to_slice(2)
    check("live_probability", flow.probability(-math.inf, 25), [1, 2])
    analysed.viewer.layers.remove(analysed.layer("live_probability"))
    qtbot.keyClicks(tool.low, "7.5")
    qtbot.keyClick(tool.low, Qt.Key.Key_Return)
    check("live_probability", flow.probability(7.5, 25), [2])
    analysed.click(tool.fill_button)
    check("live_probability", flow.probability(7.5, 25), [0, 1, 2])

    analysed.click(tool.show_buttons["width"])
    check("live_width", flow.quantile(0.95) - flow.quantile(0.05), [2])
    tool.share.setValue(80)
    check("live_quantile", flow.quantile(0.8), [2])
    analysed.click(tool.show_buttons["probability"])
    tool.quantity.setCurrentIndex(tool.quantity.findData("tmax"))
    tool.quantity.activated.emit(0)
    check("live_probability", result.posterior.tmax.probability(6, math.inf), [2])

    analysed.click(tool.show_buttons["confidence"])
    opacity = analysed.layer("live_confidence").data[2, ::-1, ::-1, 3] / 255
    assert not opacity[~result.mask[2]].any()
    for y, x in np.argwhere(result.mask[2])[::150]:
        voxel = result.posterior.voxel((2, y, x)).cbf
        assert opacity[y, x] == pytest.approx(
            voxel.probability(voxel.mean - 5, voxel.mean + 5), abs=0.15
        )

    assert analysed.result is result
    analysed.run(result.settings.model)
    assert not [role for role in analysed.roles() if role.startswith("live")]


@both_models
def test_replay_shows_what_was_known_at_each_frame(analysed, monkeypatch):
    monkeypatch.setattr("napari_perfusion_enkf.analysis.replay._MOST_STEPS", 3)
    replay, posterior = analysed.tool("replay"), analysed.result.posterior.slice(1)
    analysed.click(replay.start_button)
    analysed.workspace.go_to_frame(22)
    analysed.wait()
    layer = analysed.layer("live_replay")
    assert layer.extent.world[:, 1].tolist() == [analysed.world((1, 0, 0))[0]] * 2
    frames = stored(layer)[:, 0]
    assert np.isnan(frames[:5]).all()
    assert np.allclose(
        frames[22], replay_maps(analysed.result, 1, 23)["cbf_mean"], atol=1e-3, equal_nan=True
    )
    assert np.allclose(frames[-1], analysed.result.maps["cbf_mean"][1], atol=1e-3, equal_nan=True)
    _, std = replay.std.getData()
    assert std[0] > std[-1]
    assert replay.verdict.text().startswith("Slice 1")

    replay.map.setCurrentIndex(replay.map.findData("cbf_std"))
    replay.map.activated.emit(0)
    assert np.allclose(stored(layer)[-1, 0], posterior.cbf.std, atol=1e-3, equal_nan=True)


@both_models
def test_stroke_volumes_reach_the_layers_and_the_report(analysed, tmp_path):
    stroke = analysed.tool("stroke")
    stroke.core.setValue(42)
    analysed.click(stroke.measure_button)
    expected = stroke_summary(analysed.result, core_fraction=0.42)
    core_text = expected.rows()[0][1]
    assert core_text in stroke.volumes.text()
    assert analysed.workspace.in_view == {"p_core", "p_hypoperfusion"}
    assert np.array_equal(stored(analysed.layer("p_core")), expected.maps["p_core"], equal_nan=True)

    analysed.answer_dialogs(tmp_path / "report.html")
    analysed.click(analysed.main.saving.report_button)
    report = (tmp_path / "report.html").read_text()
    assert core_text in report
    assert "42 %" in report


def test_each_step_of_the_preparation_can_be_seen(analysed):
    checks = analysed.tool("preparation")
    analysed.main.options.form.controls["motion_correction"].value = True
    analysed.click(analysed.main.run_button)
    prepared = analysed.result.prepared
    assert f"first {prepared.baseline_frames} frames" in checks.facts.text()
    assert np.array_equal(checks.motion[2].getData()[1], prepared.motion[:, 2])
    expected = {
        "Mask": ("mask", prepared.mask),
        "Vessels": ("vessels", prepared.vessels),
        "Baseline": ("baseline", prepared.anatomy),
        "Noise": ("noise_std", analysed.result.maps["noise_std"]),
        "Misfit": ("misfit", analysed.result.maps["misfit"]),
    }
    for text, (role, values) in expected.items():
        analysed.click(checks.buttons[text])
        assert analysed.workspace.in_view == {role}
        assert np.array_equal(
            *map(np.asarray, (stored(analysed.layer(role)), values)), equal_nan=True
        )
    analysed.click(checks.buttons["AIF voxels"])
    assert analysed.workspace.slice in analysed.layer("aif_voxels").data[:, 0]


def test_a_painted_lesion_is_simulated_found_and_compared(user):
    user.quicken()
    user.main.options.extent.value = "Current slice"
    designer = user.widget("Phantom designer")
    user.click(designer.brushes["Severely reduced"])
    z, lesions = user.workspace.slice, user.layer("lesions")
    lesions.brush_size = 30
    lesions.paint((z, 80, 50), lesions.selected_label)
    designer.interval.value = 2
    user.click(designer.run_button)

    assert len(user.result.series.times) == 25
    flow, grey = user.layer("cbf_mean").data[z], np.isfinite(user.layer("true_cbf").data[z])
    painted = lesions.data[z] == 2
    assert np.nanmean(flow[painted & grey]) < 0.4 * np.nanmean(flow[painted[:, ::-1] & grey])
    names = [designer.table.item(row, 0).text() for row in range(designer.table.rowCount())]
    assert names == ["grey", "grey, severe", "white", "white, severe"]
    assert {"cbf_mean", "true_cbf"} <= user.workspace.in_view

import threading
from dataclasses import fields

import nibabel as nib
import numpy as np
import pytest
from qtpy.QtCore import QThreadPool

from napari_perfusion_enkf import Settings, analyse
from napari_perfusion_enkf.cli import main as command_line
from napari_perfusion_enkf.phantom.anatomy import Label
from napari_perfusion_enkf.plugin import demo
from napari_perfusion_enkf.plugin.widgets import run_options
from napari_perfusion_enkf.study.filling import SliceDone
from napari_perfusion_enkf.study.pipeline import analysis_steps

FIRST_MAPS = ["cbf_mean", "cbf_std", "p_cbf_below_10", "p_cbf_20_to_40", "p_cbf_from_50"]


@pytest.fixture
def gate(monkeypatch):
    """Holds a run after its first slice until `opened`, and notes when it is closed."""

    class Gate:
        opened, closed, runs = threading.Event(), threading.Event(), 0

    def held_steps(*args, **options):
        Gate.runs += 1
        steps = analysis_steps(*args, **options)
        try:
            while True:
                step = next(steps)
                yield step
                if isinstance(step, SliceDone):
                    Gate.opened.wait(60)
        except StopIteration as stop:
            return stop.value
        finally:
            steps.close()
            Gate.closed.set()

    monkeypatch.setattr(run_options, "analysis_steps", held_steps)
    yield Gate
    Gate.opened.set()
    QThreadPool.globalInstance().waitForDone()


def start_until_first_slice(user):
    user.quicken()
    user.main.run_button.native.click()
    user.wait(
        lambda: (
            "1 of 3" in user.main.jobs.message.text()
            and user.result is None
            and "cbf_mean" in user.roles()
        )
    )


def test_maps_land_on_the_anatomy(analysed):
    analysed.main.options.form.load(analysed.result.settings)
    analysed.click(analysed.main.run_button)
    series, result = analysed.layer("series"), analysed.result
    for name in FIRST_MAPS:
        layer = analysed.layer(name)
        assert np.array_equal(layer.data, result.maps[name][:, ::-1, ::-1], equal_nan=True)
        assert np.allclose(layer.extent.world, series.extent.world[:, 1:])
        assert layer.units == series.units[1:]
    flow = analysed.layer("cbf_mean")
    assert [layer for layer in analysed.viewer.layers if layer.visible] == [series, flow]
    assert flow.name == "CBF mean (ml/100 ml/min)"
    assert flow.colorbar.visible
    assert flow.name_overlay.visible
    assert analysed.layer("p_cbf_below_10").colormap.map([0.0, 1.0])[:, 3].tolist() == [0, 1]

    screen = analysed.screen()
    for voxels, coloured in (
        (np.argwhere(result.mask[1]), True),
        (np.argwhere(~result.mask[1]), False),
    ):
        row, column = analysed.canvas_position((1, *voxels[len(voxels) // 2])).astype(int)
        assert (np.ptp(screen[row, column]) > 20) == coloured


def test_the_widget_and_the_command_line_agree(user, phantom, study_file, save_nifti, tmp_path):
    aif = tmp_path / "aif.csv"
    np.savetxt(aif, np.c_[phantom.series.aif.times, phantom.series.aif.values], delimiter=",")
    mask = save_nifti(tmp_path / "mask.nii.gz", phantom.tissue, phantom.series.affine)
    options = ["--aif", aif, "--mask", mask, "--model", "paper", "--out", tmp_path / "out"]
    assert not command_line(["run", str(study_file), *map(str, options)])

    user.drop(study_file)
    for source, path in (
        (user.main.options.aif_source, aif),
        (user.main.options.mask_source, mask),
    ):
        user.answer_dialogs(path)
        source.box.value = "From a file…"
    user.main.options.form.controls["model"].value = "paper"
    user.click(user.main.run_button)
    for name in FIRST_MAPS:
        saved = nib.load(tmp_path / "out" / f"{name}.nii.gz").get_fdata().T
        assert np.array_equal(user.result.maps[name], saved, equal_nan=True)


def test_every_setting_has_a_control_and_the_window_fits_a_laptop(analysed):
    main = analysed.main
    form = main.options.form
    assert not main.options.isVisible()
    assert all(form.controls[field.name] in form.container for field in fields(Settings))
    assert all(control.tooltip for control in form.controls.values())
    for settings in (
        Settings(),
        Settings(model="paper", alpha=1 / 3e9, seed=2**60, flow_ranges=()),
    ):
        form.load(settings)
        assert form.settings() == settings
    main.advanced.toggle.click()
    for name in ("Explore", "Open study", "Phantom designer", "Perfusion maps"):
        analysed.widget(name)
        assert main.window().width() <= 1366
        assert main.window().height() <= 768
    assert main.horizontalScrollBar().maximum() == 0


def test_a_rerun_updates_its_layers_and_brings_back_deleted_ones(analysed):
    flow, first = analysed.layer("cbf_mean"), analysed.result
    for text in ("CBF std", "P(CBF < 10)"):
        analysed.show(text)
    for role in ("series", "cbf_std"):
        analysed.viewer.layers.remove(analysed.layer(role))
    analysed.quicken()
    controls = analysed.main.options.form.controls
    controls["density"].value = "2"
    controls["flow_ranges"].value = "5:15"
    analysed.main.options.extent.value = "Current slice"
    analysed.workspace.go_to_slice(2)
    analysed.click(analysed.main.run_button)

    assert analysed.layer("cbf_mean") is flow
    assert np.allclose(flow.data[2], first.maps["cbf_mean"][2, ::-1, ::-1] / 2, equal_nan=True)
    assert np.isnan(flow.data[:2]).all()
    assert analysed.roles()[0] == "series"
    assert sorted(analysed.roles()[1:]) == [
        "aif_voxels",
        "cbf_mean",
        "cbf_std",
        "mask",
        "p_cbf_5_to_15",
    ]


def test_edits_of_the_mask_and_the_aif_voxels_override_them(analysed, phantom):
    analysed.show("Mask")
    analysed.show("AIF voxels")
    first, mask, points = analysed.result, analysed.layer("mask"), analysed.layer("aif_voxels")
    mask.data_setitem(np.nonzero(mask.data[:1]), 0)
    points.data = np.argwhere(phantom.labels == Label.ARTERY)[:2]
    result = analysed.run()
    assert first.mask[0].any()
    assert not result.mask[0].any()
    assert np.array_equal(result.mask[1:], first.mask[1:])
    assert result.aif_source == "voxels"
    assert (
        phantom.labels[:, ::-1, ::-1][tuple(result.prepared.aif_voxels.T)] == Label.ARTERY
    ).all()


def test_errors_are_plain_messages(user, study_file, tmp_path):
    user.drop(study_file)
    main = user.main
    main.options.form.controls["density"].value = "-1"
    user.click(main.run_button)
    assert "density must be a positive number" in main.jobs.message.text()
    main.options.form.controls["density"].value = ""
    main.options.aif_source.choose(tmp_path / "gone.csv")
    user.click(main.run_button)
    assert "gone.csv" in main.jobs.message.text()
    assert user.roles() == ["series"]
    main.options.aif_source.clear()
    main.options.times_too.value = True
    assert "tmax_mean" in user.run().maps


def test_the_current_slice_comes_first_and_run_twice_is_once(user, study_file, gate):
    user.drop(study_file)
    user.workspace.go_to_slice(2)
    start_until_first_slice(user)
    assert np.isfinite(user.layer("cbf_mean").data).any(axis=(1, 2)).tolist() == [
        False,
        False,
        True,
    ]
    assert not user.main.run_button.enabled
    user.main.run()
    user.viewer.layers.remove(user.layer("cbf_mean"))
    gate.opened.set()
    user.wait()
    assert gate.runs == 1
    assert np.isfinite(user.layer("cbf_mean").data).any(axis=(1, 2)).all()


def test_cancel_stops_the_work_and_restores_the_earlier_result(analysed, gate):
    earlier = analysed.result
    analysed.main.options.form.controls["density"].value = "2"
    start_until_first_slice(analysed)
    analysed.main.jobs.cancel_button.click()
    gate.opened.set()
    analysed.wait(gate.closed.is_set)
    assert analysed.result is earlier
    shown = analysed.layer("cbf_mean").data[:, ::-1, ::-1]
    assert np.array_equal(shown, earlier.maps["cbf_mean"], equal_nan=True)
    assert analysed.main.run_button.enabled


@pytest.mark.parametrize("closed", ["viewer", "dock"])
def test_closing_in_mid_run_stops_the_work(user, study_file, gate, closed, qtbot, desk):
    user.drop(study_file)
    start_until_first_slice(user)
    study = user.workspace.study
    if closed == "viewer":
        desk.close()
    else:
        user.main.parent().destroyOnClose()
    qtbot.wait(20)
    gate.opened.set()
    qtbot.waitUntil(gate.closed.is_set, timeout=20_000)
    qtbot.wait(20)
    assert study.result is None


def test_a_second_study_gets_its_own_layers_and_inputs(analysed, gate):
    first, flow = analysed.workspace.study, analysed.layer("cbf_mean")
    analysed.tool("inspector")
    analysed.show("Mask")
    analysed.main.options.mask_source.choose(analysed.layer("mask"))
    start_until_first_slice(analysed)
    analysed.viewer.open(str(first.series.source), plugin="napari-perfusion-enkf")
    gate.opened.set()
    analysed.wait()
    assert first.result is not None
    assert analysed.result is None
    assert [layer.visible for layer in analysed.viewer.layers].count(True) == 1

    assert analysed.run().mask_source == "automatic"
    assert analysed.layer("cbf_mean") is not flow
    analysed.main.study.value = first
    assert flow.visible
    assert analysed.result is first.result


def test_the_demo_opens_on_the_flow(user, phantom):
    result = analyse(phantom.series, Settings(model="paper", motion_correction=False))
    demo.present(user.viewer, result, phantom)
    user.wait()
    assert user.workspace.in_view == {"cbf_mean"}
    assert user.layer("true_cbf").contrast_limits == user.layer("cbf_mean").contrast_limits
    user.click(user.main.explore_button)
    assert user.widget("Explore").tabs.isEnabled()
    user.show("Side by side")
    assert user.viewer.canvas.grid.enabled
    user.show("CBV mean")
    assert user.workspace.in_view == {"cbv_mean"}
    assert not user.viewer.canvas.grid.enabled

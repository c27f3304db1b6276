import json

import nibabel as nib
import numpy as np
import pytest
from qtpy.QtWidgets import QMessageBox

from napari_perfusion_enkf import Settings
from napari_perfusion_enkf.plugin.workspace import PLUGIN


def test_a_saved_result_opens_again_and_repeats_its_run(analysed, study_file, tmp_path):
    analysed.main.options.form.controls["seed"].value = "7"
    first = analysed.run()
    shown = {role: analysed.layer(role).data for role in ("cbf_mean", "mask", "aif_voxels")}
    analysed.answer_dialogs(tmp_path)
    analysed.click(analysed.main.saving.save_button)
    analysed.viewer.layers.clear()
    analysed.main.options.form.load(Settings())

    analysed.drop(tmp_path)
    for role, values in shown.items():
        assert np.array_equal(analysed.layer(role).data, values, equal_nan=True)
    assert analysed.layer("cbf_mean").colorbar.visible
    assert analysed.layer("baseline").visible
    assert analysed.main.maps.currentText().startswith("CBF mean")
    assert not analysed.main.run_button.enabled
    assert analysed.main.options.form.settings() == first.settings

    analysed.main.options.form.load(Settings())
    analysed.drop(study_file)
    analysed.answer_dialogs(tmp_path / "run.json")
    analysed.click(analysed.main.load_button)
    analysed.click(analysed.main.run_button)
    assert np.array_equal(analysed.result.maps["cbf_std"], first.maps["cbf_std"], equal_nan=True)


def test_nothing_is_replaced_unasked(analysed, tmp_path, monkeypatch):
    analysed.answer_dialogs(tmp_path)
    (tmp_path / "cbf_mean.nii.gz").write_text("mine")
    for answer, kept in (
        (QMessageBox.StandardButton.No, True),
        (QMessageBox.StandardButton.Yes, False),
    ):
        monkeypatch.setattr(QMessageBox, "question", lambda *_, answer=answer: answer)
        analysed.click(analysed.main.saving.save_button)
        assert ((tmp_path / "cbf_mean.nii.gz").read_bytes() == b"mine") == kept


def test_napari_writers(analysed, study_file, tmp_path):
    viewer = analysed.viewer
    viewer.layers.save(str(tmp_path / "all"), plugin=PLUGIN)
    assert json.loads((tmp_path / "all" / "run.json").read_text())["settings"]["model"] == "paper"
    with pytest.raises(OSError, match="already holds a result"):
        viewer.layers.save(str(tmp_path / "all"), plugin=PLUGIN)

    series = analysed.layer("series")
    own = viewer.add_labels(
        np.zeros(series.data.shape, np.uint8), scale=series.scale, units=series.units
    )
    own.data[9, 1, 2, 3] = 5
    own.save(str(tmp_path / "own.nii"), plugin=PLUGIN)
    saved = nib.load(tmp_path / "own.nii")
    assert np.allclose(saved.affine, nib.load(study_file).affine)
    assert saved.get_fdata()[47 - 3, 47 - 2, 1] == saved.get_fdata().sum() == 5
    with pytest.raises(OSError, match="not a single map"):
        series.save(str(tmp_path / "series.nii"), plugin=PLUGIN)

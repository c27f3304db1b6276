"""A real napari window, and a user at it."""

import gc
from functools import cache

import napari
import nibabel as nib
import numpy as np
import pytest
from napari.settings import get_settings
from qtpy.QtCore import QEvent, QPointF, Qt
from qtpy.QtGui import QMouseEvent
from qtpy.QtWidgets import QApplication, QFileDialog, QOpenGLWidget

from napari_perfusion_enkf import Settings, analyse, make_phantom, read_series
from napari_perfusion_enkf.plugin.results import show_result
from napari_perfusion_enkf.plugin.study import tag_of
from napari_perfusion_enkf.plugin.widgets.jobs import JobBar, Latest
from napari_perfusion_enkf.plugin.workspace import PLUGIN, Workspace

COMPILING_MS = 240_000


class User:
    """Reaches widgets through the manifest, and the canvas through mouse events."""

    def __init__(self, viewer, qtbot, monkeypatch):
        self.viewer, self._qtbot, self._monkeypatch = viewer, qtbot, monkeypatch
        self.workspace = Workspace.of(viewer)

    def widget(self, name):
        widget = self.workspace.open_widget(name)
        QApplication.processEvents()
        return widget

    @property
    def main(self):
        return self.viewer.window.add_plugin_dock_widget(PLUGIN, "Perfusion maps")[1]

    @property
    def result(self):
        return self.workspace.result

    def tool(self, name):
        explore = self.widget("Explore")
        explore.tabs.setCurrentWidget(getattr(explore, name))
        QApplication.processEvents()
        return getattr(explore, name)

    def drop(self, path):
        layers = self.viewer.open(str(path), plugin=PLUGIN)
        self.wait()
        return layers

    def quicken(self, model="paper"):
        controls = self.main.options.form.controls
        controls["model"].value = model
        controls["motion_correction"].value = False
        controls["ensemble_size"].value = "300"
        controls["flow_ranges"].value = ":10"

    def run(self, model="paper"):
        self.quicken(model)
        self.click(self.main.run_button)
        assert self.main.jobs.message.text().startswith("Finished"), self.main.jobs.message.text()
        return self.result

    def click(self, button):
        button = getattr(button, "native", button)
        assert button.isEnabled()
        button.click()
        self.wait()

    def show(self, text):
        index = self.main.maps.findText(text, Qt.MatchFlag.MatchStartsWith)
        assert index >= 0
        self.main.maps.activated.emit(index)

    def answer_dialogs(self, path):
        for name in ("getOpenFileName", "getSaveFileName"):
            self._monkeypatch.setattr(QFileDialog, name, lambda *_: (str(path), ""))
        self._monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(path))

    def wait(self, until=None):
        self._qtbot.wait(5)
        self._qtbot.waitUntil(until or self._is_idle, timeout=COMPILING_MS)

    def layer(self, role):
        return self.workspace.layers.of(self.workspace.study)[role]

    def roles(self):
        return [tag.role for tag in map(tag_of, self.viewer.layers) if tag]

    def world(self, voxel):
        grid = self.workspace.study.grid
        return grid.shown_indices(np.array(voxel))[0] * grid.spacing

    def canvas_position(self, voxel):
        """(row, column) in pixels."""
        camera = self.viewer.scene.camera
        offset = (self.world(voxel)[1:] - camera.center[1:]) * camera.zoom
        return offset + np.array(self.viewer.canvas.size) / 2

    def point_at(self, voxel, click=False):
        self.workspace.go_to_slice(voxel[0])
        position = QPointF(*self.canvas_position(voxel)[::-1])
        (canvas,) = self._window.findChildren(QOpenGLWidget)
        left, none = Qt.MouseButton.LeftButton, Qt.MouseButton.NoButton
        events = [(QEvent.Type.MouseMove, none, none)]
        if click:
            events += [
                (QEvent.Type.MouseButtonPress, left, left),
                (QEvent.Type.MouseButtonRelease, left, none),
            ]
        for kind, button, held in events:
            event = QMouseEvent(kind, position, position, button, held, Qt.KeyboardModifier(0))
            QApplication.sendEvent(canvas, event)
        self._qtbot.wait(60)  # napari throttles mouse moves
        self.wait()

    def screen(self):
        self.wait()
        return self.viewer.screenshot(flash=False)[..., :3].astype(int)

    @property
    def _window(self):
        return self.main.window()

    def _is_idle(self):
        docks = self.viewer.window.dock_widgets.values()
        workers = [
            each for dock in docks for kind in (JobBar, Latest) for each in dock.findChildren(kind)
        ]
        return not any(each.busy for each in (*workers, self.workspace.layers))


@pytest.fixture(scope="session", autouse=True)
def _own_napari_settings(tmp_path_factory):
    """Tests neither read nor change the preferences of whoever runs them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("napari.settings._SETTINGS", None)
        get_settings(tmp_path_factory.mktemp("napari") / "settings.yaml")
        yield


class Desk:
    """Keeps one window open from test to test, as a new one takes seconds."""

    viewer = None

    def open(self):
        if self.viewer is None:
            self.viewer = napari.Viewer()
            self.viewer.window.resize(1366, 768)
            gc.freeze()  # napari collects garbage whenever a layer goes
        return self.viewer

    def tidy(self):
        if self.viewer is not None:
            self.viewer.layers.clear()
            self.viewer.canvas.grid.enabled = False
            self.viewer.scene.camera.orientation = ("towards", "down", "right")
            self.viewer.window.remove_dock_widget("all")
            QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)

    def close(self):
        if self.viewer is not None:
            self.viewer.close()
            self.viewer = None
            gc.unfreeze()


@pytest.fixture(scope="module")
def desk(qapp):
    desk = Desk()
    yield desk
    desk.close()


@pytest.fixture
def user(desk, qtbot, monkeypatch):
    yield User(desk.open(), qtbot, monkeypatch)
    desk.tidy()


@pytest.fixture(scope="session")
def phantom():
    """Its stroke is on the patient's left."""
    return make_phantom(shape=(3, 48, 48))


@pytest.fixture(scope="session")
def save_nifti():
    def save(path, values, affine, modality="CT"):
        image = nib.Nifti1Image(np.asarray(values, np.float32).T, affine)
        image.header.set_xyzt_units("mm", "sec")
        nib.save(image, path)
        if modality and values.ndim == 4:
            sidecar = path.with_name(path.name.split(".")[0] + ".json")
            sidecar.write_text(f'{{"Modality": "{modality}"}}')
        return path

    return save


@pytest.fixture(scope="session")
def study_file(phantom, save_nifti, tmp_path_factory):
    """The phantom stored mirrored in x and y, so that a test fails if it confuses the orders."""
    series = phantom.series
    mirror = np.diag([-1.0, -1, 1, 1])
    mirror[:2, 3] = 47
    path = tmp_path_factory.mktemp("study") / "head.nii.gz"
    return save_nifti(path, series.data[..., ::-1, ::-1], series.affine @ mirror)


@pytest.fixture(scope="session")
def result_of(study_file):
    @cache
    def result(model):
        settings = Settings(model=model, motion_correction=False, ensemble_size=300)
        return analyse(read_series(study_file), settings)

    return result


@pytest.fixture
def model():
    return "paper"


@pytest.fixture
def analysed(user, study_file, result_of, model):
    """The user after a run, with the series and the flow as the only layers."""
    user.drop(study_file)
    study, result = user.workspace.study, result_of(model)
    show_result(user.workspace, study, result)
    user.workspace.set_result(study, result)
    return user

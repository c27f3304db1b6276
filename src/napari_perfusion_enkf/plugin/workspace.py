"""One viewer's current study. The widgets meet here."""

import weakref
from pathlib import Path
from typing import Any

from napari.layers import Layer
from qtpy.QtCore import QObject, QTimer, Signal

from .events import ViewerEvents
from .layers import Layers
from .pictures import FLOW, LESIONS, SERIES, opening_pictures
from .sides import mark_sides
from .study import Study, tag_of

PLUGIN = "napari-perfusion-enkf"

_workspaces: "weakref.WeakKeyDictionary[Any, Workspace]" = weakref.WeakKeyDictionary()


class Workspace(QObject):
    changed = Signal()  # the current study, or its result

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.viewer = weakref.proxy(viewer)
        self.events = ViewerEvents(viewer)
        self.layers = Layers(viewer, self.events)
        self.study: Study | None = None
        self.events.inserted.connect(self._take_up_new_study)
        self.events.layers_changed.connect(self._drop_closed_study)
        self.events.turned.connect(self._mark_sides)
        self._drop_closed_study()

    @classmethod
    def of(cls, viewer: Any) -> "Workspace":
        viewer = getattr(viewer, "__wrapped__", viewer)  # plugins are handed a proxy
        if viewer not in _workspaces:
            _workspaces[viewer] = cls(viewer)
        return _workspaces[viewer]

    @property
    def result(self) -> Any:
        """The current study's finished `Result`, or None."""
        return self.study.result if self.study else None

    @property
    def in_view(self) -> set[str]:
        return self.layers.in_view(self.study)

    @property
    def slice(self) -> int:
        """The current study's slice under the slider."""
        if self.study is None:
            return 0
        return self._step(-3, self.study.grid.spacing[0], self.study.grid.shape[0])

    @property
    def frame(self) -> int:
        """The current study's frame under the time slider."""
        if self.study is None or self.study.series is None:
            return 0
        return self._step(-4, self.study.grid.interval, len(self.study.series.times))

    def go_to_slice(self, z: int) -> None:
        if self.study is not None:
            self.viewer.dims.set_point(-3, z * self.study.grid.spacing[0])

    def go_to_frame(self, frame: int) -> None:
        if self.study is not None and self.viewer.dims.ndim >= 4:
            self.viewer.dims.set_point(-4, frame * self.study.grid.interval)

    def centre(self) -> None:
        if self.study is not None:
            self.go_to_slice(self.study.grid.shape[0] // 2)
        QTimer.singleShot(0, self._fit)  # once a new dock has taken its room

    def choose(self, study: Study | None) -> None:
        """Make `study` the current one, and hide the others so that none lies over it."""
        if study is self.study:
            return
        self.study = study
        self.layers.hide_other_studies(study)
        if study is not None:
            if not any(layer.visible for layer in self.layers.of(study).values()):
                self.layers.show_only(study, [FLOW])
            self.viewer.canvas.overlays.scale_bar.visible = True
        self._mark_sides()
        self.changed.emit()

    def add_study(self, study: Study) -> None:
        anatomy, *others = opening_pictures(study)
        self.layers.put(study, anatomy, visible=True)
        for picture in others:
            if picture.role == FLOW:
                self.layers.put(study, picture)
        self.layers.add_gradually(study, others)

    def replace_series(self, study: Study, newer: Study) -> None:
        """Give `study` another scan of the same voxels, and drop what followed from the old."""
        study.grid, study.series, study.phantom = newer.grid, newer.series, newer.phantom
        self.set_result(study, None)
        self.layers.remove(study, self.layers.of(study).keys() - {SERIES, LESIONS})
        self.add_study(study)

    def set_result(self, study: Study, result: Any) -> None:
        study.result, study.stroke = result, None
        if study is self.study:
            self.changed.emit()

    def open_widget(self, name: str) -> Any:
        """Bring one of the plugin's docks to the front."""
        dock, widget = self.viewer.window.add_plugin_dock_widget(PLUGIN, name, tabify=True)
        dock.show()
        dock.raise_()
        return widget

    def welcome(self) -> None:
        """Get a study that has just been opened ready for Run."""
        if self.study is not None:
            self.open_widget("Perfusion maps")
            self.layers.show_only(self.study, [FLOW])
            self.centre()

    def ask_about(self, path: Path) -> None:
        try:
            self.viewer.window.geometry()
        except (AttributeError, ReferenceError):
            return  # a script has closed the viewer since
        self.open_widget("Open study").look_at(path)

    def _step(self, axis: int, size: float, count: int) -> int:
        point = self.viewer.dims.point
        return min(max(round(point[axis] / size), 0), count - 1) if len(point) >= -axis else 0

    def _fit(self) -> None:
        if self.study is not None:
            self.layers.fit()

    def _mark_sides(self) -> None:
        mark_sides(self.viewer, self.study.grid if self.study else None)

    def _take_up_new_study(self, layer: Layer) -> None:
        tag = tag_of(layer)
        if tag and len(self.layers.of(tag.study)) == 1:
            self.choose(tag.study)

    def _drop_closed_study(self) -> None:
        studies = self.layers.studies
        if self.study not in studies:
            self.choose(next(reversed(studies), None))

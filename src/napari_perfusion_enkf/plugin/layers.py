"""The layers of a viewer's studies: one per role, in a fixed order, with a legend."""

import weakref
from collections.abc import Collection
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer, Points
from napari.utils.colormaps import ensure_colormap
from qtpy.QtCore import QObject, QSignalBlocker, QTimer

from .events import ViewerEvents
from .pictures import BASELINE, INSPECTED, LIVE, REGIONS, SERIES, Picture
from .study import Study, tag_of

_GREYS = (SERIES, BASELINE)
_BREATH_MS = 10
_MARKS = (REGIONS, INSPECTED)  # stay in view on any map


class Layers(QObject):
    """The layer list is the only record: a study exists for as long as one of its layers does."""

    def __init__(self, viewer: Any, events: ViewerEvents) -> None:
        super().__init__()
        self._viewer = weakref.proxy(viewer)
        self._waiting: list[tuple[Study, Any, Picture]] = []
        self._events = events
        for layer in viewer.layers:
            _dress(layer)
        events.inserted.connect(_dress)
        events.toggled.connect(_add_legend)

    @property
    def studies(self) -> list[Study]:
        return list(dict.fromkeys(tag.study for tag in map(tag_of, self._viewer.layers) if tag))

    def of(self, study: Study | None) -> dict[str, Any]:
        """The study's layers by role. Of a layer and its duplicate, the lower one counts."""
        tagged = [(tag_of(layer), layer) for layer in reversed(self._viewer.layers)]
        return {tag.role: layer for tag, layer in tagged if tag and tag.study is study}

    def in_view(self, study: Study | None) -> set[str]:
        """The roles that are shown on the study's anatomy."""
        visible = {role for role, layer in self.of(study).items() if layer.visible}
        return visible - {SERIES if study and study.series else BASELINE, *_MARKS}

    def drawings(self, study: Study | None, kinds: tuple[type, ...]) -> list[Layer]:
        """The layers of these types that are the study's or the user's own."""
        tagged = [(tag_of(layer), layer) for layer in self._viewer.layers]
        return [
            layer
            for tag, layer in tagged
            if isinstance(layer, kinds)
            and (tag is None or (tag.study is study and tag.role != INSPECTED))
        ]

    def put(self, study: Study, picture: Picture, visible: bool = False) -> Any:
        """Update the layer of the picture's role, or add it. `visible` applies to a new layer."""
        data, options, kind = picture.layer_data(study, visible)
        if picture.role != SERIES and any(other is not study for other in self.studies):
            options["name"] += f" · {study.name}"
        layer = self.of(study).get(picture.role)
        if layer is None:
            return self._insert(study, Layer.create(data, options, kind))
        if _is_same_view(layer.data, data):
            layer.refresh(extent=False)  # far quicker than new data, as a dragged range needs
        else:
            with QSignalBlocker(self._events):  # this is no edit by the user
                layer.data = data
        layer.name = options["name"]
        for name in ("scale", "translate", "contrast_limits"):
            if name in options and tuple(getattr(layer, name)) != options[name]:
                setattr(layer, name, options[name])
                _dress(layer)
        if picture.role.startswith(LIVE) and "colormap" in options:  # it may show another quantity
            colormap = ensure_colormap(options["colormap"])
            if colormap.name != layer.colormap.name:
                layer.colormap = colormap
        return layer

    @property
    def busy(self) -> bool:
        return bool(self._waiting)

    def add_gradually(self, study: Study, pictures: Collection[Picture]) -> None:
        """Add those that have no layer. napari is slow at this, so the window breathes between."""
        if pictures and not self.busy:
            QTimer.singleShot(_BREATH_MS, self._add_next)
        self._waiting += [(study, study.result, picture) for picture in pictures]

    def remove(self, study: Study, roles: Collection[str]) -> None:
        if doomed := [layer for role, layer in self.of(study).items() if role in roles]:
            with self._viewer.layers.batched_update():
                for layer in doomed:
                    self._viewer.layers.remove(layer)

    def redraw(self, study: Study) -> None:
        """Show the values that have changed in place."""
        for role, layer in self.of(study).items():
            if layer.visible and role not in _GREYS:
                layer.refresh()

    def show_only(self, study: Study, roles: Collection[str], side_by_side: bool = False) -> None:
        """Show these layers over the anatomy, or in tiles, and hide the study's others."""
        layers, tiles = self.of(study), self._viewer.canvas.grid
        anatomy = SERIES if SERIES in layers and BASELINE not in roles else BASELINE
        retiled = tiles.enabled or side_by_side
        if tiles.enabled:
            tiles.enabled = False  # first, as napari retiles at every change
        for role, layer in layers.items():
            is_mark = role in _MARKS and layer.visible and not side_by_side
            wanted = role in roles or role == anatomy or is_mark
            if layer.visible != wanted:
                layer.visible = wanted
        if side_by_side:
            tiles.stride = 1
            tiles.enabled = True
        if retiled:
            self.fit()
        if shown := [layers[role] for role in roles if role in layers]:
            self._viewer.layers.selection.active = shown[-1]

    def fit(self) -> None:
        """Fill the canvas, but for the room that the legends need."""
        self._viewer.fit_to_view(margin=0.12 if self._viewer.canvas.grid.enabled else 0.08)

    def hide_other_studies(self, study: Study | None) -> None:
        for layer in self._viewer.layers:
            if (tag := tag_of(layer)) and tag.study is not study and layer.visible:
                layer.visible = False

    def paint_on(self, layer: Labels) -> None:
        layer.visible = True
        self._viewer.layers.selection.active = layer
        layer.mode = "paint"

    def _add_next(self) -> None:
        study, result, picture = self._waiting.pop(0)
        present = self.of(study)
        if self.busy:
            QTimer.singleShot(_BREATH_MS, self._add_next)
        if present and study.result is result and picture.role not in present:
            self.put(study, picture)

    def _insert(self, study: Study, layer: Layer) -> Layer:
        layers = self._viewer.layers
        above = [other for other in self.of(study).values() if _height(other) > _height(layer)]
        selected = layers.selection.active
        layers.insert(min(map(layers.index, above), default=len(layers)), layer)
        if selected is not None:
            layers.selection.active = selected
        return layer


def _is_same_view(one: Any, other: Any) -> bool:
    both_arrays = isinstance(one, np.ndarray) and isinstance(other, np.ndarray)
    return both_arrays and one.__array_interface__ == other.__array_interface__


def _role(layer: Layer) -> str | None:
    tag = tag_of(layer)
    return tag.role if tag else None


def _height(layer: Layer) -> tuple[bool, ...]:
    """From below: the series, the baseline, maps, the core's map, labels, points."""
    role = _role(layer)
    is_drawing = not isinstance(layer, Image)
    return (
        isinstance(layer, Points),
        is_drawing,
        role == "p_core",
        role not in _GREYS,
        role != SERIES,
    )


def _dress(layer: Any) -> None:
    """Leave room on the contrast slider, which napari would end at the limits."""
    if _role(layer) is None or not isinstance(layer, Image) or layer.rgb:
        return
    low, high = layer.contrast_limits
    if (low, high) != (0, 1):
        below = high - low if _role(layer) in _GREYS else 0
        layer.contrast_limits_range = (low - below, high + 3 * (high - low))
    _add_legend(layer)


def _add_legend(layer: Any) -> None:
    """A name and a colour bar take long to build, so they wait until the layer is first seen."""
    if _role(layer) not in (None, *_GREYS) and isinstance(layer, Image) and layer.visible:
        if not layer.name_overlay.visible:
            first, last = layer.colormap.colors[[0, -1]]
            fades = first[3] == 0  # then the name's colour tells two such layers apart
            layer.name_overlay.update({"font_size": 9, "color": last if fades else None})
            layer.colorbar.update({"position": "bottom_left", "size": (12, 110), "font_size": 8})
        layer.name_overlay.visible = True
        layer.colorbar.visible = not layer.rgb

"""Live layers: the probability of a dragged range, interval widths, quantiles and confidence."""

import math
from functools import partial
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QGridLayout, QLabel, QLineEdit, QWidget
from superqt import QDoubleRangeSlider

from ...core.errors import InputError
from ...study.maps import describe, display_range, quantity_label, range_name
from ..live_maps import (
    LiveMap,
    confidence_legend,
    confidence_map,
    probability_map,
    quantile_map,
    width_map,
)
from ..pictures import with_unit
from ..workspace import Workspace
from .chosen_range import ChosenRange
from .jobs import JobBar
from .live_layer import LiveLayer
from .parts import Message, button, heading, parse_number, row, spin_box
from .tool import Tool

USUAL_LONGEST_TIME = 16.0  # s; ends the slider where the run made no map of the quantity
NOTE = "These layers fill as you visit slices. Fill them all before saving one."


class Thresholds(Tool):
    def __init__(self, workspace: Workspace, chosen: ChosenRange) -> None:
        super().__init__(workspace)
        self._chosen = chosen
        self._quantity = chosen.quantity
        self._tops: dict[str, float] = {}
        self.quantity = QComboBox()
        self.event_text = Message()
        self.slider = QDoubleRangeSlider(Qt.Orientation.Horizontal)
        self.slider.setToolTip("Drag the range. A handle at either end leaves that side open.")
        self.low, self.high = QLineEdit(), QLineEdit()
        self.level = spin_box(
            90, 1, 99.9, " %", "The probability that the interval holds the truth."
        )
        self.share = spin_box(
            5, 0.1, 99.9, " %", "The probability that the truth is below the map."
        )
        self.tolerance = spin_box(5, 0.1, 1e4, "", "In the unit of the flow.")
        self.tolerance.setPrefix("± ")
        self.show_buttons = {
            "probability": button("Show", self._show_probability),
            "width": button("Show", self._show_width),
            "quantile": button("Show", self._show_quantile),
            "confidence": button("Show", self._show_confidence),
        }
        self.layers = {kind: LiveLayer(workspace, self) for kind in self.show_buttons}
        self.fill_button = button("Fill all slices", self._fill, "For the layer that is in view.")
        self.jobs = JobBar()
        self._lay_out()
        self._connect()
        self.restart()

    def restart(self) -> None:
        self.jobs.reset()
        for layer in self.layers.values():
            layer.forget()
        self.quantity.clear()
        if (result := self.workspace.result) is None:
            return
        self._tops = {}
        for name in result.posterior.quantities:
            self.quantity.addItem(with_unit(*quantity_label(name, result.relative)), name)
            mean = result.maps.get(f"{name}_mean")
            top = USUAL_LONGEST_TIME if mean is None else display_range(f"{name}_mean", mean)[1]
            self._tops[name] = top
        self._show_range()

    def _lay_out(self) -> None:
        others = QWidget()
        grid = QGridLayout(others)
        grid.setContentsMargins(0, 0, 0, 0)
        lines = {
            "width": ("Interval width", self.level),
            "quantile": ("Quantile", self.share),
            "confidence": ("Flow, faded unless within", self.tolerance),
        }
        for place, (kind, (text, spin)) in enumerate(lines.items()):
            for column, widget in enumerate((QLabel(text), spin, self.show_buttons[kind])):
                grid.addWidget(widget, place, column)
        bounds = row(
            QLabel("From"), self.low, QLabel("to"), self.high, self.show_buttons["probability"]
        )
        self.fill(
            row(QLabel("Quantity"), self.quantity),
            heading("Probability of a range"),
            self.event_text,
            self.slider,
            bounds,
            heading("How sure is the estimate?"),
            others,
            heading("Whole volume"),
            Message(NOTE),
            self.fill_button,
            self.jobs,
        )

    def _connect(self) -> None:
        self.quantity.activated.connect(self._on_quantity)
        self.slider.valueChanged.connect(self._on_dragged)
        for bound in (self.low, self.high):
            bound.setPlaceholderText("no limit")
            bound.editingFinished.connect(self._on_typed)
        self.level.valueChanged.connect(self._show_width)
        self.share.valueChanged.connect(self._show_quantile)
        self.tolerance.valueChanged.connect(self._show_confidence)
        self._chosen.changed.connect(self._on_range)
        for layer in self.layers.values():
            layer.latest.failed.connect(self.jobs.message.fail)
            layer.latest.delayed.connect(partial(self.jobs.message.say, "Filtering this slice…"))
            layer.latest.answered.connect(self._on_answered)

    @property
    def _span(self) -> tuple[float, float]:
        return self.slider.minimum(), self.slider.maximum()

    def _on_quantity(self) -> None:
        self._chosen.set_quantity(self.quantity.currentData())

    def _on_dragged(self, bounds: tuple[float, float]) -> None:
        self._chosen.drag_to(*bounds, self._span)

    def _on_typed(self) -> None:
        try:
            low, high = (parse_number(bound.text(), "A bound") for bound in (self.low, self.high))
            low, high = -math.inf if low is None else low, math.inf if high is None else high
            if not low < high:
                raise InputError("The range must start below its end.")
        except InputError as error:
            self.jobs.message.fail(str(error))
        else:
            self._chosen.set_bounds(low, high)

    def _on_range(self) -> None:
        if self.workspace.result is None:
            return
        switched = self._quantity != self._chosen.quantity
        self._show_range()
        if switched and self.layers["width"].in_view:
            self._show_width()
        elif switched and self.layers["quantile"].in_view:
            self._show_quantile()
        else:
            self._show_probability()

    def _show_range(self) -> None:
        chosen = self._chosen
        self._quantity = chosen.quantity
        self.quantity.setCurrentIndex(self.quantity.findData(chosen.quantity))
        name = range_name(chosen.quantity, *chosen.bounds)
        self.event_text.say(describe(name, self.workspace.result.relative).title)
        for box, bound in zip((self.low, self.high), chosen.bounds, strict=True):
            box.setText("" if math.isinf(bound) else f"{bound:g}")
        if not self.slider.isSliderDown():
            self.slider.blockSignals(True)
            self.slider.setRange(0, 1.25 * self._tops[chosen.quantity])
            self.slider.setValue(chosen.within(self._span))
            self.slider.blockSignals(False)

    def _show_probability(self) -> None:
        chosen = self._chosen
        self._show(
            "probability", probability_map(self.workspace.result, chosen.quantity, *chosen.bounds)
        )

    def _show_width(self) -> None:
        level = self.level.value() / 100
        self._show("width", width_map(self.workspace.result, self._chosen.quantity, level))

    def _show_quantile(self) -> None:
        name, share = self._chosen.quantity, self.share.value() / 100
        self._show("quantile", quantile_map(self.workspace.result, name, share, self._tops[name]))

    def _show_confidence(self) -> None:
        study, result = self.workspace.study, self.workspace.result
        assert study is not None
        legend = confidence_legend(result)
        self.workspace.layers.put(study, legend)
        self._show("confidence", confidence_map(result, self.tolerance.value()), legend.role)

    def _show(self, kind: str, live: LiveMap, *companions: str) -> None:
        if self.jobs.busy:
            self.jobs.reset()  # it is filling in a map that is no longer wanted
        for other in self.layers.keys() - {kind}:
            self.layers[other].latest.forget()
        self.layers[kind].show(live, companions)

    def _on_answered(self) -> None:
        if not self.jobs.busy:
            self.jobs.message.say("")

    def _fill(self) -> None:
        layer = next((layer for layer in self.layers.values() if layer.in_view), None)
        if layer is None:
            self.jobs.message.fail("Show one of the layers above first.")
        else:
            self.jobs.start(layer.fill_steps(), self._on_filled, layer.take)

    def _on_filled(self, _: Any) -> None:
        self.jobs.message.say("All slices are filled.")

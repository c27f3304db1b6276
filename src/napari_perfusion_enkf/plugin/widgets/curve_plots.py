"""The inspector's four plots of one curve's posterior."""

from dataclasses import dataclass

import numpy as np
import pyqtgraph as pg

from ...inference.quantity import CurvePosterior
from ...study.maps import describe, quantity_label, range_name
from ...study.result import Result
from ..pictures import GREEN, ORANGE, SKY, VERMILION, with_unit
from .chosen_range import ChosenRange
from .plots import TEXT, Band, Plots, coloured, dots, faint, line, set_title

_UNITS = {"CT": "HU", "MR": "1/s"}
_DENSITY_POINTS = 60
_KERNEL_POINTS = 200


@dataclass(frozen=True, eq=False)
class Reading:
    """A curve's posterior with its slow parts worked out, as a worker hands it over."""

    curve: CurvePosterior
    quantity: str
    values: np.ndarray
    density: np.ndarray
    summary: str

    @classmethod
    def of(cls, place: str, curve: CurvePosterior, quantity: str, relative: bool) -> "Reading":
        answer = curve[quantity]
        first, low, high, last = (answer.quantile(q) for q in (0.001, 0.05, 0.95, 0.999))
        margin = 0.15 * (last - first) or 0.5
        values = np.linspace(first - margin, last + margin, _DENSITY_POINTS)
        title, unit = quantity_label(quantity, relative)
        summary = (
            f"{title} {answer.mean:.3g} {unit}\n90 % interval: {low:.3g} to {high:.3g}\n"
            f"{place}, misfit {curve.misfit:.2f}"
        )
        _ = curve.kernels
        return cls(curve, quantity, values, answer.density(values), summary)


class CurvePlots(Plots):
    def __init__(self, chosen: ChosenRange) -> None:
        super().__init__(least_height=400)
        self._chosen = chosen
        self._reading: Reading | None = None
        self._relative = False
        self._span = (0.0, 1.0)
        self._tissue_plot, self._aif_plot = self.add(""), self.add("")
        self.fit = Band(self._tissue_plot, SKY)
        self.measured = dots(self._tissue_plot, TEXT)
        self.aif = line(self._aif_plot, VERMILION)
        self.kernel = Band(self.add(f"{coloured('Kernel', GREEN)} (0.001/s) over lag (s)"), GREEN)
        self._density_plot = self.add("Density")
        self._density_plot.getAxis("left").setStyle(showValues=False)
        self.density = line(self._density_plot, TEXT)
        self.shade = pg.LinearRegionItem(brush=faint(ORANGE), pen=pg.mkPen(ORANGE, width=2))
        self._density_plot.addItem(self.shade, ignoreBounds=True)
        self.shade.sigRegionChanged.connect(self._on_dragged)
        chosen.changed.connect(self._show_range)
        self.clear_curves()

    def set_result(self, result: Result) -> None:
        self._relative = result.relative
        unit = _UNITS.get(result.series.modality or "", "")
        for plot, title in (
            (self._tissue_plot, f"Tissue and {coloured('fit', SKY)}"),
            (self._aif_plot, coloured("Arterial input", VERMILION)),
        ):
            set_title(plot, f"{with_unit(title, unit)} over time (s)")
        self.aif.setData(result.aif.times, result.aif.values)

    def show_reading(self, reading: Reading) -> None:
        self._reading = reading
        curve = reading.curve
        self.measured.setData(curve.times, curve.measured)
        self.fit.show(curve.times, curve.fits)
        step = max(1, len(curve.lags) // _KERNEL_POINTS)
        self.kernel.show(curve.lags[::step], 1000 * curve.kernels[:, ::step])
        self.density.setData(reading.values, reading.density)
        if not any(edge.moving for edge in (self.shade, *self.shade.lines)):
            ends = [reading.values[0], reading.values[-1], 0.0]
            ends += [1.15 * bound for bound in self._chosen.bounds if np.isfinite(bound)]
            self._span = (min(ends), max(ends))
            self._density_plot.setXRange(*self._span, padding=0.02)
        self._show_range()

    def clear_curves(self) -> None:
        self._reading = None
        for item in (self.fit, self.kernel, self.measured):
            item.clear()
        self.density.setData([], [])
        self._show_range()

    def _show_range(self) -> None:
        reading, chosen = self._reading, self._chosen
        title = with_unit(*quantity_label(chosen.quantity, self._relative))
        known = reading is not None and reading.quantity == chosen.quantity
        self.shade.setVisible(known)
        if reading is None or not known:
            set_title(self._density_plot, f"Density of {title}")
            return
        probability = reading.curve[chosen.quantity].probability(*chosen.bounds)
        event = describe(range_name(chosen.quantity, *chosen.bounds)).title.replace("<", "&lt;")
        set_title(
            self._density_plot, f"{title}: {coloured(f'{event} = {probability:.2f}', ORANGE)}"
        )
        self.shade.blockSignals(True)
        self.shade.setRegion(chosen.within(self._span))
        self.shade.blockSignals(False)

    def _on_dragged(self) -> None:
        low, high = self.shade.getRegion()
        self._chosen.drag_to(low, high, self._span)

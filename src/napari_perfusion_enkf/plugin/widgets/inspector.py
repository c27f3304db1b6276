"""The posterior of the voxel under the pointer, or of a drawn region."""

from functools import partial
from typing import Any

import numpy as np
from napari.layers import Labels, Layer, Shapes

from ...analysis.regions import region_steps
from ...core.errors import InputError
from ...study.result import Result
from ..drawn import drawn_labels
from ..pictures import INSPECTED, MARK_COLOURS, REGIONS, labels_picture, points_picture
from ..workspace import Workspace
from .chosen_range import ChosenRange
from .curve_plots import CurvePlots, Reading
from .jobs import JobBar, Latest, explain
from .parts import Message, TableWidget, ask_to_save, button, one_shot, row
from .source_choice import SourceChoice
from .tool import Tool

POINTER, CLICKED = "Voxel under the pointer", "Clicked voxel"
HINT = "Point at the brain. A click holds a voxel.\nBands hold 90 % of the posterior.\n"
STROKE_PAUSE_MS = 300


class Inspector(Tool):
    def __init__(self, workspace: Workspace, chosen: ChosenRange) -> None:
        super().__init__(workspace)
        self._chosen = chosen
        self._quantity = chosen.quantity
        self._voxel: tuple[int, ...] | None = None
        self._regions: tuple[np.ndarray, Any] | None = None
        self.source = SourceChoice(
            workspace, "Inspect", "What the plots show.", (POINTER, CLICKED), (Labels, Shapes)
        )
        self.draw_button = button("Draw region", self._draw, "Paint regions, one per label.")
        self.summary = Message()
        self.plots = CurvePlots(chosen)
        self.table = TableWidget(most_rows=3, fit=False)
        self.save_button = button("Save table…", self._save, "All regions and quantities, as CSV.")
        self.jobs = JobBar()
        self.latest = Latest(self)
        self._pause = one_shot(self, STROKE_PAUSE_MS)
        self.source.box.native.setMinimumWidth(190)
        top = row(self.source.box, self.draw_button)
        self.fill(
            top,
            self.summary,
            self.plots,
            self.table,
            self.save_button,
            self.jobs,
            stretch=self.plots,
        )
        self.source.box.changed.connect(self._on_source)
        self.table.itemSelectionChanged.connect(self._ask)
        self._pause.timeout.connect(self._measure_regions)
        self.latest.answered.connect(self._show)
        self.latest.failed.connect(self._show_nothing)
        self.latest.delayed.connect(self._show_waiting)
        chosen.changed.connect(self._on_range)
        workspace.events.pointed.connect(self._on_pointed)
        workspace.events.edited.connect(self._on_edited)
        workspace.events.layers_changed.connect(self._refresh_sources)
        self.restart()

    def restart(self) -> None:
        self._voxel, self._quantity = None, self._chosen.quantity
        if (result := self.workspace.result) is not None:
            self.plots.set_result(result)
        if self.source.value == CLICKED:
            self.source.clear()
        self._on_source()

    def showEvent(self, event: Any) -> None:
        self._show_marker()

    def hideEvent(self, event: Any) -> None:
        self._show_marker()

    def _show_marker(self) -> None:
        study = self.workspace.study
        if study is not None and (marker := self.workspace.layers.of(study).get(INSPECTED)):
            marker.visible = self.isVisible() and self.source.value == CLICKED

    def _refresh_sources(self) -> None:
        self.source.refresh()

    def _on_source(self) -> None:
        self.latest.forget()
        self.jobs.reset()
        self._show_regions(None, None)
        self._show_marker()
        if isinstance(self.source.value, Layer):
            self._measure_regions()
        elif self._voxel is None:
            self._show_nothing(HINT)
        else:
            self._ask()

    def _on_pointed(self, position: Any, clicked: bool) -> None:
        study, source = self.workspace.study, self.source.value
        if study is None or study.result is None or not self.isVisible():
            return
        if isinstance(source, Layer) or (source == CLICKED and not clicked):
            return
        voxel = study.grid.voxel_at(position) if self.workspace.viewer.dims.ndisplay == 2 else None
        if voxel is None or not study.result.mask[voxel]:
            return  # the last voxel stays while the pointer travels to this panel
        if voxel != self._voxel:
            self._voxel = voxel
            self._ask()
        if clicked:
            self.source.choose(CLICKED)
            marker = points_picture(INSPECTED, "Inspected voxel", [voxel], "white", study)
            self.workspace.layers.put(study, marker).visible = True

    def _on_range(self) -> None:
        if self._quantity != self._chosen.quantity:
            self._quantity = self._chosen.quantity
            self._ask()

    def _ask(self) -> None:
        result = self.workspace.result
        if result is None:
            return
        if self._regions is not None and self.table.currentRow() >= 0:
            labels, table = self._regions
            number = int(table.rows[self.table.currentRow()][0])
            self.latest.request(partial(_read_region, result, labels, number, self._quantity))
        elif self._voxel is not None and not isinstance(self.source.value, Layer):
            self.latest.request(partial(_read_voxel, result, self._voxel, self._quantity))

    def _show(self, reading: Reading) -> None:
        self.summary.say(reading.summary)
        self.plots.show_reading(reading)

    def _show_nothing(self, reason: str) -> None:
        self.summary.say(reason)
        self.plots.clear_curves()

    def _show_waiting(self) -> None:
        self._show_nothing("Filtering this slice…\n\n")

    def _draw(self) -> None:
        study = self.workspace.study
        if study is None:
            return
        layer = self.workspace.layers.of(study).get(REGIONS)
        if layer is None:
            empty = np.zeros(study.grid.shape, np.uint8)
            layer = self.workspace.layers.put(
                study, labels_picture(REGIONS, "Regions", empty, *MARK_COLOURS, opacity=0.7)
            )
        else:
            layer.selected_label = int(layer.data.max()) + 1
        self.workspace.layers.paint_on(layer)
        self.source.choose(layer)

    def _on_edited(self, layer: Layer) -> None:
        if layer is self.source.value:
            self._pause.start()

    def _measure_regions(self) -> None:
        study, layer = self.workspace.study, self.source.value
        if study is None or study.result is None or not isinstance(layer, Layer):
            return
        try:
            labels = drawn_labels(layer, study.grid)
        except InputError:
            self._show_regions(None, None)
            self._show_nothing("Draw a region on the brain.\n\n")
            return
        self.jobs.start(region_steps(study.result, labels), partial(self._show_regions, labels))

    def _show_regions(self, labels: np.ndarray | None, table: Any) -> None:
        self._regions = None
        self.table.show_rows(*((table.columns, table.rows) if table else ((), ())))
        self.save_button.setVisible(table is not None)
        if labels is not None:
            numbers = [int(cells[0]) for cells in table.rows]
            painted = getattr(self.source.value, "selected_label", None)
            self.table.selectRow(numbers.index(painted) if painted in numbers else len(numbers) - 1)
            self._regions = labels, table
            self._ask()

    def _save(self) -> None:
        regions = self._regions
        if regions is not None and (path := ask_to_save(self, "Region table", "regions.csv")):
            try:
                regions[1].save(path)
            except (InputError, OSError) as error:
                self.jobs.message.fail(explain(error))
            else:
                self.jobs.message.say(f"Saved to {path}")


def _read_voxel(result: Result, voxel: tuple[int, ...], quantity: str) -> Reading:
    place = "Voxel z {}, y {}, x {}".format(*voxel)
    return Reading.of(place, result.posterior.voxel(voxel), quantity, result.relative)


def _read_region(result: Result, labels: np.ndarray, number: int, quantity: str) -> Reading:
    curve = result.posterior.region(labels == number)
    return Reading.of(f"Mean curve of region {number}", curve, quantity, result.relative)

"""One slice's maps along the time slider, and the uncertainty that remained at each time."""

from dataclasses import replace
from functools import partial

import numpy as np
import pyqtgraph as pg
from qtpy.QtWidgets import QComboBox, QLabel

from ...analysis.replay import (
    FrameDone,
    UncertaintyCurve,
    frame_counts,
    replay_maps,
    uncertainty_steps,
)
from ...study.maps import quantity_label
from ...study.result import Result
from ..pictures import GREEN, LIVE, ORANGE, SKY, map_picture, with_unit
from ..workspace import Workspace
from .jobs import JobBar, Latest
from .parts import Message, button, row
from .plots import TEXT, Plots, coloured, faint, line, set_title
from .tool import Tool

ROLE = LIVE + "replay"
INTRODUCTION = (
    "Move or play the time slider to watch the estimate sharpen. "
    "Each frame shows what was known by then."
)


class Replay(Tool):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._z: int | None = None
        self._known: dict[int, dict[str, np.ndarray]] = {}  # by the number of frames used
        self._asked = 0
        self._values = np.empty(0)
        self.start_button = button("Replay this slice", self._start)
        self.map = QComboBox()
        self.plots = Plots(least_height=260)
        self._plot = self.plots.add("")
        self.std, self.change = line(self._plot, SKY), line(self._plot, ORANGE)
        self.spare = pg.LinearRegionItem(brush=faint(GREEN), pen=pg.mkPen(None), movable=False)
        self.now = pg.InfiniteLine(pen=TEXT, movable=True)
        for item in (self.spare, self.now):
            self._plot.addItem(item, ignoreBounds=True)
        self.verdict = Message()
        self.jobs = JobBar()
        self.latest = Latest(self)
        self.plots.setMaximumHeight(260)
        chooser = row(QLabel("Map"), self.map)
        self.fill(
            Message(INTRODUCTION), chooser, self.start_button, self.jobs, self.plots, self.verdict
        )
        self.map.activated.connect(self._show_layer)
        self.now.sigDragged.connect(self._on_dragged)
        self.latest.answered.connect(self._take)
        self.latest.failed.connect(self.jobs.message.fail)
        workspace.events.moved.connect(self._follow_slider)
        self.restart()

    def restart(self) -> None:
        self._clear()
        self.map.clear()
        if (result := self.workspace.result) is None:
            return
        for name in result.maps:
            if result.describe(name).quantity == "cbf":
                self.map.addItem(result.describe(name).title, name)
        self._plot.setLabel("left", with_unit(*quantity_label("cbf", result.relative)))
        self._plot.getAxis("left").setWidth(44)
        legend = f"{coloured('Std', SKY)} and {coloured('change to come', ORANGE)}"
        set_title(self._plot, f"{legend} over time (s)")
        self._plot.setXRange(result.series.times[0], result.series.times[-1])
        self._follow_slider()

    def _clear(self) -> None:
        self.jobs.reset()
        self.latest.forget()
        self._asked = 0
        self._z, self._known, self._values = None, {}, np.empty(0)
        self.std.setData([], [])
        self.change.setData([], [])
        self.spare.hide()
        self.verdict.say("")

    def _start(self) -> None:
        result, z = self.workspace.result, self.workspace.slice
        if z != self._z or not (self.jobs.busy or self.verdict.text()):
            self._clear()
            self._z = z
            self.jobs.start(uncertainty_steps(result, z), self._show_curve, self._take)
        self._show_layer()

    def _show_layer(self) -> None:
        study, result = self.workspace.study, self.workspace.result
        if study is None or self._z is None:
            return
        shape = (len(result.series.times), 1, *study.grid.shape[1:])
        self._values = np.full(shape, np.nan, np.float32)
        for frames in sorted(self._known):
            self._write(frames)
        name = self.map.currentData()
        like = map_picture(name, result.maps[name], result.relative)
        if name == "cbf_std":  # it starts far above its final value
            like.style["contrast_limits"] = (0, 2.5 * like.style["contrast_limits"][1])
        picture = replace(
            like, role=ROLE, name=f"{like.name} replay", values=self._values, z=self._z
        )
        self.workspace.layers.put(study, picture)
        self.workspace.layers.show_only(study, [ROLE])
        self._follow_slider()

    def _follow_slider(self) -> None:
        """The frame in view is worked out first, whatever the pass over the scan has reached."""
        result = self.workspace.result
        if result is None:
            return
        frames = self.workspace.frame + 1
        self.now.setValue(result.series.times[frames - 1])
        in_view = self._z == self.workspace.slice and ROLE in self.workspace.in_view
        at_hand = frames in self._known or (self.latest.busy and frames == self._asked)
        if in_view and not at_hand and frames >= frame_counts(result)[0]:
            self._asked = frames
            self.latest.request(partial(_one_frame, result, self.workspace.slice, frames))

    def _on_dragged(self) -> None:
        times = self.workspace.result.series.times
        self.workspace.go_to_frame(int(np.abs(times - self.now.value()).argmin()))

    def _take(self, step: object) -> None:
        if isinstance(step, FrameDone) and self.workspace.study is not None:
            self._known[step.frames] = step.maps
            self._write(step.frames)
            self.workspace.layers.redraw(self.workspace.study)

    def _write(self, frames: int) -> None:
        """An estimate stands until the next one that is known, so no frame shows its future."""
        until = min((later - 1 for later in self._known if later > frames), default=None)
        self._values[frames - 1 : until, 0] = self._known[frames][self.map.currentData()]

    def _show_curve(self, curve: UncertaintyCurve) -> None:
        self.std.setData(curve.times, curve.std)
        self.change.setData(curve.times, curve.change)
        self._plot.setYRange(0, max(curve.std.max(), curve.change.max()))
        verdict = "the flow was still settling when the scan ended"
        if curve.enough is not None:
            self.spare.setRegion((curve.enough, curve.times[-1]))
            self.spare.show()
            verdict = (
                f"for flow, the scan could have stopped at {curve.enough:.3g} s of "
                f"{curve.times[-1]:.3g} s. Volume and transit time may need the rest"
            )
        self.verdict.say(f"Slice {self._z}, median voxel: {verdict}.")


def _one_frame(result: Result, z: int, frames: int) -> FrameDone:
    return FrameDone("Replaying", frames=frames, maps=replay_maps(result, z, frames))

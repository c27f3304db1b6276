"""Core, hypoperfusion and mismatch, each with its interval."""

from html import escape

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFormLayout, QWidget

from ...analysis.stroke import StrokeSummary, stroke_steps
from ...core.settings import Settings
from ..pictures import map_picture
from ..workspace import Workspace
from .jobs import JobBar
from .parts import Message, button, spin_box
from .tool import Tool

INTERVALS = "Brackets give 90 % intervals."
_ROW = '<p style="margin: 5px 0">{}<br><b style="font-size: 11pt">{}</b></p>'


class Stroke(Tool):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.core = spin_box(
            100 * Settings.core_fraction, 1, 99, " %", "Relative to normal tissue's flow."
        )
        self.tmax = spin_box(
            Settings.tmax_threshold, 0.1, 60, " s", "Time to the kernel's maximum."
        )
        self.measure_button = button("Measure volumes", self._measure)
        self.jobs = JobBar()
        self.volumes = Message()
        self.volumes.setTextFormat(Qt.TextFormat.RichText)
        self.notes = Message()
        thresholds = QWidget()
        form = QFormLayout(thresholds)
        form.setContentsMargins(0, 0, 0, 0)
        form.addRow("Core: flow under (of normal)", self.core)
        form.addRow("Hypoperfusion: Tmax over", self.tmax)
        self.fill(thresholds, self.measure_button, self.jobs, self.volumes, self.notes)
        self.restart()

    def restart(self) -> None:
        self.jobs.reset()
        study = self.workspace.study
        summary = study.stroke if study else None
        if study is not None and study.result is not None:
            used = summary or study.result.settings
            self.core.setValue(100 * used.core_fraction)
            self.tmax.setValue(used.tmax_threshold)
        self._tabulate(summary)

    def _measure(self) -> None:
        steps = stroke_steps(
            self.workspace.result,
            core_fraction=round(self.core.value() / 100, 3),
            tmax_threshold=self.tmax.value(),
        )
        self.jobs.start(steps, self._show)

    def _show(self, summary: StrokeSummary) -> None:
        study = self.workspace.study
        assert study is not None
        study.stroke = summary
        self._tabulate(summary)
        for name, values in summary.maps.items():
            self.workspace.layers.put(study, map_picture(name, values, relative=False))
        self.workspace.layers.show_only(study, ["p_hypoperfusion", "p_core"])

    def _tabulate(self, summary: StrokeSummary | None) -> None:
        rows = summary.rows() if summary else []
        self.volumes.say("".join(_ROW.format(*map(escape, cells)) for cells in rows))
        self.notes.warn((INTERVALS, *summary.notes) if summary else ())

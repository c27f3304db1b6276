"""What the preparation found, so that it can be checked and overridden."""

from functools import partial

import numpy as np
import pyqtgraph as pg

from ...study.result import Result
from ..pictures import BLUE, GREEN, ORANGE, PINK, SKY, VERMILION
from ..results import show_roles
from ..workspace import Workspace
from .parts import Message, button, row
from .plots import Plots, coloured, faint, line, set_title
from .tool import Tool

_VIEWS = {
    "Mask": ("mask",),
    "AIF voxels": ("vein_voxels", "aif_voxels"),
    "Vessels": ("vessels",),
    "Baseline": ("baseline",),
    "Noise": ("noise_std",),
    "Misfit": ("misfit",),
}
_AIF_SOURCES = {
    "given": "from a table",
    "voxels": "from the voxels you marked",
    "study": "the study's own",
    "automatic": "found in the image",
}
_AXIS_COLOURS = {"z": ORANGE, "y": GREEN, "x": PINK}
OVERRIDE = (
    "To override a step, paint on the mask, add or delete AIF points, or use Advanced in "
    "Perfusion maps. Then run again."
)


class Preparation(Tool):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.facts = Message()
        self.buttons = {text: button(text, partial(self._show, text)) for text in _VIEWS}
        self.plots = Plots(least_height=300)
        plot = self.plots.add(
            f"{coloured('Arterial input', VERMILION)} and {coloured('baseline', SKY)} over time (s)"
        )
        self.aif = line(plot, VERMILION)
        self.baseline = pg.LinearRegionItem(brush=faint(BLUE), pen=pg.mkPen(None), movable=False)
        plot.addItem(self.baseline, ignoreBounds=True)
        self._motion_plots = [self.plots.add(""), self.plots.add("")]
        self.motion = [
            line(plot, colour) for plot in self._motion_plots for colour in _AXIS_COLOURS.values()
        ]
        buttons = list(self.buttons.values())
        rows = row(*buttons[:3]), row(*buttons[3:])
        self.fill(self.facts, *rows, self.plots, Message(OVERRIDE), stretch=self.plots)
        self.restart()

    def restart(self) -> None:
        if (result := self.workspace.result) is None:
            return
        prepared, times = result.prepared, result.series.times
        self.facts.say(_facts(result))
        self.buttons["AIF voxels"].setEnabled(len(prepared.aif_voxels) > 0)
        self.aif.setData(result.aif.times, result.aif.values)
        self.baseline.setVisible(prepared.baseline_frames > 0)
        self.baseline.setRegion((times[0], times[max(prepared.baseline_frames - 1, 0)]))
        axes = ", ".join(coloured(axis, colour) for axis, colour in _AXIS_COLOURS.items())
        titles = (f"Shift along {axes} (mm)", f"Turn about {axes} (degrees)")
        for plot, title in zip(self._motion_plots, titles, strict=True):
            set_title(plot, title)
            plot.setVisible(prepared.motion is not None)
            plot.getViewBox().setLimits(minYRange=1)  # jitter must not look like motion
        if prepared.motion is not None:
            for curve, values in zip(self.motion, prepared.motion.T, strict=True):
                curve.setData(times, values)

    def _show(self, text: str) -> None:
        show_roles(self.workspace, _VIEWS[text])
        study = self.workspace.study
        if text == "AIF voxels" and study is not None:
            slices = self.workspace.result.prepared.aif_voxels[:, 0]
            if self.workspace.slice not in slices:
                self.workspace.go_to_slice(int(np.bincount(slices).argmax()))


def _facts(result: Result) -> str:
    prepared = result.prepared
    aif = _AIF_SOURCES[result.aif_source]
    if prepared.venous_scale != 1:
        aif += f", scaled by {prepared.venous_scale:.2f} to a vein"
    volume = np.count_nonzero(result.mask) * result.voxel_ml
    frames = prepared.baseline_frames
    return "\n".join(
        [
            f"AIF: {aif}",
            f"Mask: {volume:.0f} ml, {result.mask_source}",
            f"Baseline: {f'the first {frames} frames' if frames else 'none estimated'}",
            f"Motion: {'not corrected' if prepared.motion is None else 'see below'}",
        ]
    )

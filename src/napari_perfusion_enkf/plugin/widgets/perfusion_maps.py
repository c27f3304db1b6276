"""The main widget: choose a study, press Run, look at the maps."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox, PushButton
from qtpy.QtWidgets import QLabel

from ...core.errors import InputError
from ...core.progress import Progress
from ...results.record import read_record, settings_from_json
from ...study.filling import SliceDone, Started
from ...study.result import Result
from ..results import add_usual_layers, show_result
from ..study import Study
from ..workspace import Workspace
from .jobs import JobBar
from .map_chooser import MapChooser
from .parts import Collapsible, Message, Panel, ask_to_open, button, column, row
from .run_options import RunOptions
from .saving import Saving

WELCOME = (
    "Drop a DICOM folder or a 4D NIfTI file on the window, or choose "
    "File > Open Sample > Stroke phantom."
)
STILL = 0.5  # mm or degrees
DISCLAIMER = "For research only. Not a medical device."


@dataclass
class _Run:
    """A run under way. `earlier` comes back if it is interrupted."""

    study: Study
    earlier: Result | None
    inputs: list[Any]
    partial: Started | None = None
    slices: list[int] = field(default_factory=list)


class PerfusionMaps(Panel):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self._workspace = workspace = Workspace.of(napari_viewer)
        self._run: _Run | None = None
        self._shown: Study | None = None
        self.study = ComboBox(choices=self._studies, tooltip="The study to analyse and explore.")
        self.study.native.setMinimumWidth(190)
        self.facts = Message()
        self.run_button = PushButton(text="Run", tooltip="Prepare the study and compute its maps.")
        self.run_button.native.setStyleSheet("QPushButton {font-weight: bold; padding: 9px}")
        self.jobs = JobBar()
        self.warnings = Message()
        self.maps = MapChooser(workspace)
        self.explore_button = button(
            "Explore the uncertainty",
            partial(workspace.open_widget, "Explore"),
            "Voxel inspector, live thresholds, replay, stroke volumes and the preparation.",
        )
        self.saving = Saving(workspace)
        self.options = RunOptions(workspace)
        self.load_button = button(
            "Load settings…", self._load_settings, "Take the settings of a saved run.json."
        )
        self.advanced = Collapsible("Advanced", self.options, self.load_button)
        self._lay_out()
        self.study.changed.connect(self._choose_study)
        self.run_button.changed.connect(self.run)
        self.jobs.busy_changed.connect(self._enable)
        self.closing.connect(self.jobs.cancel)
        self.jobs.interrupted.connect(self._on_interrupted)
        workspace.changed.connect(self._refresh)
        workspace.events.layers_changed.connect(self._on_layers_changed)
        self._refresh()

    def run(self) -> None:
        study = self._workspace.study
        if study is None or self.jobs.busy:
            return
        try:
            steps = self.options.steps(study)
        except InputError as error:
            self.jobs.message.fail(str(error))
            return
        self._run = _Run(study, study.result, self.options.layers)
        self.jobs.start(steps, self._on_done, self._on_step)

    def _lay_out(self) -> None:
        open_button = button("Open…", partial(self._workspace.open_widget, "Open study"))
        self._outputs = column(row(QLabel("Show"), self.maps), self.explore_button, self.saving)
        disclaimer = Message(DISCLAIMER)
        disclaimer.setEnabled(False)
        self.fill(
            row(QLabel("Study"), self.study, open_button),
            self.facts,
            self.run_button,
            self.jobs,
            self.warnings,
            self._outputs,
            self.advanced,
        )
        self.column.addWidget(disclaimer)

    def _studies(self, box: Any = None) -> list[tuple[str, Study]]:
        studies = self._workspace.layers.studies
        names = [study.name for study in studies]
        return [
            (f"{study.name} [{place}]" if study.name in names[:place] else study.name, study)
            for place, study in enumerate(studies)
        ]

    def _choose_study(self) -> None:
        self._workspace.choose(self.study.value)

    def _on_layers_changed(self) -> None:
        if self._run is not None and self._run.study not in self._workspace.layers.studies:
            self.jobs.cancel()
        with self.study.changed.blocked():
            self.study.reset_choices()
            if self._workspace.study in self.study.choices:
                self.study.value = self._workspace.study

    def _refresh(self) -> None:
        self._on_layers_changed()
        study = self._workspace.study
        if study is not self._shown and not self.jobs.busy:
            self.jobs.reset()
        if study is not self._shown and study is not None and study.saved is not None:
            self.options.form.load(study.saved.settings)
        self._shown = study
        self.facts.say(_facts(study))
        source = study and (study.result or study.saved or study.series)
        self.warnings.warn(source.warnings if source else ())
        self._enable()

    def _enable(self) -> None:
        study = self._workspace.study
        self.run_button.enabled = bool(study and study.series) and not self.jobs.busy
        self.explore_button.setEnabled(self._workspace.result is not None)
        self._outputs.setVisible(bool(study and (study.result or study.saved)))

    def _on_step(self, step: Progress) -> None:
        run = self._run
        if run is None:
            return
        if isinstance(step, Started):
            run.partial = step
            self._workspace.set_result(run.study, None)
        elif isinstance(step, SliceDone):
            run.slices.append(step.z)
            if len(run.slices) == 1:  # the first slice sets the colour scales
                show_result(self._workspace, run.study, run.partial, run.inputs)
            else:
                self._workspace.layers.redraw(run.study)

    def _on_done(self, result: Result) -> None:
        run, self._run = self._run, None
        assert run is not None
        show_result(self._workspace, run.study, result, run.inputs)
        self._workspace.set_result(run.study, result)
        add_usual_layers(self._workspace, run.study)
        motion = result.prepared.motion
        if run.study is self._workspace.study and motion is not None and abs(motion).max() > STILL:
            self._workspace.go_to_frame(0)  # the maps lie where the head was then
        count = len(run.slices)
        self.jobs.message.say(
            f"Finished {count} slice{'s' * (count != 1)} with the {result.settings.model} model."
        )

    def _on_interrupted(self) -> None:
        run, self._run = self._run, None
        if run is None or run.partial is None or run.study not in self._workspace.layers.studies:
            return
        if run.earlier is not None:
            show_result(self._workspace, run.study, run.earlier, run.inputs)
            self._workspace.set_result(run.study, run.earlier)
        elif run.slices:
            self.warnings.warn(["The maps are incomplete: the run did not finish."])

    def _load_settings(self) -> None:
        path = ask_to_open(self, "Settings of a saved run", "run.json (*.json)")
        if path is None:
            return
        try:
            self.options.form.load(settings_from_json(read_record(path)["settings"], path))
        except InputError as error:
            self.jobs.message.fail(str(error))
        else:
            self.jobs.message.say("Settings loaded. The AIF and the mask are chosen apart.")


def _facts(study: Study | None) -> str:
    if study is None:
        return WELCOME
    slices, rows, columns = study.grid.shape
    size = f"{columns} × {rows} × {slices}"  # noqa: RUF001
    if study.series is None:
        return f"Saved result, {size}. Open its study to run it again with the same settings."
    steps = np.diff(study.series.times)
    uneven = np.ptp(steps) > 0.1 * study.grid.interval
    interval = f"{steps.min():.3g} to {steps.max():.3g}" if uneven else f"{study.grid.interval:.3g}"
    modality = study.series.modality or "Unknown modality"
    return f"{modality}, {size}, {len(steps) + 1} frames {interval} s apart"

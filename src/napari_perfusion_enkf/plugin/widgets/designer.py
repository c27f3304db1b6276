"""Paint lesions, simulate a scan of them, and see how well it is analysed."""

from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox, FloatSpinBox, SpinBox

from ...analysis.truth import comparison_steps
from ...core.errors import InputError
from ...phantom.anatomy import make_labels, with_lesions
from ...phantom.curves import RESIDUES
from ...phantom.simulate import make_phantom
from ..pictures import FLOW, LESIONS, ORANGE, VERMILION, labels_picture
from ..results import show_roles
from ..study import Study
from ..workspace import Workspace
from .jobs import JobBar
from .parts import Message, Panel, TableWidget, button, form, heading, row

NAME = "Designed phantom"
BRUSHES = {"Reduced": 1, "Severely reduced": 2, "Erase": 0}
HINT = "Choose a brush and paint on any slice. Paint counts on grey and white matter."


class Designer(Panel):
    """Every simulation replaces the series of one study, so the paint stays for the next."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self._workspace = Workspace.of(napari_viewer)
        self._healthy = make_labels(lesions=False)
        self._study: Study | None = None
        self._compared: Any = None
        self.brushes = {
            text: button(text, partial(self._paint, label)) for text, label in BRUSHES.items()
        }
        self.noise = FloatSpinBox(label="Noise (HU)", value=1.25, max=100, step=0.25)
        self.interval = FloatSpinBox(
            label="Frame interval (s)", value=1, min=0.25, max=5, step=0.25
        )
        self.delay = FloatSpinBox(
            label="Delay in lesions (s)",
            max=20,
            step=0.5,
            tooltip="How late the bolus arrives there.",
        )
        self.residue = ComboBox(label="Residue function", choices=tuple(RESIDUES))
        self.seed = SpinBox(label="Seed", tooltip="Another seed gives other noise.")
        self._form = form(self.noise, self.interval, self.delay, self.residue, self.seed)
        self.run_button = button(
            "Simulate and run", self._simulate, "The run takes its settings from Perfusion maps."
        )
        self.jobs = JobBar()
        self.table = TableWidget()
        self.compare_button = button("Show beside the truth", self._show_beside_truth)
        self.fill(
            heading("1. Lesions"),
            Message(HINT),
            row(*self.brushes.values()),
            heading("2. Scan"),
            self._form,
            self.run_button,
            self.jobs,
            self.table,
            self.compare_button,
        )
        self.setMinimumWidth(380)  # for the table
        self.compare_button.hide()
        self._workspace.changed.connect(self._compare)

    def _lesions(self) -> tuple[Study, Any]:
        """The designer's study and its layer to paint on, made anew if they are missing."""
        workspace = self._workspace
        if self._study is None or self._study not in workspace.layers.studies:
            phantom = make_phantom(labels=self._healthy)
            self._study = Study.of_series(NAME, phantom.series, phantom)
            workspace.add_study(self._study)
            workspace.centre()
        study = self._study
        workspace.choose(study)
        layer = workspace.layers.of(study).get(LESIONS)
        if layer is None:
            blank = np.zeros_like(self._healthy)
            layer = workspace.layers.put(
                study, labels_picture(LESIONS, "Lesions", blank, ORANGE, VERMILION)
            )
        return study, layer

    def _paint(self, label: int) -> None:
        _, layer = self._lesions()
        show_roles(self._workspace, [LESIONS])
        layer.selected_label = label
        self._workspace.layers.paint_on(layer)

    def _simulate(self) -> None:
        study, layer = self._lesions()
        try:
            phantom = make_phantom(
                labels=with_lesions(self._healthy, study.grid.stored(layer.data)),
                noise=self.noise.value,
                interval=self.interval.value,
                delay=self.delay.value,
                residue=self.residue.value,
                seed=self.seed.value,
            )
        except InputError as error:
            self.jobs.message.fail(str(error))
            return
        layer.mode = "pan_zoom"
        main = self._workspace.open_widget("Perfusion maps")
        main.jobs.cancel()
        self._workspace.replace_series(study, Study.of_series(NAME, phantom.series, phantom))
        main.run()

    def _compare(self) -> None:
        study = self._study
        result = study.result if study is self._workspace.study and study is not None else None
        if result is self._compared:
            return
        self._compared = result
        self.jobs.reset()
        self.table.hide()
        self.compare_button.hide()
        if study is not None and study.phantom is not None and result is not None:
            self._workspace.open_widget("Phantom designer")
            self.jobs.start(comparison_steps(result, study.phantom), self._tabulate)

    def _tabulate(self, table: Any) -> None:
        self.table.show_rows(
            ["\n".join(title.rsplit(" ", 1)) for title in table.columns], table.rows
        )
        self.compare_button.show()
        self._show_beside_truth()

    def _show_beside_truth(self) -> None:
        show_roles(self._workspace, ["true_cbf", "cbf_std", FLOW], side_by_side=True)

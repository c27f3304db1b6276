"""The advanced part of the main widget: what goes into a run."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, ComboBox
from napari.layers import Labels, Layer, Points, Shapes
from qtpy.QtWidgets import QWidget

from ...core.errors import InputError
from ...core.progress import Progress, Steps
from ...core.series import Series
from ...core.settings import Settings
from ...io.aif_table import read_aif
from ...io.mask import read_mask
from ...study.pipeline import analysis_steps
from ...study.result import Result
from ..drawn import drawn_labels
from ..study import Study, tag_of
from ..workspace import Workspace
from .parts import stack
from .settings_form import SettingsForm
from .source_choice import SourceChoice

AUTOMATIC, FIND_AIF = "Automatic", "Find in the image"
WHOLE_VOLUME, CURRENT_SLICE = "Whole volume", "Current slice"
PAPER_QUANTITIES = ("cbf", "cbv", "mtt", "tmax")


class RunOptions(QWidget):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self._study = workspace.study
        self.aif_source = SourceChoice(
            workspace,
            "AIF",
            "The arterial input. Automatic takes the study's own, or else finds an artery. "
            "A file is a table of time and value; a layer marks arterial voxels.",
            (AUTOMATIC, FIND_AIF),
            (Points, Labels, Shapes),
            "Tables (*.csv *.tsv *.txt);;All files (*)",
        )
        self.mask_source = SourceChoice(
            workspace,
            "Mask",
            "The voxels to analyse. Automatic finds the brain.",
            (AUTOMATIC,),
            (Labels, Shapes),
            "Masks (*.nii *.nii.gz *.tif *.tiff *.npy);;All files (*)",
        )
        self.extent = ComboBox(label="Slices", choices=(WHOLE_VOLUME, CURRENT_SLICE))
        self.form = SettingsForm()
        self.times_too = CheckBox(
            label="Also MTT and Tmax", tooltip="They take the paper's model much longer than flow."
        )
        self.form.container.append(self.times_too)
        for place, control in enumerate((self.aif_source.box, self.mask_source.box, self.extent)):
            self.form.container.insert(place, control)
        stack(self, self.form.container)
        self.form.controls["model"].changed.connect(self._show_model)
        self._show_model()
        workspace.events.layers_changed.connect(self._refresh)
        workspace.changed.connect(self._forget_other_study)
        workspace.events.edited.connect(self._take_edit)

    @property
    def layers(self) -> list[Layer]:
        """The layers that a run reads, and so must not replace."""
        return [
            each.value
            for each in (self.aif_source, self.mask_source)
            if isinstance(each.value, Layer)
        ]

    def steps(self, study: Study) -> Steps[Result]:
        """The run as the controls stand now. Raises InputError for a setting that is no good."""
        if study.series is None:
            raise InputError("This is a saved result. Open its study to run it again.")
        settings = self.form.settings()
        series = (
            replace(study.series, aif=None) if self.aif_source.value == FIND_AIF else study.series
        )
        aif, mask = (
            drawn_labels(each.value, study.grid) > 0
            if isinstance(each.value, Layer)
            else each.value
            for each in (self.aif_source, self.mask_source)
        )
        z = self._workspace.slice
        all_four = settings.model == "paper" and self.times_too.value
        return _steps(
            series,
            settings,
            None if isinstance(aif, str) else aif,
            None if isinstance(mask, str) else mask,
            slices=[z] if self.extent.value == CURRENT_SLICE else None,
            quantities=PAPER_QUANTITIES if all_four else None,
            first_slice=z,
        )

    def _show_model(self) -> None:
        self.times_too.visible = self.form.controls["model"].value == "paper"

    def _refresh(self) -> None:
        self.aif_source.refresh()
        self.mask_source.refresh()

    def _forget_other_study(self) -> None:
        """One patient's AIF or mask must never slip into another's run."""
        study = self._workspace.study
        if self._study is not None and study is not self._study:
            self.aif_source.clear()
            self.mask_source.clear()
        self._study = study

    def _take_edit(self, layer: Layer) -> None:
        """Correcting the mask or the AIF voxels is enough to have the next run use them."""
        tag = tag_of(layer)
        if tag and tag.study is self._workspace.study and tag.role in ("mask", "aif_voxels"):
            (self.mask_source if tag.role == "mask" else self.aif_source).choose(layer)


def _steps(
    series: Series, settings: Settings, aif: Any, mask: Any, **options: Any
) -> Steps[Result]:
    yield Progress("Reading")
    if isinstance(aif, Path):
        aif = read_aif(aif, series.times)
    if isinstance(mask, Path):
        mask = read_mask(mask, series)
    return (yield from analysis_steps(series, settings, aif=aif, mask=mask, **options))

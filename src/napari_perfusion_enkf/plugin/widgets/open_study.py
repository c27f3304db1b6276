"""The reader widget: list what a path holds, correct it, load it."""

from pathlib import Path
from typing import Any

from magicgui.widgets import ComboBox, LineEdit
from qtpy.QtWidgets import QLineEdit

from ...core.errors import InputError
from ...core.series import MODALITIES
from ...io.read import SeriesInfo, list_series, read_series
from ...results.folder import is_result, load_result
from ..foreign import describe_layer, layer_series
from ..reading import study_name
from ..study import Study
from ..workspace import Workspace
from .jobs import JobBar, one_step
from .parts import (
    Message,
    Panel,
    TableWidget,
    ask_for_folder,
    ask_to_open,
    button,
    form,
    parse_number,
    row,
)

COLUMNS = ("Series", "Type", "Size", "Frames", "Step")
UNKNOWN = "choose…"
NEEDS_MODALITY = (
    "The files do not say what they hold. Choose the modality: CT for Hounsfield units, MR for "
    "DSC signal, or concentration."
)


class OpenStudy(Panel):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self._workspace = Workspace.of(napari_viewer)
        self._source: Any = None  # a path or a layer
        self._found: list[SeriesInfo] = []
        self.path = QLineEdit()
        self.path.setPlaceholderText("DICOM folder, 4D NIfTI, phantom or result folder")
        self.jobs = JobBar()
        self.table = TableWidget()
        self.problem = Message()
        self.modality = ComboBox(label="Modality", choices=(UNKNOWN, *MODALITIES))
        self.echo = ComboBox(label="Echo", tooltip="The series has several images per time.")
        self.interval = LineEdit(
            label="Frame interval (s)", tooltip="A number here replaces the times in the files."
        )
        self.echo_time = LineEdit(
            label="Echo time (ms)", tooltip="A number here replaces the echo time in the files."
        )
        self.form = form(self.modality, self.echo, self.interval, self.echo_time)
        self.load_button = button("Load", self._load)
        self.layer_button = button(
            "Selected layer", self._look_at_layer, "Use an image that was opened in another way."
        )
        folder, file = button("Folder…", self._browse_folder), button("File…", self._browse_file)
        browse = row(folder, file, self.layer_button)
        self.fill(
            self.path, browse, self.table, self.problem, self.form, self.load_button, self.jobs
        )
        self.path.returnPressed.connect(self._look_at_typed)
        self.table.itemSelectionChanged.connect(self._describe)
        self.modality.changed.connect(self._show_echo_time)
        self.setMinimumWidth(400)  # for the table
        self._list([])

    def look_at(self, path: Path) -> None:
        """List the series under `path`. A saved result needs no choices, and opens at once."""
        self._source = path
        self.path.setText(str(path))
        self._list([])
        if is_result(path):
            self.jobs.start(one_step("Reading", _saved_study, path), self._add)
        else:
            self.jobs.start(one_step("Looking for series", list_series, path), self._list)

    @property
    def _chosen(self) -> SeriesInfo | None:
        place = self.table.currentRow()
        return self._found[place] if 0 <= place < len(self._found) else None

    def _look_at_typed(self) -> None:
        if text := self.path.text().strip().strip("\"'"):
            self.look_at(Path(text).expanduser())

    def _look_at_layer(self) -> None:
        self._source = self._workspace.viewer.layers.selection.active
        self.path.clear()
        self.jobs.reset()
        try:
            self._list([describe_layer(self._source)])
        except InputError as error:
            self._list([])
            self.jobs.message.fail(str(error))

    def _browse_folder(self) -> None:
        if path := ask_for_folder(self, "Folder of a study"):
            self.look_at(path)

    def _browse_file(self) -> None:
        if path := ask_to_open(self, "File of a study"):
            self.look_at(path)

    def _list(self, found: list[SeriesInfo]) -> None:
        self._found = found
        self.table.show_rows(COLUMNS, [_row(info) for info in found])
        if found:
            likeliest = max(found, key=lambda info: (info.problem is None, info.shape[0]))
            self.table.selectRow(found.index(likeliest))
        self._describe()

    def _describe(self) -> None:
        info = self._chosen
        self.form.visible = info is not None
        self.load_button.setEnabled(info is not None)
        self.problem.warn([info.problem] if info and info.problem else [])
        if info is None:
            return
        if info.problem is None and info.modality is None:
            self.problem.warn([NEEDS_MODALITY])
        self.modality.value = info.modality or UNKNOWN
        echoes = [_milliseconds(time) for time in info.echo_times] or [""]
        self.echo.choices = [
            (f"{number}: {time} ms" if time else str(number), number)
            for number, time in enumerate(echoes, 1)
        ]
        self.echo.visible = len(echoes) > 1
        self.interval.value = self.echo_time.value = ""
        stored = f"{info.interval:.4g} (from the files)" if info.interval else "not in the files"
        self.interval.native.setPlaceholderText(stored)
        stored = f"{', '.join(echoes)} (from the files)" if all(echoes) else "not in the files"
        self.echo_time.native.setPlaceholderText(stored)
        self._show_echo_time()

    def _show_echo_time(self) -> None:
        self.echo_time.visible = self.modality.value == "MR"

    def _load(self) -> None:
        info = self._chosen
        if info is None:
            return
        try:
            if self.modality.value == UNKNOWN:
                raise InputError(NEEDS_MODALITY)
            echo_ms = parse_number(self.echo_time.value, "The echo time")
            options = {
                "series": info.number,
                "echo": self.echo.value,
                "interval": parse_number(self.interval.value, "The frame interval"),
                "modality": self.modality.value,
                "echo_time": None if echo_ms is None else echo_ms / 1000,
            }
        except InputError as error:
            self.jobs.message.fail(str(error))
            return
        by_path = isinstance(self._source, Path) and len(self._found) == 1
        name = study_name(self._source) if by_path else info.description
        self.jobs.start(one_step("Reading", _study, name, self._source, options), self._add)

    def _add(self, study: Study) -> None:
        self._workspace.add_study(study)
        self._workspace.welcome()


def _study(name: str, source: Any, options: dict[str, Any]) -> Study:
    if not isinstance(source, Path):
        return Study.of_series(f"{name} study", layer_series(source, options))
    study = Study.of_series(name, read_series(source, **options))
    study.read_options = options
    _ = study.typical_image  # a damaged file fails here, in the worker
    return study


def _saved_study(path: Path) -> Study:
    return Study.of_saved(study_name(path), load_result(path))


def _row(info: SeriesInfo) -> tuple[str, ...]:
    frames, slices, rows, columns = info.shape
    return (
        f"{info.number}: {info.description}",
        info.modality or "?",
        f"{columns}×{rows}×{slices}",  # noqa: RUF001
        str(frames),
        f"{info.interval:.3g} s" if info.interval else "?",
    )


def _milliseconds(seconds: float | None) -> str:
    return f"{1000 * seconds:g}" if seconds else ""

"""A drop-down that says where an input comes from: a fixed choice, a file or a layer."""

from pathlib import Path
from typing import Any

from magicgui.widgets import ComboBox

from ..workspace import Workspace
from .parts import ask_to_open

FROM_FILE = "From a file…"


class SourceChoice:
    """`value` is one of the `fixed` texts, a Path, or a layer of one of the `layer_types`."""

    def __init__(
        self,
        workspace: Workspace,
        label: str,
        tip: str,
        fixed: tuple[str, ...],
        layer_types: tuple[type, ...],
        file_kinds: str | None = None,
    ) -> None:
        self._workspace = workspace
        self._fixed = fixed
        self._layer_types = layer_types
        self._file_kinds = file_kinds
        self._file: Path | None = None
        self.box = ComboBox(label=label, tooltip=tip, choices=self._choices)
        self.box.native.setSizeAdjustPolicy(
            self.box.native.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self.box.changed.connect(self._ask_for_file)

    @property
    def value(self) -> Any:
        return self.box.value

    def choose(self, source: Any) -> None:
        if isinstance(source, Path):
            self._file = source
        self.refresh()
        self.box.value = source

    def clear(self) -> None:
        self._file = None
        self.choose(self._fixed[0])

    def refresh(self) -> None:
        self.box.reset_choices()

    def _choices(self, box: Any = None) -> list[tuple[str, Any]]:
        choices: list[tuple[str, Any]] = [(text, text) for text in self._fixed]
        if self._file is not None:
            choices.append((f"File: {self._file.name}", self._file))
        if self._file_kinds is not None:
            choices.append((FROM_FILE, FROM_FILE))
        layers = self._workspace.layers.drawings(self._workspace.study, self._layer_types)
        return choices + [(f"Layer: {layer.name}", layer) for layer in layers]

    def _ask_for_file(self) -> None:
        if self.value == FROM_FILE:
            path = ask_to_open(self.box.native, self.box.label, self._file_kinds or "")
            self.choose(path or self._file or self._fixed[0])

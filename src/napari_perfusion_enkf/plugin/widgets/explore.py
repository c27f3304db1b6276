"""The dock that asks how sure a result is, one question per tab."""

from typing import Any

from qtpy.QtWidgets import QTabWidget

from ..workspace import Workspace
from .chosen_range import ChosenRange
from .inspector import Inspector
from .parts import Message, Panel
from .preparation import Preparation
from .replay import Replay
from .stroke import Stroke
from .thresholds import Thresholds

NO_RESULT = "There is nothing to explore until a run has finished in Perfusion maps."


class Explore(Panel):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self._workspace = workspace = Workspace.of(napari_viewer)
        self.chosen = ChosenRange()
        workspace.changed.connect(self._refresh)  # before the tools, which rely on `chosen`
        self.notice = Message(NO_RESULT)
        self.inspector = Inspector(workspace, self.chosen)
        self.thresholds = Thresholds(workspace, self.chosen)
        self.replay = Replay(workspace)
        self.stroke = Stroke(workspace)
        self.preparation = Preparation(workspace)
        self.tabs = QTabWidget()
        self.tabs.addTab(self.inspector, "Inspect")
        self.tabs.addTab(self.thresholds, "Thresholds")
        self.tabs.addTab(self.replay, "Replay")
        self.tabs.addTab(self.stroke, "Stroke")
        self.tabs.addTab(self.preparation, "Checks")
        self.column.setContentsMargins(0, 2, 0, 0)
        self.fill(self.notice, self.tabs, stretch=self.tabs)
        self.setMinimumWidth(self.tabs.minimumSizeHint().width() + 4)
        self._refresh()

    def _refresh(self) -> None:
        result = self._workspace.result
        self.notice.setVisible(result is None)
        self.tabs.setEnabled(result is not None)
        if result is not None and self.chosen.quantity not in result.posterior.quantities:
            self.chosen.quantity = "cbf"

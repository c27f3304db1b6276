"""The drop-down that puts one map at a time on the anatomy."""

from qtpy.QtWidgets import QComboBox

from ..pictures import FLOW, catalogue
from ..results import show_roles
from ..workspace import Workspace

SIDE_BY_SIDE, ANATOMY = "Side by side", "Anatomy only"
_TILES = 3  # beside the anatomy


class MapChooser(QComboBox):
    """Each entry holds the roles that it shows. A map gets its layer when it is first chosen."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self.setPlaceholderText("Other layers")
        self.setMaxVisibleItems(30)
        self.setSizeAdjustPolicy(self.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.setToolTip("Show one map on the anatomy. The arrow keys step through them.")
        self.activated.connect(self._show)
        workspace.changed.connect(self._list)
        workspace.events.toggled.connect(self._follow)
        workspace.events.layers_changed.connect(self._follow)
        self._list()

    def _list(self) -> None:
        self.clear()
        study = self._workspace.study
        if study is None:
            return
        pictures = catalogue(study, study.result or study.saved)
        for role, picture in pictures.items():
            self.addItem(picture.name, [role])
        ranges = [role for role in pictures if role.startswith("p_cbf")]
        tiles = [FLOW, "cbf_std", *ranges]
        self.addItem(SIDE_BY_SIDE, [role for role in tiles if role in pictures][:_TILES])
        self.addItem(ANATOMY, [])
        self._follow()

    def _show(self, index: int) -> None:
        show_roles(self._workspace, self.itemData(index), self.itemText(index) == SIDE_BY_SIDE)
        self.setCurrentIndex(index)

    def _follow(self) -> None:
        """Name what is in view, also when it was chosen in the layer list."""
        entries = [set(self.itemData(index)) for index in range(self.count())]
        in_view = self._workspace.in_view
        self.setCurrentIndex(entries.index(in_view) if in_view in entries else -1)

"""What the tabs of the Explore widget have in common."""

from ..workspace import Workspace
from .parts import Panel


class Tool(Panel):
    """A panel about the current result, which starts afresh whenever that is another one."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self.workspace = workspace
        workspace.changed.connect(self.restart)

    def restart(self) -> None:
        """Stop work on the previous result and take up `workspace.result`, which may be None."""
        raise NotImplementedError

"""The window of `perfusion-enkf demo`."""

import napari

from ..phantom.simulate import Phantom
from ..result import Result
from .study import Study
from .workspace import Workspace


def show(result: Result, phantom: Phantom) -> None:
    """Open a viewer on the analysed phantom, and return when it is closed."""
    viewer = napari.Viewer(title="Perfusion EnKF demo")
    present(viewer, result, phantom)
    napari.run()


def present(viewer: napari.Viewer, result: Result, phantom: Phantom) -> None:
    workspace = Workspace.of(viewer)
    study = Study.of_series("Stroke phantom", result.series, phantom)
    study.result = result
    workspace.add_study(study)
    workspace.welcome()

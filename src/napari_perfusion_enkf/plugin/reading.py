"""From a dropped path, or the sample menu, to layers."""

from functools import partial
from pathlib import Path
from typing import Any

import napari
import numpy as np

from ..core.errors import InputError
from ..io.nifti import NiftiImage, is_nifti
from ..io.read import looks_readable, read_series
from ..phantom.simulate import make_phantom
from ..results.folder import is_result, load_result
from .grid import Grid
from .layer_data import LayerData
from .pictures import FLOW, Picture, opening_pictures
from .study import TAG, Study, tag_of

NO_LAYERS: list[LayerData] = [(None,)]
SAMPLE_DELAY = 8.0  # s; as in a stroke, the bolus reaches the lesions late


def one_path(path: str | list[str]) -> Path:
    """Files that were dropped as a stack stand for their folder."""
    if isinstance(path, str):
        return Path(path)
    return Path(path[0]) if len(path) == 1 else Path(path[0]).parent


def accepts(path: Path) -> bool:
    return is_result(path) or (is_nifti(path) and path.is_file()) or looks_readable(path)


def read(path: str | list[str]) -> list[LayerData]:
    """In a window, a path that needs a choice or a correction leads to the Open study widget."""
    source = one_path(path)
    viewer = napari.current_viewer()
    if viewer is not None and _is_open(source, viewer):
        return NO_LAYERS
    try:
        layers = _layers(source)
    except InputError:
        if viewer is None:
            raise
        _lead_on(source)
        return NO_LAYERS
    if TAG in layers[0][1]["metadata"]:
        _lead_on()
    return layers


def sample() -> list[LayerData]:
    phantom = make_phantom(delay=SAMPLE_DELAY)
    _lead_on()
    return _study_layers(Study.of_series("Stroke phantom", phantom.series, phantom))


def study_name(path: Path) -> str:
    path = path.resolve()
    return path.parent.name if path.name == "run.json" else path.name.split(".nii")[0]


def _study_layers(study: Study) -> list[LayerData]:
    anatomy, *others = opening_pictures(study, everything=napari.current_viewer() is None)
    return [anatomy.layer_data(study)] + [
        picture.layer_data(study, visible=picture.role == FLOW) for picture in others
    ]


def _layers(source: Path) -> list[LayerData]:
    name = study_name(source)
    if is_result(source):
        return _study_layers(Study.of_saved(name, load_result(source)))
    if source.is_file() and is_nifti(source) and (image := NiftiImage(source)).shape[0] == 1:
        return [_volume(name, image)]
    series = read_series(source)
    if series.modality is None and napari.current_viewer() is not None:
        raise InputError("The modality is unknown.")
    return _study_layers(Study.of_series(name, series))


def _volume(name: str, image: NiftiImage) -> LayerData:
    """A single map or mask belongs to no study, but lies on any that shares its grid."""
    image.check_complete()
    values = np.array([image.plane(0, z) for z in range(image.shape[1])])
    is_mask = np.isin(values, (0, 1)).all()
    picture = (
        Picture("", name, values.astype(np.uint8), "labels")
        if is_mask
        else Picture("", name, values)
    )
    grid = Grid(values.shape, image.affine, oriented=image.oriented)
    data, options, kind = picture.layer_data(Study(name, grid))
    return data, options | {"metadata": {"grid": grid}}, kind


def _is_open(source: Path, viewer: Any) -> bool:
    """napari reads files that are dropped together one by one, and each brings its whole series."""
    studies = {tag.study for tag in map(tag_of, viewer.layers) if tag}
    return any(study.series and source.absolute() in study.series.dicom_files for study in studies)


def _lead_on(path: Path | None = None) -> None:
    """Open the widget that comes next, once napari has added the layers: for `path`, the reader."""
    viewer = napari.current_viewer()
    if viewer is None:
        return
    from qtpy.QtCore import QTimer

    from .workspace import Workspace

    workspace = Workspace.of(viewer)
    QTimer.singleShot(0, partial(workspace.ask_about, path) if path else workspace.welcome)

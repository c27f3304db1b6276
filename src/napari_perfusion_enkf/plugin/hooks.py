"""What the manifest calls. napari imports this for any dropped file, so it loads nothing yet."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from .layer_data import LayerData


def get_reader(path: str | list[str]) -> Callable[[Any], list[LayerData]] | None:
    """The reader for a study, a saved result or a NIfTI volume; None for anything else."""
    from . import reading

    return reading.read if reading.accepts(reading.one_path(path)) else None


def stroke_phantom() -> list[LayerData]:
    """The sample study, with its true maps as hidden layers."""
    from . import reading

    return reading.sample()


def write_map(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """Save an Image layer as NIfTI."""
    from .writing import write_layer

    return write_layer(Path(path), (data, meta, "image"))


def write_labels(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """Save a Labels layer as NIfTI."""
    from .writing import write_layer

    return write_layer(Path(path), (data, meta, "labels"))


def write_result(path: str, layer_data: list[LayerData]) -> list[str]:
    """Save the result to which the layers belong as a folder."""
    from .writing import write_folder

    return write_folder(Path(path), layer_data)

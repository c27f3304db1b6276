"""An image layer from another plugin or the console, as a series."""

from typing import Any

import dask.array as da
import numpy as np
from napari.layers import Image

from ..core.errors import InputError
from ..core.series import Series
from ..io.read import SeriesInfo
from .study import tag_of

NEEDS_TIMES = "A layer has no frame times. Type the frame interval, as a positive number."


def describe_layer(layer: Any) -> SeriesInfo:
    """Raises InputError unless the layer could be a time series."""
    usable = isinstance(layer, Image) and not (layer.rgb or layer.multiscale or tag_of(layer))
    if not usable or layer.ndim not in (3, 4) or len(layer.data) < 2:
        raise InputError("Select an image layer of (t, y, x) or (t, z, y, x) that is no study yet.")
    return SeriesInfo(1, layer.name, None, _frames(layer).shape, None, (), NEEDS_TIMES)


def layer_series(layer: Image, options: dict[str, Any]) -> Series:
    """`options` are those of `read_series`. The layer's scale is taken as millimetres."""
    if not 0 < (options["interval"] or 0) < np.inf:
        raise InputError(NEEDS_TIMES)
    frames = _frames(layer)
    z, y, x = (1.0, *np.abs(layer.scale[1:]))[-3:]
    return Series(
        frames,
        options["interval"] * np.arange(len(frames)),
        np.diag([-x, -y, z, 1.0]),  # so that it is shown just as the layer is
        modality=options["modality"],
        echo_time=options["echo_time"],
        oriented=False,
        warnings=(
            "The series came from a layer: left and right are unknown, and its voxels were "
            f"taken to be {x:g} x {y:g} x {z:g} mm.",
        ),
    )


def _frames(layer: Image) -> da.Array:
    frames = da.asarray(layer.data).astype(np.float32)
    return (frames if frames.ndim == 4 else frames[:, None]).rechunk((1, 1, -1, -1))

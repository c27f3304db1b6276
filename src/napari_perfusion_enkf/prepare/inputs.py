"""Checks on what `prepare` is given, before any image is read."""

from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.series import Modality, Series
from ..core.settings import Settings

LEAST_FRAMES = 5


def checked_modality(series: Series, settings: Settings) -> Modality:
    """The series' modality, provided that the series can be analysed with these settings."""
    frames = len(series.times)
    if series.modality is None:
        raise InputError(
            "The files do not say whether they hold CT, MR or concentration. Choose the modality "
            "in the reader, or with --modality."
        )
    if frames < LEAST_FRAMES:
        raise InputError(
            f"The series has {frames} frames; following a bolus takes at least {LEAST_FRAMES}."
        )
    if (settings.baseline_frames or 0) >= frames:
        raise InputError(
            f"baseline_frames is {settings.baseline_frames}, but the series has only {frames} "
            "frames. Give the number of frames before the bolus."
        )
    if np.linalg.matrix_rank(series.affine[:3, :3]) < 3:
        raise InputError("The series' affine gives its voxels no volume. Check the file's header.")
    if series.modality == "MR" and series.echo_time is not None and not 0 < series.echo_time < 1:
        raise InputError(f"The echo time must be in seconds, such as 0.03, not {series.echo_time}.")
    if series.baseline is not None and series.baseline.shape != series.data.shape[1:]:
        raise InputError(
            f"The baseline has shape {series.baseline.shape}, but a frame {series.data.shape[1:]}."
        )
    return series.modality


def checked_voxels(values: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    """(z, y, x) bool from an array of that shape, or of (y, x) for every slice."""
    values = np.asarray(values)
    if values.shape not in (shape, shape[1:]) or values.dtype.kind not in "biuf":
        raise InputError(
            f"The {name} must be an array of shape {shape} or {shape[1:]}, like the images, "
            f"but has shape {values.shape}."
        )
    chosen = values if values.dtype == bool else values > 0
    if not chosen.any():
        raise InputError(f"The {name} is empty. Mark some voxels, or leave it to be found.")
    return np.broadcast_to(chosen, shape)

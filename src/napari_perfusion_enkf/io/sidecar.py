"""The JSON file beside a NIfTI image, with the keys of BIDS and dcm2niix. Times are seconds."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.series import MODALITIES, Modality
from .candidate import TYPE_THE_INTERVAL
from .text import read_text

CREDIBLE_INTERVALS = (0.05, 60.0)
LONGEST_ECHO_TIME = 1.0
_MODALITY_NAMES: dict[str, Modality] = {name.lower(): name for name in MODALITIES} | {"mri": "MR"}


def check_interval(interval: float, path: Path) -> None:
    """Refuse a stored interval that is most likely in another unit, or an excitation TR."""
    if not CREDIBLE_INTERVALS[0] <= interval <= CREDIBLE_INTERVALS[1]:
        raise InputError(
            f"{path} gives a frame interval of {interval:g} s, which no perfusion scan has; "
            f"its unit may be wrong. {TYPE_THE_INTERVAL}"
        )


class Sidecar:
    """The sidecar of `image`; empty when there is none."""

    def __init__(self, image: Path) -> None:
        self.path = image.with_name(re.sub(r"(?i)\.nii(\.gz)?$", ".json", image.name))
        self.fields = _read_fields(self.path) if self.path.is_file() else {}
        self.warnings: list[str] = []
        self.echo_time = self._number("EchoTime") or None
        if self.echo_time and self.echo_time >= LONGEST_ECHO_TIME:
            self.warnings.append(
                f"The sidecar's EchoTime, {self.echo_time:g}, is read as milliseconds."
            )
            self.echo_time /= 1000
        self.modality = _MODALITY_NAMES.get(str(self.fields.get("Modality")).strip().lower())
        if "Modality" not in self.fields and self.echo_time:
            self.modality = "MR"  # BIDS has no Modality key, and nothing else has echoes

    def frame_times(self, frames: int) -> np.ndarray | None:
        """(t,) seconds from the first frame, or None if the sidecar gives none."""
        for key in ("VolumeTiming", "FrameTimesStart"):
            if (onsets := self._numbers(key)) is None:
                continue
            if len(onsets) != frames or (np.diff(onsets) <= 0).any():
                raise InputError(
                    f"{self.path}: {key} must list {frames} rising times, one per frame, and its "
                    f"{len(onsets)} entries do not. Correct it. Or: {TYPE_THE_INTERVAL}"
                )
            check_interval(float(np.median(np.diff(onsets))), self.path)
            return onsets - onsets[0]
        if (interval := self._number("RepetitionTime")) is None:
            return None
        check_interval(interval, self.path)
        return interval * np.arange(frames)

    def slice_offsets(
        self, times: np.ndarray, slices: int, warnings: list[str]
    ) -> np.ndarray | None:
        """(t, z) seconds from SliceTiming; None, with a warning, where it does not fit."""
        offsets = self._numbers("SliceTiming")
        if offsets is None or not offsets.any():
            return None
        direction = str(self.fields.get("SliceEncodingDirection", "k"))
        within_a_frame = offsets.min() >= 0 and offsets.max() <= np.diff(times).max()
        if not direction.startswith("k") or len(offsets) != slices or not within_a_frame:
            warnings.append(
                "The sidecar's SliceTiming does not fit the third axis or the frame interval, "
                "so all slices of a frame are taken as simultaneous."
            )
            return None
        return np.tile(offsets[::-1] if direction.endswith("-") else offsets, (len(times), 1))

    def _numbers(self, key: str) -> np.ndarray | None:
        value = self.fields.get(key)
        if value is None:
            return None
        try:
            numbers = np.array(value, float, ndmin=1)
        except (TypeError, ValueError, OverflowError):
            numbers = np.array([np.nan])
        if numbers.ndim != 1 or not np.isfinite(numbers).all():
            raise InputError(f"{self.path}: {key} must be in plain seconds, not {value!r:.60}.")
        return numbers

    def _number(self, key: str) -> float | None:
        numbers = self._numbers(key)
        if numbers is None:
            return None
        if len(numbers) != 1 or numbers[0] < 0:
            raise InputError(f"{self.path}: {key} must be one positive number of seconds.")
        return float(numbers[0])


def _read_fields(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). Correct or remove it.") from None
    if not isinstance(fields, dict):
        raise InputError(f"{path} must hold one JSON object. Correct or remove it.")
    return fields

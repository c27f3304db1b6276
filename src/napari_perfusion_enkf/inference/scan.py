"""Concentration curves, seen one part at a time so that a study need not fit in memory."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.curve import Curve, check_times
from ..core.errors import InputError
from ..parallel.threads import map_threads, spans

CURVES_PER_PART = 16_384
MAX_FRAMES = 2_000
MAX_DURATION = 600  # s

Part = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Scan:
    """Curves with their times and arterial input.

    Attributes
    ----------
    read
        Gives a part's curves (t, ...) and mask (...). A part is a slice (y, x) of an image, or a
        run (n,) of unrelated curves. In order, the parts tile `shape`.
    shape
        (n,), (y, x) or (z, y, x).
    times
        (parts, t) seconds, on the clock of `aif`.
    baseline_frames
        Number of frames whose mean was subtracted as the baseline; 0 if the baseline was exact.
    """

    read: Callable[[int], Part]
    shape: tuple[int, ...]
    times: np.ndarray
    aif: Curve
    baseline_frames: int = 0

    def __post_init__(self) -> None:
        if self.times.shape[1] > MAX_FRAMES:
            raise InputError(f"{self.times.shape[1]} frames exceed the limit of {MAX_FRAMES}.")
        if np.ptp(self.times) > MAX_DURATION:
            raise InputError(
                f"The scan lasts {np.ptp(self.times):g} s, but the limit is {MAX_DURATION} s. "
                "Check that its times are in seconds."
            )

    @classmethod
    def of_arrays(
        cls,
        concentration: Any,
        times: Any,
        aif: Any,
        mask: Any,
        baseline_frames: int,
        threads: int,
    ) -> "Scan":
        """Check and copy the arguments of `infer`; the caller may then reuse its arrays."""
        times = np.array(times, float)
        check_times(times)
        concentration = np.asarray(concentration)
        if not 1 <= concentration.ndim <= 4 or len(concentration) != len(times):
            raise InputError(
                f"The concentration has shape {concentration.shape}, but it needs {len(times)} "
                "frames, one per time, followed by at most three spatial axes."
            )
        if not 0 <= baseline_frames <= len(times):
            raise InputError(f"baseline_frames must be 0 to {len(times)}, not {baseline_frames}.")
        shape = concentration.shape[1:]
        mask = np.ones(shape, bool) if mask is None else np.nan_to_num(mask).astype(bool)
        if mask.shape != shape:
            raise InputError(f"The mask has shape {mask.shape}, but a frame has shape {shape}.")
        if not mask.any():
            raise InputError("The mask is empty, so there is no curve to analyse.")
        if len(shape) < 2:
            concentration, mask = concentration.reshape(len(times), -1), mask.reshape(-1)
            places: list[Any] = spans(mask.size, CURVES_PER_PART)
        else:
            places = [slice(None)] if len(shape) == 2 else list(range(shape[0]))
        parts = map_threads(
            lambda place: (np.array(concentration[:, place], np.float32, order="C"), mask[place]),
            places,
            threads,
        )
        return cls(
            parts.__getitem__,
            shape,
            np.broadcast_to(times, (len(parts), len(times))),
            _checked_aif(aif, times),
            baseline_frames,
        )

    def first(self, frames: int) -> "Scan":
        """The scan as it stood after `frames` frames; later samples of the AIF go too."""
        if not 1 <= frames <= self.times.shape[1]:
            raise InputError(f"Choose 1 to {self.times.shape[1]} frames, not {frames}.")
        if frames == self.times.shape[1]:
            return self

        def read(part: int) -> Part:
            curves, mask = self.read(part)
            if 0 < frames < self.baseline_frames:  # the baseline, too, must not look ahead
                return curves[:frames] - curves[:frames].mean(0), mask
            return curves[:frames], mask

        times = self.times[:, :frames]
        known = max(1, int(np.searchsorted(self.aif.times, times.max() + 1e-9)))
        return replace(
            self,
            read=read,
            times=times,
            aif=Curve(self.aif.times[:known], self.aif.values[:known]),
            baseline_frames=min(frames, self.baseline_frames),
        )


def _checked_aif(aif: Any, times: np.ndarray) -> Curve:
    if not isinstance(aif, Curve):
        values = np.array(aif, float)
        if values.shape != times.shape or not np.isfinite(values).all():
            raise InputError(
                f"The AIF needs {len(times)} finite values, one per time; its shape is "
                f"{values.shape} and {np.count_nonzero(~np.isfinite(values))} are not finite."
            )
        return Curve(times, values)
    return aif


def usable_curves(curves: np.ndarray, mask: np.ndarray) -> Part:
    """(t, n) float32 curves in the mask that are finite throughout, and the mask of just those."""
    flat = np.asarray(curves, np.float32).reshape(len(curves), -1)
    with np.errstate(invalid="ignore", over="ignore"):
        mask = np.asarray(mask, bool) & np.isfinite(flat.sum(0)).reshape(np.shape(mask))
    kept = flat if mask.all() else np.compress(mask.ravel(), flat, axis=1)
    return np.require(kept, np.float32, ["C", "W"]), mask

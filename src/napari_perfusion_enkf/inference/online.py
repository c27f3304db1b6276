"""Inference while the scan is still being acquired."""

import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import InputError
from ..core.settings import Settings
from .posterior import Posterior
from .scan import Scan


class OnlineFilter:
    """Takes frames one at a time. After the last, `posterior` equals that of `infer` on them all.

    `mask` and `settings` are those of `infer`. Noise and prior are learned from the frames so far,
    so reading `posterior` costs as much as a run on them; adding a frame costs a copy.
    """

    def __init__(self, mask: ArrayLike | None = None, settings: Settings | None = None) -> None:
        self._mask = None if mask is None else np.array(mask)
        self._settings = settings or Settings()
        self._frames: list[np.ndarray] = []
        self._times: list[float] = []
        self._aif: list[float] = []
        self._posterior: Posterior | None = None

    def add(self, frame: ArrayLike, time: float, aif: float) -> None:
        """Take a `frame` of concentrations, its `time` in seconds and the AIF's value then."""
        frame = np.array(frame, np.float32)
        like = self._frames[0] if self._frames else self._mask
        if like is not None and frame.shape != like.shape:
            raise InputError(f"The frame has shape {frame.shape}, but {like.shape} is expected.")
        if not np.isfinite([time, aif]).all():
            raise InputError(f"The time ({time}) and the AIF's value ({aif}) must be finite.")
        if self._times and time <= self._times[-1]:
            raise InputError(f"Times must rise, but {time:g} s follows {self._times[-1]:g} s.")
        self._frames.append(frame)
        self._times.append(float(time))
        self._aif.append(float(aif))
        self._posterior = None

    @property
    def posterior(self) -> Posterior:
        """The posterior given the frames so far; before the bolus, that is the prior."""
        if not self._frames:
            raise InputError("There is no posterior before the first frame.")
        if self._posterior is None:
            settings = self._settings
            scan = Scan.of_arrays(self._frames, self._times, self._aif, self._mask, 0, settings)
            self._posterior = Posterior.learned(scan, settings)
        return self._posterior

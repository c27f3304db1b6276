"""Inference while the scan is still being acquired."""

import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import InputError
from ..core.settings import Settings
from .posterior import Posterior
from .scan import Scan


class OnlineFilter:
    """Takes frames one at a time. After the last, `posterior` equals that of `infer` on them all.

    Noise and prior are learned from the frames so far, so reading `posterior` costs as much as a
    run on them; adding a frame costs a copy.

    Parameters
    ----------
    mask
        The shape of a frame; true where curves are to be analysed. None takes all.
    settings
        None takes the defaults.

    Examples
    --------
    >>> import numpy as np
    >>> times = np.arange(50.0)
    >>> aif = 400 * np.exp(-0.5 * ((times - 15) / 3) ** 2)
    >>> tissue = np.convolve(aif, 0.01 * np.exp(-times / 4))[:50]
    >>> online, widths = OnlineFilter(), []
    >>> for time, measured, arterial in zip(times, tissue, aif):
    ...     online.add([measured], time, arterial)
    ...     if time in (8, 30):
    ...         widths.append(online.posterior.cbf.std[0])
    >>> bool(widths[1] < widths[0])
    True
    """

    def __init__(self, mask: ArrayLike | None = None, settings: Settings | None = None) -> None:
        self._mask = None if mask is None else np.array(mask)
        self._settings = settings or Settings()
        self._frames: list[np.ndarray] = []
        self._times: list[float] = []
        self._aif: list[float] = []
        self._posterior: Posterior | None = None

    def add(self, frame: ArrayLike, time: float, aif: float) -> None:
        """Take the next frame.

        Parameters
        ----------
        frame
            Concentrations with the baseline removed: (n,) unrelated ones, (y, x) or (z, y, x).
        time
            Seconds; later than the frame before.
        aif
            The arterial input at that time, in the unit of `frame`.
        """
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

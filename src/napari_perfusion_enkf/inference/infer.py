"""The entry point for arrays."""

from numpy.typing import ArrayLike

from ..core.curve import Curve
from ..core.errors import InputError
from ..core.settings import Settings
from .posterior import Posterior
from .scan import Scan


def infer(
    concentration: ArrayLike,
    times: ArrayLike,
    aif: ArrayLike | Curve,
    mask: ArrayLike | None = None,
    settings: Settings | None = None,
    *,
    baseline_frames: int = 0,
) -> Posterior:
    """Infer blood flow, volume and timing, with their uncertainty, from concentration curves.

    Parameters
    ----------
    concentration
        (t, ...) with the baseline removed. One spatial axis means unrelated curves; (y, x) or
        (z, y, x) means images of 1 mm pixels, in which neighbours inform each other within a
        slice. A curve that holds NaN gets NaN in every map.
    times
        (t,) seconds, rising, not necessarily evenly.
    aif
        (t,) arterial input in the unit of `concentration`, or a `Curve` with its own times.
    mask
        Spatial shape; true where curves are to be analysed. None takes all.
    settings
        None takes the defaults. If its `baseline_frames` is set, the mean of that many first frames
        is subtracted from each curve, and its error counts in the posterior.
    baseline_frames
        If you have subtracted the mean of the first frames yourself, their number; its error then
        counts in the posterior.

    Returns
    -------
    Posterior
        Its maps have the spatial shape of `concentration`, and are computed on first use.

    Raises
    ------
    InputError
        If shapes disagree, times do not rise, the mask is empty or the AIF holds no bolus.

    Examples
    --------
    >>> import numpy as np
    >>> from napari_perfusion_enkf import Settings
    >>> times = np.arange(50.0)
    >>> aif = 400 * np.exp(-0.5 * ((times - 15) / 3) ** 2)
    >>> tissue = np.convolve(aif, 0.01 * np.exp(-times / 4))[:50]  # 60 ml/100 ml/min
    >>> cbf = infer(tissue[:, None], times, aif, settings=Settings(substeps=1)).cbf
    >>> bool(cbf.quantile(0.05)[0] < 60 < cbf.quantile(0.95)[0])
    True
    """
    settings = settings or Settings()
    scan = Scan.of_arrays(concentration, times, aif, mask, baseline_frames, settings)
    if not scan.aif.values.max() > 0:
        raise InputError("The AIF never rises above zero, so it holds no bolus.")
    if (settings.baseline_frames or 0) >= scan.times.shape[1]:
        raise InputError(
            f"baseline_frames is {settings.baseline_frames}, but there are only "
            f"{scan.times.shape[1]} frames. Give the number of frames before the bolus."
        )
    return Posterior.learned(scan, settings)

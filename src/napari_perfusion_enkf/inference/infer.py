"""The entry point for arrays."""

from numpy.typing import ArrayLike

from ..core.curve import Curve
from ..core.errors import InputError
from ..core.progress import finish
from ..core.settings import Settings
from ..parallel.threads import thread_count
from .learn import learn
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
        (z, y, x) means an image. A curve that holds NaN gets NaN in every map.
    times
        (t,) seconds, rising, not necessarily evenly.
    aif
        (t,) arterial input, in the unit of `concentration`.
    mask
        Spatial shape; true where curves are to be analysed. None takes all.
    baseline_frames
        If the baseline was estimated as the mean of the first frames, their number; its error then
        counts in the posterior.

    Raises
    ------
    InputError
        If shapes disagree, times do not rise, the mask is empty or the AIF holds no bolus.

    Examples
    --------
    >>> import numpy as np
    >>> times = np.arange(50.0)
    >>> aif = 400 * np.exp(-0.5 * ((times - 15) / 3) ** 2)
    >>> tissue = np.convolve(aif, 0.01 * np.exp(-times / 4))[:50]  # 60 ml/100 ml/min
    >>> cbf = infer(tissue[:, None], times, aif, settings=Settings(substeps=1)).cbf
    >>> bool(cbf.quantile(0.05)[0] < 60 < cbf.quantile(0.95)[0])
    True
    """
    settings = settings or Settings()
    threads = thread_count(settings.threads)
    scan = Scan.of_arrays(concentration, times, aif, mask, baseline_frames, threads)
    if not scan.aif.values.max() > 0:
        raise InputError("The AIF never rises above zero, so it holds no bolus.")
    return Posterior(scan, finish(learn(scan, settings)), threads)

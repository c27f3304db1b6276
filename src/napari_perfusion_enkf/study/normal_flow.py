"""The flow of normal tissue, against which the core is measured."""

import numpy as np

from ..core.progress import Progress, Steps
from .result import FittedStudy

STAGE = "Finding the normal flow"

_SAMPLED_SLICES = 3
# Seconds by which normal tissue may follow the earliest quarter. White matter takes 1 to 2 longer
# than grey, and must be part of the normal flow.
_ON_TIME = 2.5


def find_normal_flow(study: FittedStudy) -> Steps[float | None]:
    """The trimmed mean flow of tissue that the bolus reaches on time; None if it is not positive.

    It comes from a fixed sample of the study, so that a slice's maps are complete when it is
    handed over, and do not depend on which other slices are analysed.
    """
    yield Progress(STAGE)
    flow, tmax = _sample(study)
    if not flow.size:
        return None
    on_time = np.sort(flow[tmax <= np.percentile(tmax, 25) + _ON_TIME])
    trimmed = len(on_time) // 10
    normal = float(on_time[trimmed : len(on_time) - trimmed].mean(dtype=float))
    return normal if normal > 0 else None


def _sample(study: FittedStudy) -> np.ndarray:
    """(2, n) mean flow and Tmax."""
    cumulative = np.cumsum([np.count_nonzero(plane) for plane in study.mask])
    shares = (np.arange(_SAMPLED_SLICES) + 0.5) / _SAMPLED_SLICES
    samples = []
    for z in np.unique(np.searchsorted(cumulative, shares * cumulative[-1])).tolist():
        posterior = study.posterior.slice(z)
        posterior.compute("cbf", "tmax_svd")
        inside = posterior.mask & ~study.prepared.vessels[z]
        if study.prepared.fluid is not None:
            inside &= ~study.prepared.fluid[z]
        samples.append([posterior.cbf.mean[inside], posterior.tmax_svd.mean[inside]])
    return np.concatenate(samples, axis=1)

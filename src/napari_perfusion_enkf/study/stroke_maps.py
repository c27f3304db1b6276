"""The probabilities of core and of hypoperfusion, and the normal flow that defines the core."""

import math
from dataclasses import dataclass

import numpy as np

from ..core.progress import Progress, Steps
from ..inference.posterior import Posterior
from ..parallel.tasks import in_background
from ..parallel.threads import thread_count
from .result import Result

_STAGE = "Finding the normal flow"
_NORMAL_TMAX = 4.0  # s
_SAMPLED_SLICES = 8
_SAMPLED_VOXELS = 32_768
_BAND_ROWS = 8


@dataclass(frozen=True)
class StrokeThresholds:
    """Core is flow below `flow`; hypoperfusion is Tmax above `tmax` seconds."""

    flow: float
    tmax: float

    def maps(self, posterior: Posterior, vessels: np.ndarray) -> dict[str, np.ndarray]:
        """Both probabilities for one slice; 0 in `vessels`, which are no tissue."""
        posterior.compute("cbf", "tmax")
        above = math.nextafter(self.tmax, math.inf)
        return {
            "p_core": posterior.cbf.probability(-math.inf, self.flow) * ~vessels,
            "p_hypoperfusion": posterior.tmax.probability(above, math.inf) * ~vessels,
        }


def find_normal_flow(result: Result) -> Steps[float | None]:
    """The trimmed mean flow of tissue that the bolus reaches on time; None if it is not positive.

    It comes from a fixed sample of the study, so that a slice's maps are complete when it is
    handed over, and do not depend on which other slices are analysed.
    """
    return in_background(_normal_flow(result), Progress(_STAGE))


def _normal_flow(result: Result) -> Steps[float | None]:
    scan, model, threads = result.scan, result.model, thread_count(result.settings.threads)
    cumulative = np.cumsum([np.count_nonzero(plane) for plane in result.mask])
    shares = (np.arange(_SAMPLED_SLICES) + 0.5) / _SAMPLED_SLICES
    chosen, repeats = np.unique(
        np.searchsorted(cumulative, shares * cumulative[-1]), return_counts=True
    )
    samples = []
    for done, (z, repeat) in enumerate(zip(chosen.tolist(), repeats, strict=True)):
        yield Progress(_STAGE, done, len(chosen))
        curves, mask = scan.read(z)
        # Bands of whole rows leave most voxels their neighbours.
        every = max(1, int(mask.sum() * _SAMPLED_SLICES / (repeat * _SAMPLED_VOXELS)))
        rows = (np.arange(len(mask)) // _BAND_ROWS + done) % every == 0
        posterior = Posterior.of_slice(model, curves, scan.times[z], mask & rows[:, None], threads)
        posterior.compute("cbf", "tmax")
        inside = posterior.mask & ~result.prepared.vessels[z]
        samples.append([posterior.cbf.mean[inside], posterior.tmax.mean[inside]])
    flow, tmax = np.concatenate(samples, axis=1)
    if not flow.size:
        return None
    # Where the whole brain lags the AIF, its earliest quarter has to stand for normal.
    on_time = np.sort(flow[tmax <= max(_NORMAL_TMAX, np.percentile(tmax, 25))])
    trimmed = len(on_time) // 10
    normal = float(on_time[trimmed : len(on_time) - trimmed].mean(dtype=float))
    return normal if normal > 0 else None

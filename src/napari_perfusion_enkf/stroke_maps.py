"""The probabilities of core and of hypoperfusion, and the normal flow that defines the core."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from .inference.posterior import Posterior
from .inference.threads import thread_count
from .progress import Progress, Steps
from .result import Result
from .volumes import slice_of

_FLUID_BELOW = 20.0  # HU, between cerebrospinal fluid and white matter
_BRAIN_BELOW = 80.0  # HU
_SMOOTHING = 1.0  # mm
_NORMAL_TMAX = 4.0  # s
_SAMPLED_SLICES = 8
_SAMPLED_VOXELS = 32_768
_BAND_ROWS = 8


@dataclass(frozen=True)
class StrokeThresholds:
    """Core is flow below `flow`; hypoperfusion is Tmax above `tmax` seconds."""

    flow: float
    tmax: float

    def maps(self, posterior: Posterior, tissue: np.ndarray) -> dict[str, np.ndarray]:
        """Both probabilities for one slice; 0 where the mask holds anything but `tissue`."""
        posterior.compute("cbf", "tmax")
        above = math.nextafter(self.tmax, math.inf)
        return {
            "p_core": posterior.cbf.probability(-math.inf, self.flow) * tissue,
            "p_hypoperfusion": posterior.tmax.probability(above, math.inf) * tissue,
        }


def brain_tissue(result: Result, z: int) -> np.ndarray:
    """(y, x) the mask without large vessels and, for CT, without fluid, which has no flow."""
    series, prepared, mask = result.series, result.prepared, result.mask[z]
    tissue = mask & ~prepared.vessels[z]
    if series.modality != "CT" or not tissue.any():
        return tissue
    sigma = _SMOOTHING / np.array(series.spacing[1:])
    anatomy = slice_of(prepared.anatomy, z)
    known = mask & np.isfinite(anatomy)
    weight = gaussian_filter(known.astype(np.float32), sigma)
    density = gaussian_filter(np.where(known, anatomy, 0), sigma) / np.maximum(weight, 1e-6)
    # Some CT studies come with the baseline removed; they say nothing about fluid.
    shows_brain = _FLUID_BELOW < np.percentile(density[tissue], 90) < _BRAIN_BELOW
    return tissue & (density >= _FLUID_BELOW) if shows_brain else tissue


def find_normal_flow(result: Result) -> Steps[float | None]:
    """The trimmed mean flow of tissue that the bolus reaches on time; None if it is not positive.

    It comes from a fixed sample of the study, so that a slice's maps are complete when it is
    handed over, and do not depend on which other slices are analysed.
    """
    scan, model, threads = result.scan, result.model, thread_count(result.settings.threads)
    cumulative = np.cumsum([np.count_nonzero(plane) for plane in result.mask])
    shares = (np.arange(_SAMPLED_SLICES) + 0.5) / _SAMPLED_SLICES
    chosen, repeats = np.unique(
        np.searchsorted(cumulative, shares * cumulative[-1]), return_counts=True
    )
    samples = []
    for done, (z, repeat) in enumerate(zip(chosen.tolist(), repeats, strict=True)):
        yield Progress("Finding the normal flow", done, len(chosen))
        curves, mask = scan.read(z)
        # Bands of whole rows leave most voxels their neighbours.
        every = max(1, int(mask.sum() * _SAMPLED_SLICES / (repeat * _SAMPLED_VOXELS)))
        rows = (np.arange(len(mask)) // _BAND_ROWS + done) % every == 0
        posterior = model.posterior(curves, scan.times[z], mask & rows[:, None], threads)
        posterior.compute("cbf", "tmax")
        inside = posterior.mask & brain_tissue(result, z)
        samples.append([posterior.cbf.mean[inside], posterior.tmax.mean[inside]])
    flow, tmax = np.concatenate(samples, axis=1)
    if not flow.size:
        return None
    # Where the whole brain lags the AIF, its earliest quarter has to stand for normal.
    on_time = np.sort(flow[tmax <= max(_NORMAL_TMAX, np.percentile(tmax, 25))])
    trimmed = len(on_time) // 10
    normal = float(on_time[trimmed : len(on_time) - trimmed].mean(dtype=float))
    return normal if normal > 0 else None

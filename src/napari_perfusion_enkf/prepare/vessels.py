"""The arterial input from the image: an early, tall bolus, scaled to the area of a vein's."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..curve import Curve
from .passage import passages, resampled
from .survey import Voxels

_LIKENESS = 0.8  # correlation with tissue's curve, at the best delay; steps and spikes stay below
_DELAYS = np.arange(-10.0, 15.0)  # s from tissue
_PATIENCE = 2.0  # s; a curve this much later must be e times taller to be as good an artery
_BEST_LEAD = 6.0  # s ahead of tissue; what peaks even earlier is more likely an artefact
_CLIPPING_COST = 1.5
_ARTERY_AREA = 25.0  # mm^2 of voxels that are averaged, at most
_LEAST_VOXELS = 3
_VEIN_DELAYS = np.arange(2.0, 14.1, 0.25)  # s from the artery
_VEIN_SPREADS = (0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0)  # s
_VEIN_MISFIT = 0.2  # share of the vein's curve that the late, spread-out artery may miss


@dataclass(frozen=True, eq=False)
class Peaks:
    """Of curves (n, t), smoothed: the `height` (n,) and the `time` (n,) of their peak."""

    height: np.ndarray
    time: np.ndarray

    @classmethod
    def of(cls, curves: np.ndarray, times: np.ndarray) -> "Peaks":
        """The time is the centre of what lies above half height, which noise hardly moves."""
        width = 0.8 / np.median(np.diff(times))
        smooth = ndimage.gaussian_filter1d(np.asarray(curves, float), width, mode="nearest")
        height = smooth.max(1)
        top = (smooth - height[:, None] / 2).clip(1e-30) * np.gradient(times, axis=1)
        return cls(height, (top * times).sum(1) / top.sum(1))


def peak_time(curve: Curve) -> float:
    return float(Peaks.of(curve.values[None], curve.times[None]).time[0])


def mean_curve(voxels: Voxels) -> Curve:
    """The voxels' mean on the first one's times; other slices were measured at other times."""
    times, total = voxels.times[0], np.zeros(voxels.times.shape[1])
    for z in np.unique(voxels.index[:, 0]):
        part = voxels[voxels.index[:, 0] == z]
        total += resampled(Curve(part.times[0], part.curves.sum(0, dtype=float)), times)
    return Curve(times, total / len(voxels))


def find_artery(candidates: Voxels, tissue: Curve, pixel_area: float) -> Voxels:
    """The best few of the candidates, the best first."""
    shaped = _bolus_shaped(candidates, tissue)
    candidates = shaped if len(shaped) else candidates
    peaks = Peaks.of(candidates.curves, candidates.times)
    lead = peak_time(tissue) - peaks.time
    merit = np.log(peaks.height.clip(1e-30)) + np.minimum(lead, 2 * _BEST_LEAD - lead) / _PATIENCE
    merit -= _CLIPPING_COST * candidates.clipped
    best = np.argsort(-merit, kind="stable")[: max(_LEAST_VOXELS, int(_ARTERY_AREA / pixel_area))]
    # Voxels far behind the best are the artery's rim, or no artery at all.
    return candidates[best[merit[best] > merit[best[0]] - 0.5]]


def find_vein(candidates: Voxels, tissue: Curve, artery: Curve) -> tuple[Voxels, float] | None:
    """The fullest vein and the ratio of its area to the artery's, or None.

    The ratio comes from a fit of the artery's curve, late and spread out, to the vein's.
    Plain areas would miss the part of the vein's bolus that comes after the scan.
    """
    candidates = _bolus_shaped(candidates, tissue)
    if not len(candidates):
        return None
    peaks = Peaks.of(candidates.curves, candidates.times)
    late = peaks.time > peak_time(artery) + _VEIN_DELAYS[0]
    if not late.any():
        return None
    fullest = np.sort(peaks.height[late])[-_LEAST_VOXELS:][0]
    voxels = candidates[late & (np.abs(peaks.height / fullest - 0.95) < 0.15)]
    vein = mean_curve(voxels)

    shapes = passages(artery, vein.times, _VEIN_DELAYS, _VEIN_SPREADS)
    ratios = shapes @ vein.values / (shapes**2).sum(1).clip(1e-30)
    misfits = np.linalg.norm(vein.values - ratios[:, None] * shapes, axis=1)
    best = np.argmin(misfits)
    passed = vein.values[-1] < 0.9 * vein.values.max()
    if not passed or misfits[best] > _VEIN_MISFIT * np.linalg.norm(vein.values):
        return None
    return voxels, float(ratios[best])


def _bolus_shaped(candidates: Voxels, tissue: Curve) -> Voxels:
    shapes = _standardised(passages(tissue, tissue.times, _DELAYS))
    return candidates[(_standardised(candidates.curves) @ shapes.T).max(1) > _LIKENESS]


def _standardised(curves: np.ndarray) -> np.ndarray:
    centred = curves - curves.mean(1, keepdims=True)
    return centred / np.linalg.norm(centred, axis=1, keepdims=True).clip(1e-30)

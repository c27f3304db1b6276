"""The arterial input from the image: an early, tall bolus, scaled to the area of a vein's."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ..core.curve import Curve
from .passage import passages, resampled
from .survey import VoxelCurves

_LIKENESS = 0.8  # correlation with tissue's curve, at the best delay; steps and spikes stay below
_DELAYS = np.arange(-10.0, 15.0)  # s from tissue
_PATIENCE = 2.0  # s; a curve this much later must be e times taller to be as good an artery
_BEST_LEAD = 6.0  # s ahead of tissue; what peaks even earlier is more likely an artefact
_CLIPPING_COST = 1.5
_ARTERY_AREA = 25.0  # mm^2 of voxels that are averaged, at most
_LEAST_VOXELS = 3
_RIM, _RIM_LAG = 4.0, 3.0  # mm around an artery, and s by which a voxel there may peak later
_VEIN_DELAYS = np.arange(0.0, 14.1, 0.25)  # s from the artery
_LEAST_VEIN_DELAY = 3.0  # s; blood takes longer than this to pass the brain
_VEIN_SPREADS = (0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0)  # s
_FULL_VEIN = 0.9  # of the fullest voxels' peak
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


def mean_curve(voxels: VoxelCurves) -> Curve:
    """The voxels' mean on the first one's times; other slices were measured at other times."""
    times, total = voxels.times[0], np.zeros(voxels.times.shape[1])
    for own_times, here in voxels.by_times():
        total += resampled(Curve(own_times, voxels.curves[here].sum(0, dtype=float)), times)
    return Curve(times, total / len(voxels))


def find_artery(candidates: VoxelCurves, tissue: Curve, pixel_area: float) -> VoxelCurves:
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


def find_whole_arteries(
    candidates: VoxelCurves, tissue: Curve, spacing: tuple[float, float, float]
) -> tuple[VoxelCurves, Curve] | None:
    """For a head that moved: the strongest arteries with their rims, and their curve.

    Motion passes a thin artery's contrast back and forth between voxels, which bends the curve
    of each but not their sum. None if no candidate is an artery.
    """
    peaks, typical = Peaks.of(candidates.curves, candidates.times), tissue.values.max()
    cores = candidates.is_vessel & (peaks.time < peak_time(tissue))
    if not (cores & ~candidates.clipped).any():
        return None
    tallest = np.argsort(-peaks.height * (cores & ~candidates.clipped))[:_LEAST_VOXELS]
    tallest = tallest[cores[tallest]]
    usable = ~candidates.clipped & (peaks.time < np.median(peaks.time[tallest]) + _RIM_LAG)
    cores &= usable & (peaks.height > peaks.height[tallest].min() / 3)

    places = candidates.index / np.maximum(1, _RIM / np.array(spacing))
    beside = KDTree(places[cores]).query(places, p=np.inf)[0] <= 1
    voxels = candidates[cores | beside & usable & (peaks.height > 2 * typical)]
    mean = mean_curve(voxels)
    blood = mean.values - resampled(tissue, mean.times)  # most of a rim voxel is tissue
    height = Peaks.of(blood[None], mean.times[None]).height[0]
    return voxels, Curve(mean.times, blood * peaks.height[tallest].mean() / height)


def find_vein(candidates: VoxelCurves, artery: Curve) -> tuple[VoxelCurves, float] | None:
    """The fullest vein and the ratio of its area to the artery's, or None.

    The ratio comes from a fit of the artery's curve, late and spread out, to the vein's.
    Plain areas would miss the part of the vein's bolus that comes after the scan.
    """
    candidates = candidates[candidates.is_vessel]
    ratios, misfits = np.zeros((2, len(candidates)))
    for times, here in candidates.by_times():
        curves = candidates.curves[here]
        shapes = passages(artery, times, _VEIN_DELAYS, _VEIN_SPREADS)
        sizes = np.linalg.norm(shapes, axis=1).clip(1e-30)
        shares = curves @ shapes.T / sizes
        best = shares.argmax(1)
        ratios[here] = shares.max(1) / sizes[best]
        misfits[here] = np.sqrt((1 - (shares.max(1) / np.linalg.norm(curves, axis=1)) ** 2).clip(0))
        # Rule out other arteries, and veins whose bolus has not passed.
        is_late = _VEIN_DELAYS[best % len(_VEIN_DELAYS)] >= _LEAST_VEIN_DELAY
        misfits[here] += ~is_late | (curves[:, -1] > 0.8 * curves.max(1))
    fits = misfits < _VEIN_MISFIT
    if not fits.any():
        return None
    veins, ratios = candidates[fits], ratios[fits]
    full = _fullest(veins)
    return veins[full], float(np.median(ratios[full]))


def _fullest(veins: VoxelCurves) -> np.ndarray:
    """(n,) bool: the voxels that hold nothing but blood."""
    heights = Peaks.of(veins.curves, veins.times).height
    chosen = heights >= np.sort(heights)[-_LEAST_VOXELS:][0] / 2
    # A sinus runs along the skull, and bone adds to the voxels it moves through. Those look the
    # fullest, but differ from the rest in shape.
    shapes = veins.curves / heights[:, None]
    oddness = np.linalg.norm(shapes - np.median(shapes[chosen], axis=0), axis=1)
    chosen &= oddness <= 1.5 * np.median(oddness[chosen]) + 0.05
    return chosen & (heights >= _FULL_VEIN * np.sort(heights[chosen])[-_LEAST_VOXELS:][0])


def _bolus_shaped(candidates: VoxelCurves, tissue: Curve) -> VoxelCurves:
    shapes = _standardised(passages(tissue, tissue.times, _DELAYS))
    return candidates[(_standardised(candidates.curves) @ shapes.T).max(1) > _LIKENESS]


def _standardised(curves: np.ndarray) -> np.ndarray:
    centred = curves - curves.mean(1, keepdims=True)
    return centred / np.linalg.norm(centred, axis=1, keepdims=True).clip(1e-30)

"""Volumes of core and hypoperfusion, with intervals that allow for errors that voxels share.

A volume is the sum of its voxels' probabilities. Were their errors independent, its interval
would be far too narrow, for all voxels share one AIF and one learned prior. So each voxel's
error is taken as a shared normal variable plus its own, which keeps its probability as it is
(a one-factor Gaussian copula). The volume rises with the shared variable, so its quantiles follow
from that variable's.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr, ndtri

from ..core.errors import InputError
from ..core.progress import Progress, Steps, finish
from ..core.volumes import blank_volumes, put_slice, slice_of
from ..study.maps import STROKE_MAPS
from ..study.result import Result
from ..study.stroke_maps import StrokeThresholds, find_normal_flow

_Z_90 = 1.6449
# Set on simulated phantoms; benchmarks/volume_coverage.py checks them on others. The core's is
# low because an error in the scale of flow cancels against the normal flow.
_CORRELATIONS = {"p_core": 0.08, "p_hypoperfusion": 0.9}
_VOLUME_ERROR = 0.03  # relative; what a wrong mask or normal flow adds, however low the noise
_IMPOSSIBLE = 1e-6


@dataclass(frozen=True)
class Interval:
    """An estimate with its 90 % interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.1f} ({self.low:.1f} to {self.high:.1f})"


@dataclass(frozen=True, eq=False)
class StrokeSummary:
    """Lesion volumes in ml, over the slices that were analysed.

    Attributes
    ----------
    core
        Tissue whose flow is below `core_fraction` of `normal_flow`.
    hypoperfusion
        Tissue whose Tmax is above `tmax_threshold` seconds.
    mismatch, mismatch_ratio
        Hypoperfusion less core, and over core. The ratio is infinite or NaN without a core.
    maps
        "p_core" and "p_hypoperfusion", each (z, y, x).
    notes
        What to know when reading the volumes.
    """

    core: Interval
    hypoperfusion: Interval
    mismatch: Interval
    mismatch_ratio: Interval
    normal_flow: float
    core_fraction: float
    tmax_threshold: float
    maps: dict[str, np.ndarray] = field(repr=False)
    notes: tuple[str, ...]

    def rows(self) -> list[tuple[str, str]]:
        """Labels and values for a table."""
        ratio = self.mismatch_ratio
        return [
            (f"Core (flow < {100 * self.core_fraction:g} % of normal), ml", str(self.core)),
            (f"Hypoperfusion (Tmax > {self.tmax_threshold:g} s), ml", str(self.hypoperfusion)),
            ("Mismatch, ml", str(self.mismatch)),
            ("Mismatch ratio", str(ratio) if self.core.value >= 0.05 else "no core"),
            ("Normal flow", f"{self.normal_flow:.1f}"),
        ]


def stroke_summary(
    result: Result, *, core_fraction: float | None = None, tmax_threshold: float | None = None
) -> StrokeSummary:
    """The volumes of core and hypoperfusion, and their mismatch.

    Thresholds default to the result's settings. Others, or a result without Tmax, take a second
    pass over the slices.
    """
    return finish(stroke_steps(result, core_fraction=core_fraction, tmax_threshold=tmax_threshold))


def stroke_steps(
    result: Result, *, core_fraction: float | None = None, tmax_threshold: float | None = None
) -> Steps[StrokeSummary]:
    """`stroke_summary` as a generator that can be closed."""
    settings = result.settings
    if core_fraction is not None:
        settings = replace(settings, core_fraction=core_fraction)
    if tmax_threshold is not None:
        settings = replace(settings, tmax_threshold=tmax_threshold)
    normal_flow = result.normal_flow or (yield from find_normal_flow(result))
    if normal_flow is None:
        raise InputError("No tissue with normal flow was found, so there is no stroke summary.")
    thresholds = StrokeThresholds(settings.core_fraction * normal_flow, settings.tmax_threshold)
    is_known = result.normal_flow is not None and settings == result.settings
    if is_known:
        maps = {name: result.maps[name] for name in STROKE_MAPS}
    else:
        maps = yield from blank_volumes(STROKE_MAPS, result.mask.shape)

    sums = np.zeros((2, 4))
    slices = result.filled_slices
    for done, z in enumerate(slices):
        yield Progress("Measuring the lesion", done, len(slices))
        if not is_known:
            fresh = thresholds.maps(result.posterior.slice(z), result.prepared.vessels[z])
            for name, values in fresh.items():
                put_slice(maps[name], z, values)
        sums += [_sums(slice_of(maps[name], z), _CORRELATIONS[name]) for name in STROKE_MAPS]
    core_ml, late_ml = (_volume(row, result.voxel_ml) for row in sums)
    return StrokeSummary(
        core=core_ml,
        hypoperfusion=late_ml,
        mismatch=_difference(late_ml, core_ml),
        mismatch_ratio=_ratio(late_ml, core_ml),
        normal_flow=normal_flow,
        core_fraction=settings.core_fraction,
        tmax_threshold=settings.tmax_threshold,
        maps=maps,
        notes=_notes(result),
    )


def _sums(probability: np.ndarray, correlation: float) -> list[float]:
    """Voxels expected; the same at the shared error's 5 % and 95 % points; independent variance."""
    p = probability[probability > _IMPOSSIBLE].astype(float)
    score, shared, own = ndtri(p), _Z_90 * correlation**0.5, (1 - correlation) ** 0.5
    low, high = (ndtr((score + shift) / own).sum() for shift in (-shared, shared))
    return [p.sum(), low, high, (p * (1 - p)).sum()]


def _volume(sums: np.ndarray, voxel_ml: float) -> Interval:
    """In ml, with the bounds rounded outwards to the 0.1 ml that are shown."""
    expected, low, high, variance = sums.tolist()
    other = _Z_90 * math.sqrt(variance + (_VOLUME_ERROR * expected) ** 2)
    low = max(0, expected - math.hypot(max(expected - low, 0), other))
    high = expected + math.hypot(max(high - expected, 0), other)
    low, high = math.floor(10 * low * voxel_ml) / 10, math.ceil(10 * high * voxel_ml) / 10
    return Interval(expected * voxel_ml, low, high)


def _difference(first: Interval, second: Interval) -> Interval:
    """The two errors are taken as independent, and add in quadrature on each side."""
    value = first.value - second.value
    below = math.hypot(first.value - first.low, second.high - second.value)
    above = math.hypot(first.high - first.value, second.value - second.low)
    return Interval(value, value - below, value + above)


def _ratio(first: Interval, second: Interval) -> Interval:
    with np.errstate(divide="ignore", over="ignore"):
        logs = (np.log([each.value, each.low, each.high]).tolist() for each in (first, second))
        ratio = _difference(*(Interval(*each) for each in logs))
        return Interval(*np.exp([ratio.value, ratio.low, ratio.high]).tolist())


def _notes(result: Result) -> tuple[str, ...]:
    notes = []
    if len(result.slices) < len(result.mask):
        notes.append(f"The volumes cover {len(result.slices)} of {len(result.mask)} slices.")
    if result.settings.model == "paper":
        notes.append(
            "The paper's model takes late arrival for low flow, and its intervals are not "
            "calibrated. Use the adaptive model for volumes."
        )
    if result.series.modality != "CT" or result.mask_source == "given":
        notes.append("Any fluid in the mask, such as the ventricles, counts as core.")
    notes.append(
        "Tmax here is close to the arrival delay. Regularised deconvolution gives longer times, "
        "so its clinical threshold of 6 s marks a larger region there."
    )
    return tuple(notes)

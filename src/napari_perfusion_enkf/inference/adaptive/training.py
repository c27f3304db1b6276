"""Empirical Bayes for the adaptive model: from a sample of a scan's pools to its priors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.curve import AifError, Curve
from ...core.progress import Progress, Steps
from ...parallel.threads import serial_blas
from ..pools import Pools
from ..sampling import even_sample
from .bank import CELLS, DELAYS, GRID, Bank, Responses
from .basis import Basis
from .filters import Filters, Observed, thin
from .joint_prior import JointPrior
from .physiology import ALLOWED, CELL_PRIOR
from .shape_prior import BROAD_SHAPES, Likelihoods, ShapePrior
from .spatial.pooling import SliceCurves
from .trend import ContrastMoments, Trend

_LEAST_DEVIATION = 0.002  # of a curve's norm: the spacing of the bank's grid leaves this much
_SHAPE_SPACING = 0.0015  # of a curve's norm: how far a true shape may lie from the nearest
_LEAST_DOUBT = 0.02
_FAINT = 4  # signal-to-noise ratio below which a curve shows nothing
_FEW = 8  # curves or frames; fewer teach nothing
_MANY = 200  # curves; fewer teach shapes and timing, but not volumes
_PILOT_CURVES, _SHAPE_CURVES = 192, 3000


@dataclass(frozen=True, eq=False)
class Examples:
    """A scan's `pools` in random order, of which `redundancy` hold as much as one of their own.

    `common_noise` is the std of noise that whole slices share, over the mean curve's norm.
    """

    pools: Pools
    redundancy: float
    common_noise: float
    moments: ContrastMoments

    @classmethod
    def of(
        cls, slices: Sequence[SliceCurves], pools: Sequence[Pools], count: int, seed: int
    ) -> "Examples":
        chosen = even_sample([np.ones(len(each.size), bool) for each in pools], count, seed)
        some = Pools.joined([each.take(index) for each, index in zip(pools, chosen, strict=True)])
        some = some.take(np.random.default_rng(seed).permutation(len(some.size)))
        information = sum(np.sum(1 / each.variance, dtype=float) for each in slices)
        redundancy = max(float(np.sum(1 / some.variance, dtype=float) / information), 1)
        noise = np.median(np.hstack([each.noise for each in slices]), 1)
        norm = np.linalg.norm(np.median(some.coefficients, 1)) + 1e-30
        common = float(np.sqrt(np.mean(noise**2)) / norm)
        return cls(some, redundancy, common, ContrastMoments.of(slices, pools, some))


@dataclass(frozen=True, eq=False)
class Priors:
    """What a scan taught.

    Attributes
    ----------
    tissue, any_volume
        The filters for the scan's pools, and for a region's mean curve.
    rescue
        Members and their weights, for curves that are unlike the rest.
    deviation
        How far curves lie from the members, relative to their norm.
    trend
        How a voxel's timing follows its contrast with its pool.
    shift, doubt
        Mean and std, over the shapes and AIFs that the scan allows, of the change in all log
        transit times.
    """

    tissue: Filters
    any_volume: Filters
    rescue: tuple[np.ndarray, np.ndarray]
    deviation: float
    trend: Trend
    shift: float
    doubt: float
    aif_error: AifError

    @property
    def members(self) -> np.ndarray:
        """All that are in use, in rising order."""
        return np.unique(np.r_[self.rescue[0], self.tissue.members, self.any_volume.members])


class _Examined:
    """Curves compared with every shape in some `cells`; arrays are (n,)."""

    def __init__(self, observed: Observed, cells: np.ndarray, threads: int) -> None:
        self.observed = observed
        self.likelihoods = Likelihoods.of(observed, cells, threads)
        self.snr = observed.norm / observed.noise
        # Vessels, and curves that no member fits, such as moving edges, must not shape the prior.
        clear = self.snr >= _FAINT
        vessel = observed.norm > 3 * np.percentile(observed.norm[clear] if clear.any() else 0, 75)
        self.usable = (
            clear & ~vessel & (self.likelihoods.chi_square < observed.chi_square_limit(1e-4))
        )


def _observed(bank: Bank, pools: Pools, count: int, deviation: float) -> Observed:
    return Observed.of(bank, pools.coefficients[:, :count], pools.variance[:count], deviation)


def _pilot(bank: Bank, pools: Pools, cells: np.ndarray, threads: int) -> tuple[float, np.ndarray]:
    """How far curves lie from any member, relative to their norm, and the cells they need."""
    deviation = _LEAST_DEVIATION
    for _ in range(5):
        seen = _Examined(_observed(bank, pools, _PILOT_CURVES, deviation), cells, threads)
        clear = seen.snr >= max(np.median(seen.snr), 10)
        excess = (seen.likelihoods.chi_square / seen.observed.chi_square_limit(0.5) - 1)[clear]
        if not clear.any() or np.median(excess) < 0.1:
            break
        deviation = math.sqrt(deviation**2 + max(np.median(excess / seen.snr[clear] ** 2), 0))
    return deviation, seen.likelihoods.likely_cells()


def _rescue(scan: ShapePrior, in_time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Members that reach every transit time and delay, however unlikely, with their weights."""
    root = np.sqrt(0.9 * scan.cells + 0.1 * CELL_PRIOR) * in_time
    shapes = scan.shapes * (scan.shapes > 0.1 * scan.shapes.max())
    weights = (thin(shapes[:, None, None] * root * ALLOWED[..., None], 2000) * root).ravel()
    members = np.flatnonzero(weights)
    return members, weights[members] / weights.sum()


def _has_passed(aif: Curve) -> bool:
    """Whether the bolus is past its peak. Until then, flow and delay cannot be told apart."""
    peak = aif.values.argmax()
    return bool(
        aif.values[peak:].min() < 0.5 * aif.values[peak] or aif.times[-1] > aif.times[peak] + 8
    )


def _in_time(aif: Curve, last: float) -> np.ndarray:
    """(delays,) bool: those with which the bolus shows by the time `last`.

    Any later one would pass for no bolus at all, whatever its flow.
    """
    rise = aif.times[np.argmax(aif.values > aif.values.max() / 2)]
    return max(last - rise - 2, 5) >= DELAYS


def _too_weak(observed: Observed) -> bool:
    """Whether even all curves together could not show normal tissue, as before the bolus."""
    return bool(np.sum((0.03 * np.median(observed.bank.norms) / observed.noise) ** 2) < 100)


def train(
    examples: Examples,
    responses: Responses,
    basis: Basis,
    aif: Curve,
    aif_error: AifError,
    all_pools: int,
    threads: int,
) -> Steps[Priors]:
    """Learn from the examples of a scan that has so many pools in all."""
    pools, scan, deviation = examples.pools, BROAD_SHAPES, _LEAST_DEVIATION
    count, in_time, trend = len(pools.size), np.ones(len(DELAYS), bool), Trend()
    relative_noise = aif_error.noise / max(float(np.linalg.norm(aif.values)), 1e-30)
    joint = JointPrior.of_scan(scan)
    if min(count, len(basis.times)) >= _FEW and _has_passed(aif):
        in_time = _in_time(aif, basis.times[-1])
        with serial_blas():
            bank = Bank.of(responses, basis, np.arange(math.prod(GRID)))
            cells = np.flatnonzero(np.tile(in_time, GRID[1]))
            deviation, cells = _pilot(bank, pools, cells, threads)
        yield Progress("Learning the prior", 1, 4)
        with serial_blas():
            seen = _Examined(_observed(bank, pools, _SHAPE_CURVES, deviation), cells, threads)
        yield Progress("Learning the prior", 2, 4)
        clear = seen.likelihoods.take(seen.usable)
        if seen.usable.sum() >= _FEW:
            power = float(np.sum(seen.snr[seen.usable] ** 2))
            shared = _SHAPE_SPACING**2 + relative_noise**2 + examples.common_noise**2
            tolerance = 3 * examples.redundancy + 0.5 * power * shared
            with serial_blas():
                scan = ShapePrior.learn(clear, tolerance, threads)
        yield Progress("Learning the prior", 3, 4)
        joint, observed = JointPrior.of_scan(scan), _observed(bank, pools, count, deviation)
        if count >= _MANY and not _too_weak(observed):
            with serial_blas():
                norms, faint = bank.norms.reshape(GRID[0], CELLS), np.sum(seen.snr < _FAINT)
                guess = JointPrior.guess(scan, clear, seen.observed.norm[seen.usable], norms, faint)
                joint = guess.within(in_time).refined(observed)
                trend = Trend.learn(examples.moments, joint, bank, responses)

    # A filter costs a few nanoseconds per pool, so small scans can afford many.
    budget = int(np.clip(2e7 / all_pools, 3000, 150_000))
    return Priors(
        joint.within(in_time).filters(budget),
        JointPrior.of_scan(scan).within(in_time).filters(max(budget, 20_000)),
        _rescue(scan, in_time),
        deviation,
        trend,
        scan.shift,
        math.hypot(scan.doubt, 2 * relative_noise, _LEAST_DOUBT),
        aif_error,
    )

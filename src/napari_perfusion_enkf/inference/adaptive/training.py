"""Empirical Bayes for the adaptive model: from a sample of a scan's curves to its priors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.curve import Curve
from ...core.progress import Progress, Steps
from ...parallel.threads import map_threads, serial_blas
from ..noise import relative_aif_noise
from .bank import CELLS, GRID
from .filters import Filters, Observed, thin
from .group_prior import GroupPrior
from .physiology import ALLOWED, CELL_PRIOR
from .samples import Sample, at_most, spread_within_groups
from .shape_prior import BROAD_SHAPES, Likelihoods, ShapePrior

_LEAST_DEVIATION = 0.002  # of a curve's length: the spacing of the bank's grid leaves this much
_SHAPE_SPACING = 0.0015  # of a curve's length: how far a true shape may lie from the nearest
_LEAST_DOUBT = 0.02
_FAINT = 4  # length over noise below which a curve shows nothing
_FEW = 8  # curves or frames; fewer teach nothing
_MANY = 200  # curves; fewer teach shapes and timing, but not volumes
_PILOT_CURVES, _CURVES_PER_GROUP, _UNGROUPED_CURVES = 192, 400, 5000
_SHAPE_CURVES, _POOLED_SHAPE_CURVES = 3000, 1600


@dataclass(frozen=True, eq=False)
class Priors:
    """What a scan taught.

    Attributes
    ----------
    groups
        The whole scan's filters, then each group's if there are several.
    rescue
        Members and their weights, for curves that are unlike their group.
    deviation
        How far curves lie from the members, relative to their length.
    doubt
        The relative error of flow that all voxels share, for want of the true shape and AIF.
    """

    groups: list[Filters]
    rescue: tuple[np.ndarray, np.ndarray]
    deviation: float
    doubt: float

    @property
    def members(self) -> np.ndarray:
        """All that are in use, in rising order."""
        return np.unique(np.concatenate([self.rescue[0], *(f.members for f in self.groups)]))


class _Examined:
    """Curves compared with every shape in some `cells`; arrays are (n,) over all samples."""

    def __init__(
        self, samples: Sequence[Sample], deviation: float, cells: np.ndarray, threads: int
    ) -> None:
        self._blocks = [sample.observed(deviation) for sample in samples]
        self.likelihoods = Likelihoods.of(self._blocks, cells, threads)
        self.group = np.concatenate([sample.group for sample in samples])
        self.length = np.concatenate([block.length for block in self._blocks])
        self.clarity = self.length / np.concatenate([block.noise for block in self._blocks])
        # Vessels, and curves that no member fits, such as moving edges, must not shape the prior.
        clear = self.clarity >= _FAINT
        vessel = self.length > 3 * np.percentile(self.length[clear] if clear.any() else 0, 75)
        self.usable = clear & ~vessel & (self.likelihoods.least < self.limits(1e-4))

    def limits(self, chance: float) -> np.ndarray:
        return np.concatenate([np.full(len(b), b.chi_square_limit(chance)) for b in self._blocks])


def _pilot(samples: Sequence[Sample], threads: int) -> tuple[float, np.ndarray]:
    """How far curves lie from any member, relative to their length, and the cells they need."""
    deviation = _LEAST_DEVIATION
    for _ in range(5):
        seen = _Examined(samples, deviation, np.arange(CELLS), threads)
        clear = seen.clarity >= max(np.median(seen.clarity), 10)
        excess = (seen.likelihoods.least / seen.limits(0.5) - 1)[clear]
        if not clear.any() or np.median(excess) < 0.1:
            break
        deviation = math.sqrt(deviation**2 + max(np.median(excess / seen.clarity[clear] ** 2), 0))
    return deviation, seen.likelihoods.likely_cells()


def _rescue(scan: ShapePrior) -> tuple[np.ndarray, np.ndarray]:
    """Members that reach every transit time and delay, however unlikely, with their weights."""
    root = np.sqrt(0.9 * scan.cells + 0.1 * CELL_PRIOR)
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


def _too_weak(blocks: Sequence[Observed]) -> bool:
    """Whether even all curves together could not show normal tissue, as before the bolus."""
    return sum(np.sum((0.03 * np.median(b.bank.norms) / b.noise) ** 2) for b in blocks) < 100


def train(
    samples: Sequence[Sample], groups: int, voxels: int, aif: Curve, threads: int
) -> Steps[Priors]:
    """Learn from samples of a scan of so many `voxels`."""
    curves, scan, deviation = sum(map(len, samples)), BROAD_SHAPES, _LEAST_DEVIATION
    aif_error = relative_aif_noise(aif)
    learns = min(curves, len(samples[0].times)) >= _FEW and _has_passed(aif)
    if learns:
        with serial_blas():
            clear = [sample.pooled() for sample in samples] if groups > 1 else samples
            spread = spread_within_groups(samples) if groups > 1 else np.zeros(2)
            deviation, cells = _pilot(at_most(clear, _PILOT_CURVES), threads)
        yield Progress("Learning the prior", 1, 4)
        with serial_blas():
            count = _SHAPE_CURVES if groups == 1 else _POOLED_SHAPE_CURVES
            seen = _Examined(at_most(clear, count), deviation, cells, threads)
        yield Progress("Learning the prior", 2, 4)
        if seen.usable.sum() >= (_FEW if groups == 1 else 1):
            power = float(np.sum(seen.clarity[seen.usable] ** 2))
            tolerance = 3 + 0.5 * power * (_SHAPE_SPACING**2 + aif_error**2)
            with serial_blas():
                scan = ShapePrior.learn(seen.likelihoods.take(seen.usable), tolerance, threads)
        yield Progress("Learning the prior", 3, 4)

    own = at_most(samples, _UNGROUPED_CURVES if groups == 1 else groups * _CURVES_PER_GROUP)

    def of_group(group: int) -> GroupPrior:
        blocks = [part.observed(deviation) for s in own if len(part := s.of_group(group))]
        if not learns or curves < _MANY or _too_weak(blocks):
            return GroupPrior.of_scan(scan)
        chosen = seen.usable & (seen.group == group)
        faint = np.sum((seen.clarity < _FAINT) & (seen.group == group))
        norms = samples[0].bank.norms.reshape(GRID[0], CELLS)
        clear = seen.likelihoods.take(chosen)
        guess = GroupPrior.guess(scan, clear, seen.length[chosen], norms, int(faint))
        return guess.widened(*spread).refined(blocks, 3000 if groups == 1 else 1000)

    fitted = map_threads(of_group, range(groups), threads)
    # A filter costs a few nanoseconds per voxel, so small scans can afford many.
    affordable = int(min(2e7 / voxels, 150_000))
    if groups == 1:
        priors = [fitted[0].filters(max(5000, affordable))]
    else:
        whole = GroupPrior(scan.shapes, np.sum([prior.joint for prior in fitted], axis=0))
        priors = [whole.filters(max(5000, affordable))]
        priors += map_threads(lambda prior: prior.filters(max(1000, affordable)), fitted, threads)
    doubt = math.hypot(scan.doubt, 2 * aif_error, _LEAST_DOUBT)
    return Priors(priors, _rescue(scan), deviation, doubt)

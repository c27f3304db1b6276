"""Compact per-voxel distributions of one quantity, so that a new threshold needs no new run."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr

from ..parallel.compiling import compiled
from .compiled import single


class Marginal(Protocol):
    """Distributions of n voxels; every answer is (n,)."""

    @property
    def mean(self) -> np.ndarray: ...

    @property
    def std(self) -> np.ndarray: ...

    def below(self, value: float) -> np.ndarray:
        """P(quantity < value), for a finite value."""

    def quantile(self, probability: float) -> np.ndarray: ...


@dataclass(frozen=True)
class Spread:
    """Gaussian kernel density estimate of an ensemble's deviations, as a tabulated CDF."""

    std: float
    grid: np.ndarray
    cdf: np.ndarray

    POINTS = 2048

    @classmethod
    def of(cls, members: np.ndarray) -> "Spread":
        deviations = members - members.mean()
        std = max(float(deviations.std(ddof=1)), 1e-30)
        bandwidth = std * (4 / (3 * len(members))) ** 0.2  # optimal for a normal density
        reach = np.abs(deviations).max() + 6 * bandwidth
        counts, edges = np.histogram(deviations, cls.POINTS - 1, (-reach, reach))
        density = gaussian_filter1d(counts.astype(float), bandwidth / (edges[1] - edges[0]))
        return cls(std, edges, np.r_[0, np.cumsum(density)] / density.sum())


@compiled()
def _look_up(
    value: float, mean: np.ndarray, which: np.ndarray, reach: np.ndarray, tables: np.ndarray
) -> np.ndarray:
    last = tables.shape[1] - 1
    scale = 0.5 * last / reach
    result = np.empty(len(mean), np.float32)
    for j in range(len(mean)):
        row = which[j]
        position = min(max((value - mean[j]) * scale[row] + 0.5 * last, 0.0), last - 1e-6)
        cell = int(position)
        low = tables[row, cell]
        result[j] = low + (position - cell) * (tables[row, cell + 1] - low)
    return result


@dataclass(frozen=True)
class ShiftedSpreads:
    """Each voxel has its own `mean` (n,) and one of a few shared spreads, chosen by `which`."""

    mean: np.ndarray
    which: np.ndarray
    spreads: list[Spread]

    @property
    def std(self) -> np.ndarray:
        return single(np.array([spread.std for spread in self.spreads]))[self.which]

    def below(self, value: float) -> np.ndarray:
        reach = np.array([spread.grid[-1] for spread in self.spreads])
        tables = np.array([spread.cdf for spread in self.spreads])
        return _look_up(value, self.mean, self.which, reach, tables)

    def quantile(self, probability: float) -> np.ndarray:
        shifts = [np.interp(probability, spread.cdf, spread.grid) for spread in self.spreads]
        return self.mean + single(np.array(shifts))[self.which]


_KNOTS = ndtr(np.linspace(-2.8, 2.8, 33))
_KNOTS[[0, -1]] = 0, 1


@dataclass(frozen=True)
class QuantileTable:
    """Each voxel's own members, kept as `mean`, `std` (n,) and quantiles `table` (n, knots)."""

    mean: np.ndarray
    std: np.ndarray
    table: np.ndarray

    @classmethod
    def of(cls, members: np.ndarray) -> "QuantileTable":
        """From (n, members) samples."""
        ranks = np.rint(_KNOTS * (members.shape[1] - 1)).astype(int)
        return cls(members.mean(1), members.std(1, ddof=1), np.sort(members, axis=1)[:, ranks])

    @classmethod
    def joined(cls, parts: list["QuantileTable"]) -> "QuantileTable":
        columns = zip(*((part.mean, part.std, part.table) for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def below(self, value: float) -> np.ndarray:
        passed = np.count_nonzero(self.table < value, axis=1)
        upper = np.clip(passed, 1, len(_KNOTS) - 1)
        voxels = np.arange(len(passed))
        low, high = self.table[voxels, upper - 1], self.table[voxels, upper]
        share = np.divide(value - low, high - low, out=1.0 * (passed > 0), where=high > low)
        return _KNOTS[upper - 1] + np.clip(share, 0, 1) * np.diff(_KNOTS)[upper - 1]

    def quantile(self, probability: float) -> np.ndarray:
        position = float(np.interp(probability, _KNOTS, np.arange(len(_KNOTS))))
        lower = min(int(position), len(_KNOTS) - 2)
        low, high = self.table[:, lower], self.table[:, lower + 1]
        return low + (position - lower) * (high - low)

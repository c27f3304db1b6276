"""The adaptive model's posterior of one quantity: a few normal or lognormal parts per voxel."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from ..compiled import compiled, single


@compiled()
def _invert(
    weights: np.ndarray, centres: np.ndarray, widths: np.ndarray, probability: float, normal: float
) -> np.ndarray:
    """Quantiles (n,) of normal mixtures (parts, n) by Newton's method within a shrinking bracket.

    `normal` is the same quantile of the standard normal distribution.
    """
    result = np.empty(weights.shape[1], np.float32)
    for j in range(len(result)):
        low, high, x = np.inf, -np.inf, 0.0
        for part in range(len(weights)):
            if weights[part, j] > 0:
                own = centres[part, j] + normal * widths[part, j]
                low, high, x = min(low, own), max(high, own), x + weights[part, j] * own
        for _ in range(40):
            excess, density = -probability, 1e-300
            for part in range(len(weights)):
                if weights[part, j] > 0:
                    z = (x - centres[part, j]) / widths[part, j]
                    excess += weights[part, j] * 0.5 * math.erfc(-z * math.sqrt(0.5))
                    density += weights[part, j] * math.exp(-0.5 * z * z) / widths[part, j]
            if abs(excess) < 1e-4 * min(probability, 1 - probability):
                break
            low, high = (low, x) if excess > 0 else (x, high)
            x -= excess * math.sqrt(2 * math.pi) / density
            if not low < x < high:
                x = 0.5 * (low + high)
        result[j] = x
    return result


@dataclass(frozen=True, eq=False)
class Mixture:
    """`weights`, `means` and `variances` (parts, n); the parts are lognormal if `positive`."""

    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    positive: bool

    @cached_property
    def mean(self) -> np.ndarray:
        return _total(self.weights * self.means)

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(_total(self.weights * (self.variances + (self.means - self.mean) ** 2)))

    def unshared(self) -> "Mixture":
        return self

    def _normal_parts(self) -> tuple[np.ndarray, np.ndarray]:
        if not self.positive:
            return self.means, np.sqrt(self.variances + 1e-12)
        spread = np.log1p(self.variances / self.means**2) + 1e-12
        return np.log(self.means) - spread / 2, np.sqrt(spread)

    def below(self, value: float) -> np.ndarray:
        if self.positive:
            value = math.log(value) if value > 0 else -math.inf
        centres, widths = self._normal_parts()
        return _total(self.weights * ndtr((value - centres) / widths))

    def quantile(self, probability: float) -> np.ndarray:
        parts = map(single, (self.weights, *self._normal_parts()))
        found = _invert(*parts, probability, float(ndtri(probability)))
        return np.exp(found) if self.positive else found


def _total(parts: np.ndarray) -> np.ndarray:
    """Sums in one order for any number of voxels, which `sum(0)` does not promise."""
    return sum(parts[1:], start=parts[0])

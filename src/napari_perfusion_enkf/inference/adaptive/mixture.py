"""The adaptive model's posterior of one quantity: a few normal or lognormal parts per voxel."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from ...parallel.compiling import compiled
from ..compiled import single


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
    """Normal parts' `weights`, `centres` and `variances` (parts, n), in the log if `positive`."""

    weights: np.ndarray
    centres: np.ndarray
    variances: np.ndarray
    positive: bool

    @classmethod
    def of_moments(
        cls, weights: np.ndarray, means: np.ndarray, variances: np.ndarray, positive: bool
    ) -> "Mixture":
        """From the `means` and `variances` of the quantity itself."""
        if not positive:
            return cls(weights, means, variances, positive)
        means = np.maximum(means, 1e-6)
        spreads = np.log1p(variances / means**2)
        return cls(weights, np.log(means) - spreads / 2, spreads, positive)

    def take(self, index: np.ndarray) -> "Mixture":
        parts = self.weights, self.centres, self.variances
        weights, centres, variances = (each.take(index, axis=1) for each in parts)
        return Mixture(weights, centres, variances, self.positive)

    def changed(self, mean: np.ndarray, variance: np.ndarray) -> "Mixture":
        """With an independent normal change (n,) added."""
        return replace(self, centres=self.centres + mean, variances=self.variances + variance)

    def _means(self) -> np.ndarray:
        return np.exp(self.centres + self.variances / 2) if self.positive else self.centres

    @cached_property
    def mean(self) -> np.ndarray:
        return _total(self.weights * self._means())

    @property
    def std(self) -> np.ndarray:
        means, spreads = self._means(), self.variances
        variances = means**2 * np.expm1(spreads) if self.positive else spreads
        return np.sqrt(_total(self.weights * (variances + (means - self.mean) ** 2)))

    def below(self, value: float) -> np.ndarray:
        if self.positive:
            value = math.log(value) if value > 0 else -math.inf
        return _total(self.weights * ndtr((value - self.centres) / np.sqrt(self.variances)))

    def quantile(self, probability: float) -> np.ndarray:
        parts = map(single, (self.weights, self.centres, np.sqrt(self.variances)))
        found = _invert(*parts, probability, float(ndtri(probability)))
        return np.exp(found) if self.positive else found


def _total(parts: np.ndarray) -> np.ndarray:
    """Sums in one order for any number of voxels, which `sum(0)` does not promise."""
    return sum(parts[1:], start=parts[0])

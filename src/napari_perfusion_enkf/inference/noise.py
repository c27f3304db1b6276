"""Measurement noise per voxel, from the part of its curve that no tissue could have produced."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.ndimage import uniform_filter
from scipy.special import digamma, polygamma

from ..curve import Curve
from .forward import arterial_values
from .projection import energy, project, single

_WINDOW = 7  # voxels across; noise changes slowly over an image
_LEAST_NOISE = 1e-4  # of the AIF's peak: even noise-free curves are only so exact


@lru_cache(maxsize=64)
def _signal_basis(aif: Curve, times: tuple[float, ...]) -> np.ndarray:
    """(rank, t) orthonormal rows that span an offset and smooth responses to the AIF."""
    frames = np.array(times)
    lags = np.arange(-4, frames[-1] - frames[0] + 1, 0.25)
    age = lags - np.arange(-3, 16)[:, None, None]
    transit = np.array([2.0, 4, 8, 16, 40])[:, None]
    kernels = ((age >= 0) * np.exp(-np.abs(age) / transit) / transit).reshape(-1, len(lags))
    responses = kernels @ arterial_values(aif, frames - lags[:, None])
    responses -= responses.mean(1, keepdims=True)
    _, strength, rows = np.linalg.svd(responses, full_matrices=False)
    rank = min(int(np.sum(strength > 1e-3 * strength[0])), 2 * len(frames) // 3 - 1)
    return single(np.vstack([np.full(len(frames), len(frames) ** -0.5), rows[: max(rank, 0)]]))


@dataclass(frozen=True)
class RawNoise:
    """Unbiased log variances (n,), NaN for constant curves, and the variance of their error."""

    log_variance: np.ndarray
    error: float

    @classmethod
    def of(cls, curves: np.ndarray, times: np.ndarray, aif: Curve) -> "RawNoise":
        basis = _signal_basis(aif, tuple(times))
        freedom = max(1, len(times) - len(basis))
        total = energy(curves)
        coefficients = project(basis, curves)
        varies = total - energy(coefficients[:1]) > 1e-6 * total
        residual = np.maximum(total - energy(coefficients), 1e-7 * total)
        log_variance = np.log(np.where(varies, residual, np.nan).astype(np.float32))
        bias = float(np.log(2) + digamma(freedom / 2))
        return cls(log_variance - bias, float(polygamma(1, freedom / 2)))

    def surroundings(self, mask: np.ndarray) -> np.ndarray:
        """(n,) mean log variance around each voxel of an image's `mask` (y, x)."""
        known = np.isfinite(self.log_variance)
        total, count = np.zeros((2, *mask.shape))
        total[mask], count[mask] = np.where(known, self.log_variance, 0), known
        total, count = (uniform_filter(a, _WINDOW, mode="constant")[mask] for a in (total, count))
        return np.where(known, total / np.maximum(count, 1e-6), np.nan)


@dataclass(frozen=True)
class NoiseModel:
    """Shrinks each voxel's own estimate towards its surroundings' as far as the scan allows.

    Attributes
    ----------
    typical, least
        The scan's usual variance, and the lowest that any voxel is given.
    own_share
        Weight of a voxel's own log variance: 0 when all scatter is the estimator's.
    given
        The user fixed the variance at `typical`.
    """

    typical: float
    least: float
    own_share: float = 0.0
    given: bool = False

    @classmethod
    def learn(
        cls, samples: Sequence[tuple[RawNoise, np.ndarray | None]], aif: Curve
    ) -> "NoiseModel":
        """From raw estimates, each with its surroundings' (None for unrelated curves)."""
        least = float(_LEAST_NOISE * (np.abs(aif.values).max() or 1)) ** 2
        own = np.concatenate([raw.log_variance for raw, _ in samples])
        known = np.isfinite(own)
        if not known.any():
            return cls(least, least)
        low, high = np.percentile(own[known], [1, 99])
        middle = float(np.clip(own[known], low, high).mean(dtype=float))
        around = np.concatenate(
            [
                np.full(len(raw.log_variance), middle) if near is None else near
                for raw, near in samples
            ]
        )
        scatter = float(np.mean((own - around)[known] ** 2))
        error = float(np.mean([raw.error for raw, _ in samples]))
        return cls(max(float(np.exp(middle)), least), least, 1 - error / max(scatter, error))

    def variance(
        self, curves: np.ndarray, times: np.ndarray, aif: Curve, mask: np.ndarray
    ) -> np.ndarray:
        """(n,) float32 variances of the curves (t, n) that fill `mask`, (y, x) on an image."""
        if self.given:
            return np.full(curves.shape[1], self.typical, np.float32)
        raw = RawNoise.of(curves, times, aif)
        around = raw.surroundings(mask) if mask.ndim == 2 else float(np.log(self.typical))
        variance = np.exp(around + self.own_share * (raw.log_variance - around))
        return single(np.maximum(np.where(np.isnan(variance), self.typical, variance), self.least))

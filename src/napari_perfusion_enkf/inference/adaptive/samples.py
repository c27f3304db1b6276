"""The curves that priors are learned from: choosing them, and averaging the faint ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..compiled import single
from .bank import Bank
from .filters import Observed

_CLEAR = 250  # length over noise that pooling aims for
_LIKE_TIMING = 0.5  # s; curves that spread more than this are not pooled


@dataclass(frozen=True, eq=False)
class Sample:
    """Curves (t, n) in random order that share a bank, with their `variance` and `group` (n,)."""

    bank: Bank
    times: np.ndarray
    curves: np.ndarray
    variance: np.ndarray
    group: np.ndarray

    def __len__(self) -> int:
        return len(self.group)

    def take(self, index: np.ndarray) -> "Sample":
        curves = self.curves.take(index, axis=1)
        return replace(self, curves=curves, variance=self.variance[index], group=self.group[index])

    def of_group(self, group: int) -> "Sample":
        return self.take(np.flatnonzero(self.group == group))

    def observed(self, deviation: float) -> Observed:
        return Observed.of(self.bank, self.curves, self.variance, deviation)

    def pooled(self) -> "Sample":
        """Means of batches of each group's curves, clear enough to show the residue's shape."""
        parts = [self.of_group(group)._tissue()._batch_means() for group in np.unique(self.group)]
        curves, variance, group = (np.hstack(column) for column in zip(*parts, strict=True))
        # Noise that neighbours share does not average out as fast; the leftover shows by how much.
        leftover, freedom = self.bank.leftover(single(curves))
        excess = np.median(leftover / variance) / freedom if freedom >= 8 else 1
        return replace(self, curves=curves, variance=variance * max(excess, 1), group=group)

    def _tissue(self) -> "Sample":
        """One group's curves without its vessels."""
        observed = self.observed(0)
        limit = 3 * np.median(observed.length) + 4 * observed.noise
        return self.take(np.flatnonzero(observed.length < limit))

    def _batch_means(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        signal = np.sum((self.bank.basis @ self.curves.mean(1, dtype=float)) ** 2) + 1e-30
        wanted = _CLEAR**2 * self.variance.mean(dtype=float) / signal
        count = int(np.clip(len(self) / wanted, 1, len(self)))
        scatter, error = self._scatter()
        if scatter[1] - 3 * error[1] > _LIKE_TIMING**2:  # their mean would look dispersed
            count = len(self)
        batch = len(self) // count
        return (
            self.curves[:, : count * batch].reshape(-1, count, batch).mean(2),
            self.variance[: count * batch].reshape(count, batch).mean(1) / batch,
            self.group[:count],
        )

    def _scatter(self) -> tuple[np.ndarray, np.ndarray]:
        """Variances of relative size and of timing (s^2) beyond noise, and standard errors."""
        mean = self.curves.mean(1, dtype=float)
        slope = gaussian_filter1d(np.gradient(mean, self.times), 1.5)
        rows = np.linalg.pinv(np.c_[mean, slope, np.full(len(mean), np.abs(mean).max())])[:2]
        from_noise = self.variance.mean(dtype=float) * np.sum(rows**2, axis=1)
        return np.var(rows @ self.curves, axis=1) - from_noise, from_noise * (2 / len(self)) ** 0.5


def spread_within_groups(samples: Sequence[Sample]) -> np.ndarray:
    """How much a typical group's curves differ in relative size and in timing (s)."""
    groups = [s.of_group(group)._tissue() for s in samples for group in np.unique(s.group)]
    scatter = [group._scatter()[0] for group in groups if len(group) >= 20]
    return np.sqrt(np.maximum(np.median(scatter or [np.zeros(2)], axis=0), 0))


def at_most(samples: Sequence[Sample], total: int) -> list[Sample]:
    """About `total` curves, shared evenly among the groups as far as these have enough."""
    counts = np.bincount(np.concatenate([sample.group for sample in samples]))
    quotas = np.arange(1, total + 1)
    quota = quotas[np.minimum(counts[:, None], quotas).sum(0) <= total].max(initial=1)
    kept = []
    for sample in samples:
        order = np.argsort(sample.group, kind="stable")
        group = sample.group[order]
        rank = np.arange(len(order)) - np.searchsorted(group, group)
        share = np.bincount(group, minlength=len(counts)) * quota / np.maximum(counts, 1)
        kept.append(sample.take(order[rank < share[group]]))
    return kept

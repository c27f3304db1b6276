"""The curves that priors are learned from: choosing them, and averaging the faint ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..projection import single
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
        parts = [self.of_group(group)._batch_means() for group in np.unique(self.group)]
        curves, variance, group = (np.hstack(column) for column in zip(*parts, strict=True))
        # Noise that neighbours share does not average out as fast; the leftover shows by how much.
        leftover, freedom = self.bank.leftover(single(curves))
        excess = np.median(leftover / variance) / freedom if freedom >= 8 else 1
        return replace(self, curves=curves, variance=variance * max(excess, 1), group=group)

    def _batch_means(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        observed = self.observed(0)
        tissue = self.take(
            np.flatnonzero(observed.length < 3 * np.median(observed.length) + 4 * observed.noise)
        )
        signal = np.sum((self.bank.basis @ tissue.curves.mean(1, dtype=float)) ** 2) + 1e-30
        wanted = _CLEAR**2 * tissue.variance.mean(dtype=float) / signal
        count = (
            len(tissue)
            if tissue._timing_differs()
            else int(np.clip(len(tissue) / wanted, 1, len(tissue)))
        )
        batch = len(tissue) // count
        return (
            tissue.curves[:, : count * batch].reshape(-1, count, batch).mean(2),
            tissue.variance[: count * batch].reshape(count, batch).mean(1) / batch,
            tissue.group[:count],
        )

    def _timing_differs(self) -> bool:
        """Whether the curves are so spread in time that their mean would look dispersed."""
        if len(self.times) < 8:
            return False
        mean = self.curves.mean(1, dtype=float)
        slope = gaussian_filter1d(np.gradient(mean, self.times), 1.5)
        others = np.c_[mean, np.ones(len(mean))]
        slope -= others @ np.linalg.lstsq(others, slope)[0]
        length = float(np.linalg.norm(slope)) + 1e-30
        by_chance = self.variance.mean() * (1 + 3 * (2 / len(self)) ** 0.5)
        return bool(np.var(slope / length @ self.curves) - by_chance > (_LIKE_TIMING * length) ** 2)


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

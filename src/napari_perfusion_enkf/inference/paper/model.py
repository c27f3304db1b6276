"""The paper's model: a smooth Gaussian prior for the kernel, and a random walk between frames."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...parallel.compiling import compiled
from ...parallel.memo import Memo
from ...parallel.threads import map_threads, spans, thread_count
from ..compiled import energy, project, single
from ..forward import flow_scale, forward_map, volume_scale
from ..marginals import QuantileTable, ShiftedSpreads, Spread
from ..model import MISFIT, Members, Model, Voxels
from ..svd import Deconvolution
from .enkf import (
    SharedEnsemble,
    correlation_factor,
    filter_ensemble,
    frame_draws,
    standard_draws,
)

_LEVEL_RATIO = 2**0.5  # between the noise variances that get an ensemble each
_MEMBERS_PER_VOXEL = 256  # for quantities that are not linear in the kernel
_MAX_STATE = 100_000_000  # members x rank


@compiled()
def _peaks(means: np.ndarray, deviations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Height and lag index (n, members) of the maxima of means (lags, n) + (lags, members)."""
    lags, members = deviations.shape
    height = np.full((means.shape[1], members), -np.inf, np.float32)
    where = np.zeros((means.shape[1], members), np.float32)
    for j in range(means.shape[1]):
        for lag in range(lags):
            mean, index = means[lag, j], np.float32(lag)
            for m in range(members):
                value, best = mean + deviations[lag, m], height[j, m]
                # Lags only rise, so a maximum selects the index without a branch.
                where[j, m] = max(where[j, m], index * np.float32(value > best))
                height[j, m] = max(value, best)
    return height, where


@dataclass(frozen=True, eq=False)
class PaperModel(Model):
    """`lags` (lags,) are in seconds; the scan informs those up to `reach` seconds."""

    lags: np.ndarray
    reach: float
    _memo: Memo = field(default_factory=lambda: Memo(48), repr=False)

    quantities = ("cbf", "cbv", "mtt", "tmax_svd", "tmax")

    @cached_property
    def factor(self) -> np.ndarray:
        """(lags, rank) B with B B' the covariance that the kernel gains per second."""
        length = self.settings.correlation_length
        return self.settings.alpha**0.5 * correlation_factor(len(self.lags), self.lags[1], length)

    def ensemble(self, times: np.ndarray, variance: float) -> SharedEnsemble:
        return self._memo.get((times.tobytes(), variance), lambda: self._filter(times, variance))

    def _filter(self, times: np.ndarray, variance: float) -> SharedEnsemble:
        settings, rank = self.settings, self.factor.shape[1]
        members = settings.ensemble_size
        if members * rank > _MAX_STATE:
            raise InputError(
                f"{members} members of a kernel with {rank} degrees of freedom exceed the limit of "
                f"{_MAX_STATE:,} values. Use fewer members or a longer correlation length."
            )
        ensemble = filter_ensemble(
            forward_map(self.aif, times, self.lags) @ self.factor,
            np.r_[settings.sigma_0, np.sqrt(np.diff(times))],
            variance,
            frame_draws(settings.seed, len(times), members, rank, thread_count(settings.threads)),
            members,
        )
        if not self.baseline_frames:
            return ensemble
        # The baseline's error shifts all frames alike; each member gets its own draw of it.
        shifts = standard_draws(settings.seed, len(times), members, 0).astype(float)
        shifts = (shifts - shifts.mean()) * np.sqrt(variance / self.baseline_frames)
        return replace(ensemble, on_zeros=ensemble.on_zeros + shifts * ensemble.response.sum(1))

    def _levels(self, voxels: Voxels) -> Iterator[tuple[np.ndarray | slice, np.ndarray, float]]:
        """The voxels of each noise level: their index, their curves and the level's variance."""
        levels = np.rint(np.log(voxels.variance / self.noise.typical) / np.log(_LEVEL_RATIO))
        if levels.min() == levels.max():
            yield slice(None), voxels.curves, self.noise.typical * _LEVEL_RATIO ** float(levels[0])
            return
        for level in np.unique(levels):
            index = np.flatnonzero(levels == level)
            variance = self.noise.typical * _LEVEL_RATIO ** float(level)
            yield index, voxels.curves.take(index, axis=1), variance

    def _functional(self, name: str) -> np.ndarray:
        """(rank,) map from the state to k(0) as a flow ("cbf") or to the volume ("cbv")."""
        if name == "cbf":
            return flow_scale(self.settings) * self.factor[0]
        seen = self.factor[self.lags <= self.reach]
        return volume_scale(self.settings) * self.lags[1] * seen.sum(0)

    def answers(self, voxels: Voxels, names: Sequence[str], threads: int) -> dict[str, Any]:
        linear = {"cbv", "cbf"} if self.settings.flow_definition == "k0" else {"cbv"}
        found: dict[str, Any] = {n: self._linear(voxels, n) for n in names if n in linear}
        if MISFIT in names:
            found[MISFIT] = self._misfit(voxels)
        costly = [name for name in names if name not in found]
        if costly:
            parts = map_threads(
                lambda span: self._tables(voxels.take(np.arange(span.start, span.stop)), costly),
                spans(len(voxels), 1024),
                threads,
            )
            found |= {n: QuantileTable.joined([part[n] for part in parts]) for n in costly}
        return found

    def _linear(self, voxels: Voxels, name: str) -> ShiftedSpreads:
        mean, which = np.empty(len(voxels), np.float32), np.empty(len(voxels), np.uint8)
        spreads: list[Spread] = []
        for index, curves, variance in self._levels(voxels):
            weights, offset, spread = self._linear_map(voxels.times, variance, name)
            mean[index], which[index] = project(weights, curves)[0] + offset, len(spreads)
            spreads.append(spread)
        return ShiftedSpreads(mean, which, spreads)

    def _linear_map(
        self, times: np.ndarray, variance: float, name: str
    ) -> tuple[np.ndarray, float, Spread]:
        def make() -> tuple[np.ndarray, float, Spread]:
            ensemble, functional = self.ensemble(times, variance), self._functional(name)
            members = ensemble.on_zeros @ functional
            weights = single(functional[None] @ ensemble.response)
            return weights, float(members.mean()), Spread.of(members)

        return self._memo.get((times.tobytes(), variance, name), make)

    def _tables(self, voxels: Voxels, names: Sequence[str]) -> dict[str, QuantileTable]:
        count = min(_MEMBERS_PER_VOXEL, self.settings.ensemble_size)
        samples = {name: np.empty((len(voxels), count), np.float32) for name in names}
        for index, curves, variance in self._levels(voxels):
            drawn = {}
            if "tmax_svd" in names:
                drawn["tmax_svd"] = self._conventional_tmax(curves, voxels.times, variance, count)
            if set(names) - set(drawn):
                drawn |= self._samples(curves, voxels.times, variance, count)
            for name in names:
                samples[name][index] = drawn[name]
        return {name: QuantileTable.of(samples[name]) for name in names}

    def _samples(
        self, curves: np.ndarray, times: np.ndarray, variance: float, count: int
    ) -> dict[str, np.ndarray]:
        """The kernel's quantities (n, count) for the first `count` members of each curve."""
        # Kernels are smooth, so their peak is found on a grid an eighth as long as they correlate.
        stride = max(1, int(self.settings.correlation_length / 8 / self.lags[1]))

        def make() -> tuple[np.ndarray, np.ndarray]:
            ensemble = self.ensemble(times, variance)
            seen = flow_scale(self.settings) * self.factor[self.lags <= self.reach][::stride]
            rows = np.vstack([self._functional("cbv"), seen])
            return single(rows @ ensemble.response), single(rows @ _first(ensemble, count).T)

        weights, deviations = self._memo.get((times.tobytes(), variance, count), make)
        means = project(weights, curves)
        peak, peak_index = _peaks(means[1:], deviations[1:])
        volume = means[0, :, None] + deviations[0]
        flow = peak if self.settings.flow_definition == "max" else means[1, :, None] + deviations[1]
        # Members with no flow would make the ratio unbounded.
        transit = np.clip(60 * volume / np.maximum(flow, 1e-6), 0, self.reach)
        tmax = peak_index * float(stride * self.lags[1])
        return {"cbf": flow, "cbv": volume, "mtt": transit, "tmax": tmax}

    def _conventional_tmax(
        self, curves: np.ndarray, times: np.ndarray, variance: float, count: int
    ) -> np.ndarray:
        """(n, count) seconds: SVD's Tmax of each member's fitted curve."""

        def make() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            ensemble, svd = self.ensemble(times, variance), Deconvolution.of(self.aif, times)
            rows = svd.matrix @ forward_map(self.aif, times, self.lags) @ self.factor
            deviations = rows @ _first(ensemble, count).T
            return svd.lags, single(rows @ ensemble.response), single(deviations)

        lags, weights, deviations = self._memo.get((times.tobytes(), variance, count, "svd"), make)
        return lags[_peaks(project(weights, curves), deviations)[1].astype(int)]

    def _misfit(self, voxels: Voxels) -> np.ndarray:
        result = np.empty(len(voxels))
        for index, curves, variance in self._levels(voxels):
            ensemble = self.ensemble(voxels.times, variance)
            innovations = project(single(ensemble.whitener), curves)
            result[index] = energy(innovations - single(ensemble.offset)[:, None])
        return result / len(voxels.times)

    def members(self, voxel: Voxels, count: int) -> Members:
        ((_, curves, variance),) = self._levels(voxel)
        count = min(count, self.settings.ensemble_size)
        ensemble = self.ensemble(voxel.times, variance)
        states = _first(ensemble, count) + ensemble.response @ curves[:, 0]
        fits = states @ (forward_map(self.aif, voxel.times, self.lags) @ self.factor).T
        samples = self._samples(curves, voxel.times, variance, count)
        samples["tmax_svd"] = self._conventional_tmax(curves, voxel.times, variance, count)
        return Members(
            self.lags, states @ self.factor.T, fits, {n: s[0] for n, s in samples.items()}
        )


def _first(ensemble: SharedEnsemble, count: int) -> np.ndarray:
    """(count, rank) members of Z, shifted to keep the whole ensemble's mean."""
    some = ensemble.on_zeros[:count]
    return some + (ensemble.on_zeros.mean(0) - some.mean(0)) if count > 1 else some

"""Runs the learned bank on a scan's voxels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ...parallel.memo import Memo
from ...parallel.threads import map_threads, spans
from ..model import MISFIT, Members, Model, Voxels
from .bank import VOLUME_RATIO, Bank, Responses
from .filters import Filters, Observed, run
from .kalman import PARTS
from .mixture import Mixture
from .neighbours import Features, Grouping, Surroundings
from .readouts import IN_PROPORTION_TO_VOLUME, POSITIVE, Readouts
from .training import Priors

_UNUSUAL = 0.01  # prior probability that a voxel is unlike its group
_MISFIT_CHANCE = 1e-4  # a fit rarer than this is blamed on the model
_TOLERATED_DEVIATION = 0.01  # of a curve's length
_VOLUME_LEVELS = 20  # that an unusual voxel could be at
_RESCUE = -1  # in place of a group


@dataclass
class _Fit:
    """For n curves: the prior that each ended with, the noise (n,) that it needed, its
    chi-square (n,) against the noise it came with, and its `mixtures` (quantities, 3, PARTS, n)."""

    group: np.ndarray
    observed: Observed
    chi_square: np.ndarray
    mixtures: np.ndarray


@dataclass(frozen=True, eq=False)
class AdaptiveModel(Model):
    """`priors.groups[0]` is for curves without neighbours; `grouping` chooses among the others.

    `step` is that of the quadrature, in seconds.
    """

    step: float
    responses: Responses
    priors: Priors
    features: Features
    grouping: Grouping | None
    _banks: Memo = field(default_factory=lambda: Memo(4), repr=False)
    _readouts: Memo = field(default_factory=lambda: Memo(1024), repr=False)

    quantities = ("cbf", "cbv", "mtt", "tmax_svd", "tmax", "delay")

    @property
    def shared_error(self) -> float:
        return self.priors.doubt

    def groups(self, curves: np.ndarray, times: np.ndarray, mask: np.ndarray) -> np.ndarray:
        if self.grouping is None or mask.ndim != 2 or not mask.any():
            return super().groups(curves, times, mask)
        return 1 + self.grouping.assign(Surroundings.of(self.features.measure(curves, times), mask))

    def answers(self, voxels: Voxels, names: Sequence[str], threads: int) -> dict[str, Any]:
        names = [name for name in names if name != MISFIT]
        observed = self._observe(voxels)
        fit = self._fit(observed, voxels, names, threads)
        leftover, freedom = observed.bank.leftover(voxels.curves)
        # The deviation grows until most curves fit. Past a point, that must show as misfit.
        tolerated = min(self.priors.deviation, _TOLERATED_DEVIATION)
        noise = Observed.of(observed.bank, voxels.curves, voxels.variance, tolerated).noise
        chi_square = (fit.chi_square * observed.noise**2 + leftover) / noise**2
        found: dict[str, Any] = {MISFIT: chi_square / max(freedom + observed.bank.rank, 1)}
        for name, (weights, means, variances) in zip(names, fit.mixtures, strict=True):
            positive = name in POSITIVE
            found[name] = Mixture(
                weights, np.maximum(means, 1e-6) if positive else means, variances, positive
            )
        return found

    def members(self, voxel: Voxels, count: int) -> Members:
        fit = self._fit(self._observe(voxel), voxel, (), threads=1)
        group, bank = int(fit.group[0]), fit.observed.bank
        scale = float(fit.observed.length[0]) if group == _RESCUE else 1.0
        members = self._reader.draw(
            self._filters(group, bank), fit.observed, scale, voxel.times, self.step, count
        )
        if not bank.free_offset:
            return members
        offsets = (voxel.curves.T - members.fits).mean(1, keepdims=True)
        return replace(members, fits=members.fits + offsets)

    @property
    def _reader(self) -> Readouts:
        return Readouts(self.settings, self.responses, self.priors.doubt)

    def _observe(self, voxels: Voxels) -> Observed:
        times, free_offset = voxels.times, self.baseline_frames > 0
        bank = self._banks.get(
            times.tobytes(),
            lambda: Bank.of(self.responses, times, self.priors.members, free_offset),
        )
        return Observed.of(bank, voxels.curves, voxels.variance, self.priors.deviation)

    def _filters(self, group: int, bank: Bank) -> Filters:
        if group != _RESCUE:
            return self.priors.groups[group]
        # Any member at about the volume that the curve's length asks for: see `scale` in `run`.
        members, weights = self.priors.rescue
        norms = bank.norms[np.searchsorted(bank.members, members)]
        volumes = (
            VOLUME_RATIO ** np.arange(-1.0, 2) / np.maximum(norms, 0.05 * norms.max())[:, None]
        )
        return Filters(
            members.repeat(3), volumes.ravel(), weights.repeat(3) * _UNUSUAL / _VOLUME_LEVELS
        )

    def _run(
        self,
        observed: Observed,
        groups: np.ndarray,
        times: np.ndarray,
        names: Sequence[str],
        threads: int,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Evidence, least chi-square and mixtures of each curve under its group's prior."""
        evidence, least = np.empty((2, len(observed)), np.float32)
        mixtures = np.empty((len(names), 3, PARTS, len(observed)), np.float32)

        def fill(index: np.ndarray) -> None:
            group, curves = int(groups[index[0]]), observed.take(index)
            filters = self._filters(group, observed.bank)
            readouts = [
                self._readouts.get(
                    (times.tobytes(), group, name),
                    partial(self._reader.readout, name, filters, observed.bank),
                )
                for name in names
            ]
            scale = curves.length if group == _RESCUE else 1.0
            outcome = run(filters, curves, scale=scale, readouts=readouts)
            for q, name in enumerate(names):
                if name in IN_PROPORTION_TO_VOLUME:
                    outcome.mixtures[q, 1] *= scale
                    outcome.mixtures[q, 2] *= np.square(scale)
            evidence[index], least[index] = outcome.evidence, outcome.least
            mixtures[..., index] = outcome.mixtures

        order = observed.sorted_order(groups)
        runs = np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)
        map_threads(fill, [index[s] for index in runs for s in spans(len(index), 1024)], threads)
        return evidence, least, mixtures

    def _fit(self, observed: Observed, voxels: Voxels, names: Sequence[str], threads: int) -> _Fit:
        """Try the group's prior, then for curves unlike it the broad one, then more noise."""
        group = voxels.group.copy()
        evidence, least, mixtures = self._run(observed, group, voxels.times, names, threads)
        odd = np.flatnonzero(least > observed.chi_square_limit(_UNUSUAL))
        if len(odd):
            rescue = self._run(
                observed.take(odd), np.full(len(odd), _RESCUE), voxels.times, names, threads
            )
            better = rescue[0] > evidence[odd]
            group[odd[better]], mixtures[..., odd[better]] = _RESCUE, rescue[2][..., better]
            least[odd] = np.minimum(least[odd], rescue[1])
        unfit = np.flatnonzero(least > observed.chi_square_limit(_MISFIT_CHANCE))
        if len(unfit):
            raised = least[unfit] / max(observed.bank.rank, 1)
            noisier = replace(observed.take(unfit), noise=observed.noise[unfit] * np.sqrt(raised))
            again = self._fit(noisier, voxels.take(unfit), names, threads)
            group[unfit], mixtures[..., unfit] = again.group, again.mixtures
            least[unfit] = raised * again.chi_square
            observed = replace(observed, noise=observed.noise.copy())
            observed.noise[unfit] = again.observed.noise
        return _Fit(group, observed, least, mixtures)

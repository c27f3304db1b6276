"""How each quantity follows from a filter's state, and kernels drawn from that state."""

import math
from dataclasses import dataclass

import numpy as np

from ...core.settings import Settings
from ..forward import volume_scale
from ..model import Members
from .bank import Bank
from .filters import Filters, Observed, Readout, run
from .grid import deviation_widths, member_parameters
from .responses import Responses

POSITIVE = ("cbf", "cbv", "mtt")
IN_PROPORTION_TO_VOLUME = ("cbf", "cbv")
# Filters this near in a quantity's log, or in seconds, are merged first: about a step of the grid.
_LOG_BIN, _TIME_BIN = 0.1, 0.3
_LONGEST_LAG = 60.0  # s, of kernels that are shown


@dataclass(frozen=True, eq=False)
class Draws:
    """m draws: `members` (m,) of the bank with their standardised `deviations` (m, 3).

    `volume` (m,) is blood per tissue. `transit` and `delay` (m,) are in seconds, and so are
    `tmax_svd` (m,) and the `lateness` by which the fitted curves follow the members'.
    `flow_factor` takes the error that all voxels share out of a relative flow.
    """

    members: np.ndarray
    deviations: np.ndarray
    volume: np.ndarray
    transit: np.ndarray
    delay: np.ndarray
    tmax_svd: np.ndarray
    lateness: float = 0.0
    flow_factor: np.ndarray | float = 1.0


@dataclass(frozen=True, eq=False)
class Readouts:
    settings: Settings
    responses: Responses

    def of(self, name: str, filters: Filters, bank: Bank) -> Readout:
        _, transit, delay = member_parameters(filters.members)
        volume = volume_scale(self.settings) * filters.volumes
        widths = deviation_widths(filters.members)
        # Each filter's nominal value, and its change with the three deviations.
        if name == "tmax_svd":
            value, by_transit, by_delay = self.responses.svd_peaks(filters.members)
            changes = np.c_[0 * value, by_transit, by_delay]
        elif name in POSITIVE:
            value, slopes = {
                "cbf": (60 * volume / transit, (1, -1, 0)),
                "cbv": (volume, (1, 0, 0)),
                "mtt": (transit, (0, 1, 0)),
            }[name]
            changes = value[:, None] * widths * slopes
        else:
            value = delay + (self.responses.peaks(filters.members) if name == "tmax" else 0)
            changes = widths * (0, 0, 1)
        rotations = bank.rotations[np.searchsorted(bank.members, filters.members)]
        along_axes = np.einsum("fd,fda->fa", changes, rotations)
        order = np.log(value) / _LOG_BIN if name in POSITIVE else value / _TIME_BIN
        bins = np.unique(np.rint(order), return_inverse=True)[1]
        return Readout(bins, np.c_[value, along_axes])

    def draw(
        self,
        filters: Filters,
        observed: Observed,
        scale: float,
        count: int,
        rng: np.random.Generator,
    ) -> Draws:
        """From the posterior of a single curve."""
        bank, slots = observed.bank, np.arange(len(filters))
        outcome = run(filters, observed, scale=scale, slots=slots, rows=len(slots))
        chances = outcome.joint[:, 0].astype(float)
        drawn = filters.take(rng.choice(slots, count, p=chances / chances.sum()))
        rows, volume = np.searchsorted(bank.members, drawn.members), scale * drawn.volumes[:, None]

        noise = float(observed.noise[0])
        spread = volume * bank.strengths[rows] / noise
        innovation = bank.axes[rows] @ observed.coefficients[:, 0] - volume * bank.centres[rows]
        variance = 1 / (1 + spread**2)
        state = rng.normal(spread * variance * innovation / noise, np.sqrt(variance))
        deviations = np.einsum("fda,fa->fd", bank.rotations[rows], state)
        more_volume, more_transit, more_delay = (deviations * deviation_widths(drawn.members)).T
        _, transit, delay = member_parameters(drawn.members)
        tmax_svd, by_transit, by_delay = self.responses.svd_peaks(drawn.members)
        return Draws(
            drawn.members,
            deviations,
            volume[:, 0] * np.maximum(1 + more_volume, 0.1),
            transit * np.exp(more_transit),
            delay + more_delay,
            tmax_svd + by_transit * deviations[:, 1] + by_delay * deviations[:, 2],
        )

    def members(self, draws: Draws, times: np.ndarray) -> Members:
        """The draws' kernels, and their curves at `times` (t,)."""
        curves = self.responses.at(times - draws.lateness, draws.members)
        shares = np.c_[np.ones(len(curves)), draws.deviations[:, 1:]]
        fits = draws.volume[:, None] * np.einsum("fd,fdt->ft", shares, curves)

        step, (shape, _, delay) = self.responses.lags[1], member_parameters(draws.members)
        ages = np.arange(0, min(times[-1] - times[0], _LONGEST_LAG) + 2 * step, step)
        early = math.ceil(max(-draws.delay.min(), 0) / step) + 1
        lags = np.r_[-step * np.arange(early, 0, -1), ages]
        kernels = np.empty((len(shape), len(lags)))
        for kind, late in set(zip(shape.tolist(), delay.tolist(), strict=True)):
            chosen = np.flatnonzero((shape == kind) & (delay == late))
            rows = self.responses.shape(kind, late).kernels(ages, draws.transit[chosen])
            for i, row in zip(chosen, rows, strict=True):
                kernels[i] = draws.volume[i] * np.interp(lags - draws.delay[i], ages, row, left=0)
        cbv = volume_scale(self.settings) * draws.volume
        samples = {
            "cbf": 60 * cbv / draws.transit * draws.flow_factor,
            "cbv": cbv,
            "mtt": draws.transit,
            "tmax_svd": draws.tmax_svd,
            "tmax": draws.delay + self.responses.peaks(draws.members),
            "delay": draws.delay,
        }
        return Members(lags, kernels, fits, samples)

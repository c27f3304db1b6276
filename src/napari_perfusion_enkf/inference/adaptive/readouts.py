"""How each quantity follows from a filter's state, and kernels drawn from that state."""

import math
from dataclasses import dataclass

import numpy as np

from ...core.settings import Settings
from ..forward import volume_scale
from ..model import Members
from .bank import GRID, Bank, Responses, deviation_widths, member_parameters
from .filters import Filters, Observed, Readout, run
from .shapes import SHAPES

POSITIVE = ("cbf", "cbv", "mtt")
IN_PROPORTION_TO_VOLUME = ("cbf", "cbv")
# Filters this near in a quantity's log, or in seconds, are merged first: about a step of the grid.
_LOG_BIN, _TIME_BIN = 0.1, 0.3
_LONGEST_LAG = 60.0  # s, of kernels that are shown


@dataclass(frozen=True, eq=False)
class Draws:
    """m draws: `members` (m,) of the bank with their standardised `deviations` (m, 3).

    `volume` (m,) is blood per tissue. `transit` and `delay` (m,) are in seconds, and so are
    `tmax_svd` and the `lateness` (m,) by which the fitted curve follows the member's.
    """

    members: np.ndarray
    deviations: np.ndarray
    volume: np.ndarray
    transit: np.ndarray
    delay: np.ndarray
    tmax_svd: np.ndarray
    lateness: float = 0.0


@dataclass(frozen=True, eq=False)
class Readouts:
    settings: Settings
    responses: Responses

    def _peaks(self, members: np.ndarray) -> np.ndarray:
        return self.responses.peaks.ravel()[members // GRID[2]]

    def _svd_peaks(self, members: np.ndarray) -> np.ndarray:
        """(2, n) seconds after the delay, and their change with the log of the transit time."""
        peaks, changes = self.responses.svd_peaks.reshape(2, -1)[:, members // GRID[2]]
        return np.array([peaks, changes / deviation_widths(members)[:, 1]])

    def of(self, name: str, filters: Filters, bank: Bank) -> Readout:
        _, transit, delay = member_parameters(filters.members)
        volume = volume_scale(self.settings) * filters.volumes
        svd_peak, svd_slope = self._svd_peaks(filters.members)
        # The nominal value, and its change with log volume, log transit time and delay.
        value, slopes = {
            "cbf": (60 * volume / transit, (1, -1, 0)),
            "cbv": (volume, (1, 0, 0)),
            "mtt": (transit, (0, 1, 0)),
            "tmax_svd": (delay + svd_peak, np.c_[0 * delay, svd_slope, 1 + 0 * delay]),
            "tmax": (delay + self._peaks(filters.members), (0, 0, 1)),
            "delay": (delay, (0, 0, 1)),
        }[name]
        unit = value if name in POSITIVE else np.ones_like(value)
        changes = unit[:, None] * deviation_widths(filters.members) * slopes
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
        svd_peak, svd_slope = self._svd_peaks(drawn.members)
        return Draws(
            drawn.members,
            deviations,
            volume[:, 0] * np.maximum(1 + more_volume, 0.1),
            transit * np.exp(more_transit),
            delay + more_delay,
            delay + more_delay + svd_peak + svd_slope * more_transit,
        )

    def members(self, draws: Draws, times: np.ndarray) -> Members:
        """The draws' kernels, and their curves at `times` (t,)."""
        curves = self.responses.at(times - draws.lateness, draws.members)
        shares = np.c_[np.ones(len(curves)), draws.deviations[:, 1:]]
        fits = draws.volume[:, None] * np.einsum("fd,fdt->ft", shares, curves)

        step, shape = self.responses.step, member_parameters(draws.members)[0]
        ages = np.arange(0, min(times[-1] - times[0], _LONGEST_LAG) + 2 * step, step)
        early = math.ceil(max(-draws.delay.min(), 0) / step) + 1
        lags = np.r_[-step * np.arange(early, 0, -1), ages]
        kernels = np.empty((len(shape), len(lags)))
        for kind in np.unique(shape):
            chosen = np.flatnonzero(shape == kind)
            rows = SHAPES[kind].kernels(ages, draws.transit[chosen])
            for i, row in zip(chosen, rows, strict=True):
                kernels[i] = draws.volume[i] * np.interp(lags - draws.delay[i], ages, row, left=0)
        cbv = volume_scale(self.settings) * draws.volume
        samples = {
            "cbf": 60 * cbv / draws.transit,
            "cbv": cbv,
            "mtt": draws.transit,
            "tmax_svd": draws.tmax_svd,
            "tmax": draws.delay + self._peaks(draws.members),
            "delay": draws.delay,
        }
        return Members(lags, kernels, fits, samples)

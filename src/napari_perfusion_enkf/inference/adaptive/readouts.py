"""How each quantity follows from a filter's state, and kernels drawn from that state."""

import math
from dataclasses import dataclass

import numpy as np

from ...core.settings import Settings
from ..forward import volume_scale
from ..model import Members
from .bank import GRID, Bank, Responses, deviation_widths, member_parameters
from .filters import Filters, Observed, Readout, run
from .shapes import CENTROID, SHAPES

POSITIVE = ("cbf", "cbv", "mtt")
IN_PROPORTION_TO_VOLUME = ("cbf", "cbv")


@dataclass(frozen=True, eq=False)
class Readouts:
    """`doubt` is the relative error of transit times and flows that all voxels share.

    A curve fixes its own area and centre, so that error spares the volume and shifts the delay.
    """

    settings: Settings
    responses: Responses
    doubt: float

    def _peaks(self, members: np.ndarray) -> np.ndarray:
        return self.responses.peaks.ravel()[members // GRID[2]]

    def _svd_peaks(self, members: np.ndarray) -> np.ndarray:
        """(2, n) seconds after the delay, and their change with the log of the transit time."""
        peaks, changes = self.responses.svd_peaks.reshape(2, -1)[:, members // GRID[2]]
        return np.array([peaks, changes / deviation_widths(members)[:, 1]])

    def readout(self, name: str, filters: Filters, bank: Bank) -> Readout:
        _, transit, delay = member_parameters(filters.members)
        volume = volume_scale(self.settings) * filters.volumes
        svd_peak, svd_slope = self._svd_peaks(filters.members)
        # The nominal value, its change with the three deviations, and the error no curve shows.
        value, slopes, hidden = {
            "cbf": (60 * volume / transit, (1, -1, 0), self.doubt),
            "cbv": (volume, (1, 0, 0), 0.01),
            "mtt": (transit, (0, 1, 0), self.doubt),
            "tmax_svd": (delay + svd_peak, np.c_[0 * delay, svd_slope, 1 + 0 * delay], 0.1),
            "tmax": (
                delay + self._peaks(filters.members),
                (0, 0, 1),
                CENTROID * transit * self.doubt,
            ),
            "delay": (delay, (0, 0, 1), CENTROID * transit * self.doubt),
        }[name]
        unit = value if name in POSITIVE else np.ones_like(value)
        changes = unit[:, None] * deviation_widths(filters.members) * slopes
        rotations = bank.rotations[np.searchsorted(bank.members, filters.members)]
        along_axes = np.einsum("fd,fda->fa", changes, rotations)
        order = np.log(value) / 0.1 if name in POSITIVE else value / 0.3
        return Readout(_bins(order), np.c_[value, along_axes, (unit * hidden) ** 2])

    def draw(
        self,
        filters: Filters,
        observed: Observed,
        scale: float,
        times: np.ndarray,
        step: float,
        count: int,
    ) -> Members:
        """Members of the posterior of a single curve, with kernels `step` seconds apart."""
        rng, bank = np.random.default_rng(self.settings.seed), observed.bank
        slots = np.arange(len(filters))
        chances = (
            run(filters, observed, scale=scale, slots=slots, rows=len(slots))
            .joint[:, 0]
            .astype(float)
        )
        drawn = filters.take(rng.choice(slots, count, p=chances / chances.sum()))
        rows, volume = np.searchsorted(bank.members, drawn.members), scale * drawn.volumes[:, None]

        noise = float(observed.noise[0])
        spread = volume * bank.strengths[rows] / noise
        innovation = (
            bank.axes[rows] @ observed.coefficients[:, 0] - volume * bank.centres[rows]
        ) / noise
        state = spread * innovation / (1 + spread**2) + rng.normal(size=spread.shape) / np.hypot(
            1, spread
        )
        deviations = np.einsum("fda,fa->fd", bank.rotations[rows], state)
        more_volume, more_transit, more_delay = (deviations * deviation_widths(drawn.members)).T
        curves = self.responses.at(times, drawn.members)
        fits = volume * np.einsum("fd,fdt->ft", np.c_[1 + more_volume, deviations[:, 1:]], curves)

        shape, transit, delay = member_parameters(drawn.members)
        volume = volume[:, 0] * np.maximum(1 + more_volume, 0.1)
        svd_peak, svd_slope = self._svd_peaks(drawn.members)
        tmax_svd = delay + more_delay + svd_peak + svd_slope * more_transit
        hidden = self.doubt * rng.normal(size=count)
        delay = delay + more_delay - CENTROID * transit * hidden
        transit = transit * np.exp(more_transit + hidden)
        ages = np.arange(0, min(times[-1] - times[0], 60) + 2 * step, step)
        lags = np.r_[-step * np.arange(math.ceil(max(-delay.min(), 0) / step) + 1, 0, -1), ages]
        kernels = np.empty((count, len(lags)))
        for kind in np.unique(shape):
            chosen = np.flatnonzero(shape == kind)
            for i, row in zip(chosen, SHAPES[kind].kernels(ages, transit[chosen]), strict=True):
                kernels[i] = volume[i] * np.interp(lags - delay[i], ages, row, left=0)
        cbv = volume_scale(self.settings) * volume
        samples = {
            "cbf": 60 * cbv / transit,
            "cbv": cbv,
            "mtt": transit,
            "tmax_svd": tmax_svd,
            "tmax": delay + self._peaks(drawn.members),
            "delay": delay,
        }
        return Members(lags, kernels, fits, samples)


def _bins(order: np.ndarray) -> np.ndarray:
    """Consecutive numbers for the occupied whole steps of `order`."""
    return np.unique(np.rint(order), return_inverse=True)[1]

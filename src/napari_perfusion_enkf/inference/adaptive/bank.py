"""The bank's members: one Gaussian prior for the kernel per residue shape, transit time and delay.

A member is a curve and three smooth deviations from it, which change its volume, transit time and
delay by a fraction of a step of the grid. Together the members cover the space without gaps.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.curve import Curve
from ..compiled import single
from ..forward import forward_map
from ..svd import Deconvolution
from .basis import Basis
from .shapes import SHAPES

VOLUME_RATIO = 1.22
TRANSITS = np.r_[0.5, 0.9, 1.35, 1.8, 2.2, 2.6 * 1.13 ** np.arange(15), 17, 20, 25, 32]  # s
# Finest where most tissue is, so that a scan without delays can learn as much.
DELAYS = np.r_[-5:-2:1, -2:-1:0.5, -1:1:0.25, 1:7:0.5, 7:13:0.75, 13:24:1.25]  # s
GRID = (len(SHAPES), len(TRANSITS), len(DELAYS))
CELLS = len(TRANSITS) * len(DELAYS)  # members per shape

_WIDTH = 0.3  # a deviation's standard deviation, in grid steps
TRANSIT_STEPS = np.gradient(np.log(TRANSITS))
DELAY_STEPS = np.gradient(DELAYS)
_TABLE_STEP = 0.1  # s
_USUAL_SCAN = 60.0  # s; a shorter scan would cut off the curves from which Tmax is read
_NODE = 0.5  # derivatives are differences across this many grid steps either way


def member_parameters(members: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each member's index into SHAPES, its transit time and its delay in seconds."""
    shape, transit, delay = np.unravel_index(members, GRID)
    return shape, TRANSITS[transit], DELAYS[delay]


def deviation_widths(members: np.ndarray) -> np.ndarray:
    """(n, 3) prior standard deviations of relative volume, log transit time and delay (s)."""
    _, transit, delay = np.unravel_index(members, GRID)
    volume = np.full(len(members), np.log(VOLUME_RATIO))
    return _WIDTH * np.c_[volume, TRANSIT_STEPS[transit], DELAY_STEPS[delay]]


@dataclass(frozen=True, eq=False)
class Responses:
    """Tissue curves per unit volume, without delay, for every shape and transit time.

    `table` (times, 2, shapes, transits) holds the curve and its change per deviation of the
    transit time, on a fine grid from `start`. `peaks` (shapes, transits) are the lags in seconds
    of the kernels' maxima, and `svd_peaks` (2, shapes, transits) those that SVD would find, with
    their change per deviation of the transit time. `step` is the quadrature's, in seconds.
    """

    start: float
    step: float
    table: np.ndarray
    peaks: np.ndarray
    svd_peaks: np.ndarray

    @classmethod
    def of(cls, aif: Curve, first: float, last: float, lags: np.ndarray) -> "Responses":
        """For measurements between the times `first` and `last`."""
        times = np.arange(first - DELAYS[-1] - 2, last - DELAYS[0] + 2, _TABLE_STEP)
        transits = (TRANSITS * np.exp(_NODE * np.c_[[-1, 0, 1]] * TRANSIT_STEPS)).ravel()
        kernels = single(np.array([shape.kernels(lags, transits) for shape in SHAPES]))
        curves = single(forward_map(aif, times, lags)) @ kernels.reshape(-1, len(lags)).T
        nodes = curves.reshape(len(times), len(SHAPES), 3, -1).transpose(2, 0, 1, 3)
        peaks = lags[kernels.reshape(len(SHAPES), 3, -1, len(lags))[:, 1].argmax(-1)]
        svd = Deconvolution.on_even_clock(aif, first, max(last, first + _USUAL_SCAN))
        blur = single(svd.matrix @ forward_map(aif, svd.times, lags))
        svd_peaks = svd.tmax(blur @ kernels.reshape(-1, len(lags)).T).reshape(len(SHAPES), 3, -1)
        table = np.stack(_linearise(*nodes), axis=1)
        return cls(
            times[0], float(lags[1]), table, peaks, np.array(_linearise(*svd_peaks.swapaxes(0, 1)))
        )

    def typical_curves(self, times: np.ndarray) -> np.ndarray:
        """(n, t) an even sample of all members' curves; its stride favours no shape or delay."""
        return self.at(times, np.arange(0, math.prod(GRID), 7))[:, 0].astype(float)

    def at(self, times: np.ndarray, members: np.ndarray) -> np.ndarray:
        """(members, 3, t): each member's curve, and its changes with transit time and delay."""
        shape, transit, delay = np.unravel_index(members, GRID)
        shifts = DELAYS + _NODE * np.c_[[-1, 0, 1]] * DELAY_STEPS
        position = (times - shifts[..., None] - self.start) / _TABLE_STEP  # (3, delays, t)
        cell, share = position.astype(int), single(position % 1)[..., None, None]
        pairs, pair = np.unique(shape * len(TRANSITS) + transit, return_inverse=True)
        table = self.table.reshape(len(self.table), 2, -1)[..., pairs]
        nodes = table[cell] * (1 - share) + table[cell + 1] * share
        middle, by_delay = _linearise(*nodes)  # (delays, t, 2, pairs)
        rows = (middle[delay, :, 0, pair], middle[delay, :, 1, pair], by_delay[delay, :, 0, pair])
        return np.stack(rows, axis=1)


def _linearise(
    below: np.ndarray, at: np.ndarray, above: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean over a grid cell (Simpson's rule), and the change per deviation."""
    return (below + 4 * at + above) / 6, (above - below) * (_WIDTH / (2 * _NODE))


@dataclass(frozen=True, eq=False)
class Bank:
    """Members as seen in a scan's `basis`.

    Attributes
    ----------
    members
        (m,) rising flat indices into GRID.
    axes, strengths, rotations
        Singular vectors (m, 3, rank), values (m, 3) and vectors (m, 3, 3) of each member's three
        deviations, per unit volume. `rotations[m] @ x` turns coordinates along the axes into
        deviations of volume, transit time and delay, in units of their widths.
    centres
        (m, 3) the member's own curve along its axes.
    """

    members: np.ndarray
    basis: Basis
    axes: np.ndarray
    strengths: np.ndarray
    rotations: np.ndarray
    centres: np.ndarray

    @classmethod
    def of(cls, responses: Responses, basis: Basis, members: np.ndarray) -> "Bank":
        curves = responses.at(basis.times, members).reshape(-1, len(basis.times))
        deviations = (curves @ (basis.rows * basis.weights).T).reshape(len(members), 3, -1)
        mean = deviations[:, 0].copy()
        deviations[:, 0] *= _WIDTH * np.log(VOLUME_RATIO)
        power, rotations = np.linalg.eigh(deviations @ deviations.transpose(0, 2, 1))
        real = power > 1e-12 * power[:, -1:]
        strengths = np.sqrt(power * real)
        axes = rotations.transpose(0, 2, 1) @ deviations
        axes /= np.where(real, strengths, np.inf)[..., None]
        centres = (axes @ mean[..., None])[..., 0]
        return cls(members, basis, single(axes), single(strengths), rotations, single(centres))

    @cached_property
    def norms(self) -> np.ndarray:
        """(m,) norm of each member's curve per unit volume."""
        return np.maximum(np.linalg.norm(self.centres, axis=1), 1e-12)

"""The bank's members: one Gaussian prior for the kernel per residue shape, transit time and delay.

A member is a curve and three smooth deviations from it, which change its volume, transit time and
delay by a fraction of a step of the grid. Together the members cover the space without gaps.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ...core.curve import Curve
from ..compiled import single
from ..forward import forward_map
from ..svd import Deconvolution
from .basis import Basis
from .shapes import EXPONENTIAL, SHAPES, Shape

VOLUME_RATIO = 1.22
TRANSITS = np.r_[0.5, 0.9, 1.35, 1.8, 2.2, 2.6 * 1.13 ** np.arange(15), 17, 20, 25, 32]  # s
# Finest where most tissue is, so that a scan without delays can learn as much.
DELAYS = np.r_[-5:-2:1, -2:-1:0.5, -1:1:0.25, 1:7:0.5, 7:13:0.75, 13:24:1.25]  # s
USUAL_TRANSIT = 5.0  # s
GRID = (len(SHAPES), len(TRANSITS), len(DELAYS))
CELLS = len(TRANSITS) * len(DELAYS)  # members per shape

_WIDTH = 0.3  # a deviation's standard deviation, in grid steps
TRANSIT_STEPS = np.gradient(np.log(TRANSITS))
DELAY_STEPS = np.gradient(DELAYS)
_TABLE_STEP = 0.1  # s
_USUAL_SCAN = 60.0  # s; a shorter scan would cut off the curves from which Tmax is read
_SVD_STEP = 1.0  # s; tissue curves are smooth enough for a spline through such samples
_PERTURBED = ((1, 0, 0), (1, 1, 0), (1, 0, 1))  # a member's curve, and one deviation either way
_MOST_DISPERSION, _LATEST_PEAK = 3.0, 12.0  # s
# Equally likely values of an exponential distribution with mean 1: each is the mean of its eighth.
_EXPONENTIAL_WAYS = -8 * np.diff(
    np.r_[(1 - np.log(np.arange(8, 0, -1) / 8)) * np.arange(8, 0, -1) / 8, 0]
)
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


@dataclass(frozen=True)
class Dispersion:
    """A bolus that takes a detour is spread out too: exponentially, with a time constant of `share`
    times the delay beyond `onset` seconds."""

    share: float = 0.0
    onset: float = 0.0

    def __call__(self, delays: np.ndarray) -> np.ndarray:
        return np.clip(self.share * (delays - self.onset), 0, _MOST_DISPERSION)


@dataclass(frozen=True, eq=False)
class Responses:
    """Tissue curves per unit volume, for every shape and transit time.

    Attributes
    ----------
    table
        (times, 2, shapes, transits) the curve without delay, and its change per deviation of the
        transit time, on a fine grid from `start`.
    lags
        (lags,) seconds, of the quadrature.
    svd
        The conventional deconvolution, over a scan of the usual length at least.
    """

    start: float
    table: np.ndarray
    lags: np.ndarray
    svd: Deconvolution
    dispersion: Dispersion = Dispersion()

    @classmethod
    def of(cls, aif: Curve, first: float, last: float, lags: np.ndarray) -> "Responses":
        """For measurements between the times `first` and `last`."""
        last = max(last, first + _USUAL_SCAN)
        times = np.arange(first - 1, last - DELAYS[0] + 3, _TABLE_STEP)
        if aif.times[0] < first:
            times = np.arange(max(aif.times[0], first - DELAYS[-1]) - 1, times[-1], _TABLE_STEP)
        curves = single(forward_map(aif, times, lags)) @ _kernels(len(lags), float(lags[1])).T
        nodes = curves.reshape(len(times), len(SHAPES), 3, -1).transpose(2, 0, 1, 3)
        svd = Deconvolution.of(aif, np.arange(first, last + 1e-6, _SVD_STEP))
        return cls(times[0], np.stack(_linearise(*nodes), axis=1), lags, svd)

    def typical_curves(self, times: np.ndarray) -> np.ndarray:
        """(n, t) an even sample of all members' curves; its stride favours no shape or delay."""
        return self.at(times, np.arange(0, math.prod(GRID), 7))[:, 0].astype(float)

    def delayed(self, times: np.ndarray) -> np.ndarray:
        """(delays, t) the curve of usual tissue at each delay."""
        usual = SHAPES.index(EXPONENTIAL), np.searchsorted(TRANSITS, USUAL_TRANSIT)
        first = np.ravel_multi_index((*usual, 0), GRID)
        return self.at(times, first + np.arange(len(DELAYS)))[:, 0]

    def at(self, times: np.ndarray, members: np.ndarray) -> np.ndarray:
        """(members, 3, t): each member's curve, and its changes with transit time and delay."""
        shape, transit, delay = np.unravel_index(members, GRID)
        shifts = DELAYS + _NODE * np.c_[[-1, 0, 1]] * DELAY_STEPS
        pairs, pair = np.unique(shape * len(TRANSITS) + transit, return_inverse=True)
        table = self.table.reshape(len(self.table), 2, -1)[..., pairs]
        ways = _EXPONENTIAL_WAYS if self.dispersion.share else [0]
        nodes = np.zeros((*shifts.shape, len(times), *table.shape[1:]), np.float32)
        for way in ways:
            late = shifts + way * self.dispersion(shifts)
            position = np.maximum((times - late[..., None] - self.start) / _TABLE_STEP, 0)
            cell, share = position.astype(int), single(position % 1)[..., None, None]
            nodes += table[cell] * ((1 - share) / len(ways)) + table[cell + 1] * (share / len(ways))
        middle, by_delay = _linearise(*nodes)  # (delays, t, 2, pairs)
        rows = (middle[delay, :, 0, pair], middle[delay, :, 1, pair], by_delay[delay, :, 0, pair])
        return np.stack(rows, axis=1)

    def shape(self, kind: int, delay: float) -> Shape:
        """SHAPES[kind] with the dispersion that comes with a delay."""
        added = float(self.dispersion(np.array(delay)))
        return replace(SHAPES[kind], dispersion=math.hypot(SHAPES[kind].dispersion, added))

    def peaks(self, members: np.ndarray) -> np.ndarray:
        """(members,) seconds from each one's delay to its kernel's maximum."""
        kind, transit, delay = np.unravel_index(members, GRID)
        lags = self.lags[self.lags < _LATEST_PEAK]
        cases = np.c_[kind, np.where(self.dispersion(DELAYS[delay]) > 0, delay, 0)]
        cases, case = np.unique(cases, axis=0, return_inverse=True)
        kernels = (self.shape(k, DELAYS[d]).kernels(lags, TRANSITS) for k, d in cases.tolist())
        return np.array([lags[each.argmax(1)] for each in kernels])[case.ravel(), transit]

    def svd_peaks(self, members: np.ndarray) -> np.ndarray:
        """(3, members) the conventional Tmax, and its change per deviation of transit and delay."""
        distinct, which = np.unique(members, return_inverse=True)
        curves = self.at(self.svd.times, distinct).reshape(-1, len(self.svd.times))
        kernels = (single(self.svd.matrix) @ curves.T).reshape(-1, len(distinct), 3)
        middle, *moved = (self.svd.tmax(kernels @ single(np.array(w))) for w in _PERTURBED)
        # A peak that jumps to another lobe has no slope worth the name.
        return np.array([middle, *np.clip(np.subtract(moved, middle), -1, 1)])[:, which]


@lru_cache(maxsize=4)
def _kernels(count: int, step: float) -> np.ndarray:
    """(shapes x 3 x transits, lags) at each transit time, and at the nodes on either side."""
    transits = (TRANSITS * np.exp(_NODE * np.c_[[-1, 0, 1]] * TRANSIT_STEPS)).ravel()
    return single(np.vstack([shape.kernels(step * np.arange(count), transits) for shape in SHAPES]))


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
    def of(
        cls, responses: Responses, basis: Basis, members: np.ndarray, widening: float = 1.0
    ) -> "Bank":
        """`widening` multiplies the deviations' widths."""
        curves = responses.at(basis.times, members).reshape(-1, len(basis.times))
        deviations = (curves @ (basis.rows * basis.weights).T).reshape(len(members), 3, -1)
        mean = deviations[:, 0].copy()
        deviations[:, 0] *= _WIDTH * np.log(VOLUME_RATIO)
        deviations *= widening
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

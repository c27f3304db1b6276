"""The curves that the bank's members give with a scan's AIF."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ...core.curve import Curve
from ...parallel.compiling import compiled
from ..compiled import single
from ..forward import forward_map
from ..svd import Deconvolution
from .grid import DELAY_STEPS, DELAYS, GRID, TRANSIT_STEPS, TRANSITS, USUAL_TRANSIT, WIDTH
from .shapes import EXPONENTIAL, SHAPES, Shape

_TABLE_STEP = 0.1  # s
_USUAL_SCAN = 60.0  # s; a shorter scan would cut off the curves from which Tmax is read
_FINE_LAGS = np.arange(0, _USUAL_SCAN, _TABLE_STEP)
_SVD_STEP = 1.0  # s; tissue curves are smooth enough for a spline through such samples
_PERTURBED = ((1, 0, 0), (1, 1, 0), (1, 0, 1))  # a member's curve, and one deviation either way
_MOST_DISPERSION, _LATEST_PEAK = 3.0, 12.0  # s
_RISE = 2.5  # time constants of dispersion, after which a kernel only creeps up along its plateau
# Equally likely values of an exponential distribution with mean 1: each is the mean of its eighth.
_EXPONENTIAL_WAYS = -8 * np.diff(
    np.r_[(1 - np.log(np.arange(8, 0, -1) / 8)) * np.arange(8, 0, -1) / 8, 0]
)
_NODE = 0.5  # derivatives are differences across this many grid steps either way
_PER_DEVIATION = WIDTH / (2 * _NODE)


@dataclass(frozen=True)
class Dispersion:
    """How a bolus spreads on its way to the tissue: exponentially, with a time constant in seconds.

    That is `usual` for all tissue, and `share` times the delay beyond `onset` for a detour.
    `share_error` is that share's standard error.
    """

    usual: float = 0.0
    share: float = 0.0
    onset: float = 0.0
    share_error: float = 0.0

    def __call__(self, delays: np.ndarray) -> np.ndarray:
        return np.hypot(
            self.usual, np.clip(self.share * (delays - self.onset), 0, _MOST_DISPERSION)
        )

    def error(self, delays: np.ndarray) -> np.ndarray:
        """Seconds: the time constant's standard error. A curve fits as well with delay instead."""
        return np.clip(self.share_error * (delays - self.onset), 0, _MOST_DISPERSION / 2)


@dataclass(frozen=True, eq=False)
class Responses:
    """Tissue curves per unit volume, for every shape and transit time.

    Attributes
    ----------
    table
        (times, 2, shapes x transits) the curve without delay, and its change per deviation of the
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
        # A scan that grows frame by frame then seldom needs new kernels.
        kernels = _kernels(1 << (len(lags) - 1).bit_length(), float(lags[1]))[:, : len(lags)]
        curves = single(forward_map(aif, times, lags)) @ kernels.T
        below, at, above = np.moveaxis(curves.reshape(len(times), len(SHAPES), 3, -1), 2, 0)
        table = np.stack([(below + 4 * at + above) / 6, (above - below) * _PER_DEVIATION], axis=1)
        svd = Deconvolution.of(aif, np.arange(first, last + 1e-6, _SVD_STEP))
        return cls(times[0], table.reshape(len(times), 2, -1), lags, svd)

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
        ways = _EXPONENTIAL_WAYS if self.dispersion(DELAYS).any() else np.zeros(1)
        late = shifts[..., None] + ways * self.dispersion(shifts)[..., None]  # (3, delays, ways)
        places = (times - late[..., None] - self.start) / _TABLE_STEP
        places = places.clip(0, len(self.table) - 1.001)
        rows, column = np.unique(shape * len(TRANSITS) + transit, return_inverse=True)
        table = self.table if len(rows) == self.table.shape[2] else self.table.take(rows, 2)
        found = np.empty((len(members), 3, len(times)), np.float32)
        for index in np.unique(delay):
            chosen = np.flatnonzero(delay == index)
            found[chosen] = _looked_up(table, places[:, index].copy(), column[chosen])
        return found

    def shape(self, kind: int, delay: float) -> Shape:
        """SHAPES[kind] with the dispersion that comes with a delay."""
        added = float(self.dispersion(np.array(delay)))
        return replace(SHAPES[kind], dispersion=math.hypot(SHAPES[kind].dispersion, added))

    def kernel_variance(self, kind: int, transit: float) -> float:
        """The variance in s^2 of the lags in the kernel of SHAPES[kind]."""
        kernel = self.shape(kind, 0).kernels(_FINE_LAGS, np.array([transit]))[0]
        return float(np.cov(_FINE_LAGS, aweights=kernel, ddof=0))

    def peaks(self, members: np.ndarray) -> np.ndarray:
        """(members,) seconds from each one's delay to its kernel's maximum, or to a plateau."""
        kind, transit, delay = np.unravel_index(members, GRID)
        lags = self.lags[self.lags < _LATEST_PEAK]
        cases = np.c_[
            kind, np.where(self.dispersion(DELAYS[delay]) > self.dispersion.usual, delay, 0)
        ]
        cases, case = np.unique(cases, axis=0, return_inverse=True)
        shapes = (self.shape(k, DELAYS[d]) for k, d in cases.tolist())
        peaks = [
            np.minimum(lags[shape.kernels(lags, TRANSITS).argmax(1)], _RISE * shape.dispersion)
            for shape in shapes
        ]
        return np.array(peaks)[case.ravel(), transit]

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


@compiled()
def _looked_up(table: np.ndarray, places: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`Responses.at` for one delay: some `columns` of the table, at `places` (3, ways, t) in it."""
    ways, count = places.shape[1:]
    found = np.empty((len(columns), 3, count), np.float32)
    sums = np.empty((3, table.shape[2]), np.float32)
    curve, by_transit, by_delay = sums[0], sums[1], sums[2]
    for t in range(count):
        sums.fill(0)
        for node in range(3):
            mean = np.float32((4 if node == 1 else 1) / (6 * ways))  # Simpson's rule over the cell
            slope = np.float32((node - 1) * _PER_DEVIATION / ways)
            for way in range(ways):
                i = int(places[node, way, t])
                part = np.float32(places[node, way, t] - i)
                low, high = table[i, 0], table[i + 1, 0]
                for j in range(len(curve)):
                    value = low[j] + part * (high[j] - low[j])
                    curve[j] += mean * value
                    by_delay[j] += slope * value
                low, high = table[i, 1], table[i + 1, 1]
                for j in range(len(curve)):
                    by_transit[j] += mean * (low[j] + part * (high[j] - low[j]))
        for m in range(len(columns)):
            for k in range(3):
                found[m, k, t] = sums[k, columns[m]]
    return found

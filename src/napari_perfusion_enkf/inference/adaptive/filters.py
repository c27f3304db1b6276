"""A weighted set of Kalman filters, and what comes of running it on curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from ..compiled import energy, single
from .bank import Bank
from .kalman import run_filters

_HEADROOM = 1e12  # lifts small weights times small densities clear of float32's lower limit


@dataclass(frozen=True, eq=False)
class Filters:
    """A prior: f filters, each a bank member at a volume (blood per tissue), with its weight.

    All arrays are (f,), and `members` rises.
    """

    members: np.ndarray
    volumes: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.members)

    def take(self, index: np.ndarray) -> "Filters":
        return Filters(self.members[index], self.volumes[index], self.weights[index])


def thin(weights: np.ndarray, budget: int) -> np.ndarray:
    """Weights (any shape) of sum 1 with at most `budget` left above zero, and no region favoured.

    Heavy entries stay; light ones are drawn in proportion to their weight, and made equal.
    """
    flat = weights.ravel() / weights.sum()
    if np.count_nonzero(flat) <= budget:
        return flat.reshape(weights.shape)
    used = np.flatnonzero(flat)
    heaviest = np.sort(flat[used])[::-1]
    shares = (np.cumsum(heaviest[::-1])[::-1])[:budget] / (budget - np.arange(budget))
    share = shares[np.argmax(heaviest[:budget] <= shares)]
    light = used[flat[used] < share]
    drawn = np.diff(np.floor(np.cumsum(flat[light]) / share + 0.5), prepend=0)
    flat[light] = share * drawn
    return flat.reshape(weights.shape)


@dataclass(frozen=True, eq=False)
class Observed:
    """Curves in a bank's basis: `coefficients` (rank, n), and their `noise` (n,) as a std."""

    bank: Bank
    coefficients: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(
        cls, bank: Bank, coefficients: np.ndarray, variance: np.ndarray, deviation: float
    ) -> "Observed":
        """No member is exact, so `deviation` times a curve's norm counts as further noise."""
        coefficients = single(coefficients)
        variance = np.maximum(variance, (2e-5 * bank.norms.max()) ** 2)  # or float32 overflows
        return cls(
            bank, coefficients, single(np.sqrt(variance + deviation**2 * energy(coefficients)))
        )

    def __len__(self) -> int:
        return len(self.noise)

    def take(self, index: np.ndarray | slice) -> "Observed":
        return Observed(self.bank, single(self.coefficients[:, index]), self.noise[index])

    def sorted_order(self) -> np.ndarray:
        """Like curves side by side, so that whole tiles can skip filters."""
        return np.lexsort((self.coefficients[1] / self.norm, np.rint(5 * np.log(self.norm))))

    @cached_property
    def norm(self) -> np.ndarray:
        """(n,) norm of each curve, less what noise adds, and at least the noise."""
        squared = energy(self.coefficients) - self.bank.basis.rank * self.noise**2
        return np.sqrt(np.maximum(squared, self.noise**2))

    def chi_square_limit(self, chance: float) -> float:
        """What a correct filter's chi-square exceeds with the given chance."""
        return float(chdtri(max(self.bank.basis.rank, 1), chance))


@dataclass(frozen=True)
class Readout:
    """How a quantity follows from each filter's state: see `run_filters`."""

    bins: np.ndarray
    coefficients: np.ndarray


@dataclass(frozen=True)
class FilterRun:
    """What `run_filters` returns, and the `joint` that it filled."""

    evidence: np.ndarray
    chi_square: np.ndarray
    mixtures: np.ndarray
    joint: np.ndarray

    def relative_joint(self) -> np.ndarray:
        """`joint` over the evidence. A floor keeps out denormal numbers, which are slow."""
        joint = np.maximum(self.joint, 1e-9 * self.evidence, out=self.joint)
        joint *= 1 / (self.evidence + 1e-35)
        return joint


def run(
    filters: Filters,
    observed: Observed,
    *,
    scale: np.ndarray | float = 1.0,
    readouts: Sequence[Readout] = (),
    slots: np.ndarray | None = None,
    rows: int = 0,
) -> FilterRun:
    """Filter the curves. `scale` (n,) multiplies every filter's volume, voxel by voxel.

    With `slots` (f,), each filter's prior times likelihood is added to that one of `rows` rows.
    """
    bank, count = observed.bank, len(filters)
    bins = np.empty((count, len(readouts)), np.int64)
    coefficients = np.empty((count, len(readouts), 4), np.float32)
    for q, readout in enumerate(readouts):
        bins[:, q], coefficients[:, q] = readout.bins, readout.coefficients
    joint = np.zeros((rows, len(observed)), np.float32)
    evidence, least, mixtures = run_filters(
        single(observed.coefficients / observed.noise),
        single(scale / observed.noise),
        bank.axes,
        bank.strengths,
        bank.centres,
        np.searchsorted(bank.members, filters.members),
        single(filters.volumes),
        single(filters.weights * _HEADROOM),
        bins,
        coefficients,
        np.zeros(0, np.int64) if slots is None else slots.astype(np.int64),
        joint,
    )
    return FilterRun(evidence, least, mixtures, joint)

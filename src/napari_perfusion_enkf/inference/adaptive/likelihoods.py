"""How well each member of the bank explains some curves, whatever their volume."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...parallel.threads import map_threads, spans
from .bank import Bank
from .filters import Filters, Observed, run
from .grid import CELLS, GRID
from .physiology import ALLOWED, CELL_PRIOR
from .smoothed_em import fit_weights

LEAST_DEVIATION = 0.002  # of a curve's norm: the spacing of the bank's grid leaves this much
FAINT = 4  # signal-to-noise ratio below which a curve shows nothing
MISFIT_CHANCE = 1e-4  # a fit rarer than this is blamed on the model

_PSEUDO_COUNTS = 1.5 * CELL_PRIOR  # the broad prior counts as this many curves
_VESSEL = 3  # times the upper quartile of the norms
_UNLIKELY = 2e-3  # posterior probability of a cell that no curve would miss
_PILOT_CURVES, _PILOT_ROUNDS = 192, 5  # enough to find the deviation, and the cells in use
_CLEAR = 10  # signal-to-noise ratio from which a deviation can show
_BY_CHANCE = 0.1  # share by which a median chi-square may exceed its due
_CHUNK = 128  # curves per task


@dataclass(frozen=True, eq=False)
class Likelihoods:
    """`values` (s, c, n) of the members of `shapes` (s,) in `cells` (c,), for n curves.

    Each curve's are to its own scale. `chi_square` (n,) is the best member's.
    """

    shapes: np.ndarray
    cells: np.ndarray
    values: np.ndarray
    chi_square: np.ndarray

    @classmethod
    def of(
        cls, observed: Observed, shapes: np.ndarray, cells: np.ndarray, threads: int
    ) -> "Likelihoods":
        """Each member is given the volume that matches a curve's norm."""
        members = (CELLS * shapes[:, None] + cells).ravel()
        slots = np.flatnonzero(ALLOWED.ravel()[members // GRID[2]])
        members, bank = members[slots], observed.bank
        norms = bank.norms[np.searchsorted(bank.members, members)]
        filters = Filters(members, 1 / norms, np.ones(len(members)))
        values = np.empty((len(shapes), len(cells), len(observed)), np.float32)

        def fill(span: slice) -> np.ndarray:
            some, rows = observed.take(span), len(shapes) * len(cells)
            outcome = run(filters, some, scale=some.norm, slots=slots, rows=rows)
            values[..., span] = outcome.relative_joint().reshape(len(shapes), len(cells), -1)
            return outcome.chi_square

        chi_square = np.concatenate(map_threads(fill, spans(len(observed), _CHUNK), threads))
        return cls(shapes, cells, values, chi_square)

    def take(self, chosen: np.ndarray) -> "Likelihoods":
        """The curves for which `chosen` (n,) is true."""
        if chosen.all():
            return self
        values = self.values.compress(chosen, axis=2)
        return replace(self, values=values, chi_square=self.chi_square[chosen])

    def best_fits(self) -> np.ndarray:
        """(s, n) the log likelihood of each shape's best member."""
        best = self.values.max(1) + 1e-30
        return np.log(best / best.max(0)) - self.chi_square / 2

    def broad_posterior(self) -> np.ndarray:
        """(c, n) each curve's probability of the cells, under the broad prior."""
        share = CELL_PRIOR.ravel()[self.cells, None] * (self.values.sum(0) + 1e-30)
        return share / share.sum(0)

    def likely_cells(self) -> np.ndarray:
        """The cells that any of the curves could come from."""
        share = self.broad_posterior()
        return self.cells[(share >= np.minimum(_UNLIKELY, share.max(0))).any(1)]


def fit_cells(
    likelihood: np.ndarray, cells: np.ndarray, start: np.ndarray = CELL_PRIOR, steps: int = 12
) -> tuple[np.ndarray, float]:
    """Weights (transits, delays) and their log likelihood, from n curves' (c, n) in `cells`."""
    return fit_weights(likelihood, cells, start, CELL_PRIOR, _PSEUDO_COUNTS, steps)


@dataclass(frozen=True, eq=False)
class Examined:
    """Those of some curves that may shape a prior, and their likelihoods.

    Vessels may not, nor curves that no member fits, nor the `faint` ones, of which this is the
    number. `usable` (all curves,) marks the rest. `deviation` is how far the curves lie from any
    member, relative to their norm.
    """

    likelihoods: Likelihoods
    curves: Observed
    usable: np.ndarray
    faint: int
    deviation: float

    @classmethod
    def of(
        cls,
        bank: Bank,
        coefficients: np.ndarray,
        variance: np.ndarray,
        cells: np.ndarray,
        threads: int,
    ) -> "Examined":
        """Compare curves (rank, n) with the bank's shapes in `cells`."""
        shapes, deviation = np.unique(bank.members // CELLS), LEAST_DEVIATION
        for _ in range(_PILOT_ROUNDS):
            pilot = Observed.of(
                bank, coefficients[:, :_PILOT_CURVES], variance[:_PILOT_CURVES], deviation
            )
            found, snr = Likelihoods.of(pilot, shapes, cells, threads), pilot.norm / pilot.noise
            clear = snr >= max(np.median(snr), _CLEAR)
            excess = (found.chi_square / pilot.chi_square_limit(0.5) - 1)[clear]
            if not clear.any() or np.median(excess) < _BY_CHANCE:
                break
            deviation = math.sqrt(deviation**2 + max(np.median(excess / snr[clear] ** 2), 0))

        observed = Observed.of(bank, coefficients, variance, deviation)
        cells = found.likely_cells() if len(shapes) > 1 else cells  # one shape can afford them all
        found, snr = (
            Likelihoods.of(observed, shapes, cells, threads),
            observed.norm / observed.noise,
        )
        clear = snr >= FAINT
        tissue = np.percentile(observed.norm[clear] if clear.any() else 0, 75)
        usable = clear & (observed.norm <= _VESSEL * tissue)
        usable &= found.chi_square < observed.chi_square_limit(MISFIT_CHANCE)
        faint = int(np.count_nonzero(~clear))
        curves = observed.take(np.flatnonzero(usable))
        return cls(found.take(usable), curves, usable, faint, deviation)

    @property
    def snr(self) -> np.ndarray:
        """(n,) each curve's norm over its noise."""
        return self.curves.norm / self.curves.noise

    @property
    def power(self) -> float:
        """The summed squares of the signal-to-noise ratios."""
        return float(np.sum(self.snr**2, dtype=float))

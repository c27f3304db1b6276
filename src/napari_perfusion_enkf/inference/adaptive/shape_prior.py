"""Learns which residue shapes, transit times and delays a scan holds, whatever its volumes.

One voxel cannot tell shapes apart, though its flow depends on them. Thousands can, provided that
all shapes share one distribution of transit time and delay; given one each, they mimic each other.
"""

from dataclasses import dataclass

import numpy as np

from ...parallel.threads import map_threads, spans
from ..compiled import single
from .bank import CELLS, GRID, TRANSITS
from .filters import Filters, Observed, run
from .physiology import ALLOWED, CELL_PRIOR, IN_VESSELS, SHAPE_PRIOR
from .shapes import EXPONENTIAL, SHAPES
from .smoothed_em import fit_weights

_PULL = 1.5 * CELL_PRIOR  # the broad prior counts as this many curves
_CROWDED = 0.15  # chance that two curves share a cell, beyond which the grid's gaps matter
_MIXTURE_FREEDOM = 4  # log likelihood that a mixture gains over the true shape by chance


@dataclass(frozen=True, eq=False)
class Likelihoods:
    """`values` (shapes, c, n) of the members in `cells` (c,) for n curves, each to its own scale.

    `chi_square` (n,) is the best member's chi-square.
    """

    cells: np.ndarray
    values: np.ndarray
    chi_square: np.ndarray

    @classmethod
    def of(cls, observed: Observed, cells: np.ndarray, threads: int) -> "Likelihoods":
        """Each member is given the volume that matches a curve's norm."""
        members = (CELLS * np.arange(len(SHAPES))[:, None] + cells).ravel()
        slots = np.flatnonzero(ALLOWED.ravel()[members // GRID[2]])
        members = members[slots]
        in_vessels = IN_VESSELS[cells // GRID[2]]
        pieces = [observed.take(span) for span in spans(len(observed), 128)]
        ends = np.cumsum([len(piece) for piece in pieces])
        values = np.empty((len(SHAPES) * len(cells), ends[-1]), np.float32)

        def fill(index: int) -> np.ndarray:
            piece = pieces[index]
            filters = Filters(members, 1 / piece.bank.norms[members], np.ones(len(members)))
            outcome = run(filters, piece, scale=piece.norm, slots=slots, rows=len(values))
            joint = outcome.relative_joint().reshape(len(SHAPES), len(cells), -1)
            joint[:, in_vessels] = joint[:, in_vessels].mean(
                0
            )  # these say nothing of tissue's shape
            values[:, ends[index] - len(piece) : ends[index]] = joint.reshape(len(values), -1)
            return outcome.chi_square

        chi_square = np.concatenate(map_threads(fill, range(len(pieces)), threads))
        return cls(cells, values.reshape(len(SHAPES), len(cells), -1), chi_square)

    def take(self, chosen: np.ndarray) -> "Likelihoods":
        """The curves for which `chosen` (n,) is true."""
        if chosen.all():
            return self
        return Likelihoods(
            self.cells, self.values.compress(chosen, axis=2), self.chi_square[chosen]
        )

    def likely_cells(self) -> np.ndarray:
        """The cells that any of the curves could come from, under the broad prior."""
        share = CELL_PRIOR.ravel()[self.cells, None] * (self.values.sum(0) + 1e-30)
        return self.cells[(share >= np.minimum(2e-3 * share.sum(0), share.max(0))).any(1)]


def shape_weights(evidence: np.ndarray, pull: np.ndarray, start: np.ndarray) -> np.ndarray:
    """(shapes,) mixture weights by EM, from each shape's evidence (shapes, n) and pseudo-counts."""
    weights = single(start + 1e-12)
    for _ in range(40):
        counts = weights * (evidence @ (1 / (weights @ evidence + 1e-12))) + pull
        weights = single(counts / counts.sum() + 1e-12)
    return weights


@dataclass(frozen=True, eq=False)
class ShapePrior:
    """Weights of `shapes` (shapes,) and `cells` (transits, delays).

    `doubt` is the relative error of all flows that comes of other shapes fitting about as well.
    """

    shapes: np.ndarray
    cells: np.ndarray
    shift: float
    doubt: float

    @classmethod
    def learn(cls, likelihoods: Likelihoods, tolerance: float, threads: int) -> "ShapePrior":
        """Differences in log likelihood below `tolerance` may come of the model's own errors."""
        used, values = likelihoods.cells, likelihoods.values

        def fit(
            likelihood: np.ndarray, start: np.ndarray = CELL_PRIOR, steps: int = 12
        ) -> tuple[np.ndarray, float]:
            return fit_weights(likelihood, used, start, CELL_PRIOR, _PULL, steps)

        # First each shape alone, which shows where a mixture of them should start.
        alone, scores = map(np.array, zip(*map_threads(fit, values, threads), strict=True))
        # Copies of one curve all favour whichever shape has a grid point near it, true or not.
        crowding = float(np.sum(alone[scores.argmax()] ** 2))
        tolerance += 0.1 * values.shape[-1] * max(crowding - _CROWDED, 0)
        chances = SHAPE_PRIOR * np.exp((scores - scores.max()) / tolerance)
        chances /= chances.sum()

        def mix(start: tuple[np.ndarray, np.ndarray]) -> tuple[float, np.ndarray, np.ndarray]:
            shapes, cells = start
            for _ in range(6):
                evidence = single(cells.ravel()[used]) @ values
                shapes = shape_weights(
                    evidence, tolerance * chances, 0.9 * shapes + 0.1 * SHAPE_PRIOR
                )
                cells, score = fit(np.tensordot(shapes, values, 1), cells, 4)
            return score, shapes, cells

        # A few odd curves can spoil the true shape's score, so the usual shape gets a start too.
        usual = SHAPES.index(EXPONENTIAL)
        starts = (
            (chances, np.tensordot(chances, alone, 1)),
            (np.eye(len(SHAPES))[usual], alone[usual]),
        )
        likeliest, other = map_threads(mix, starts, threads)
        score, shapes, cells = other if other[0] > likeliest[0] + tolerance else likeliest

        # Where no one shape comes near the mixture, their ranking means that much less.
        shortfall = max(score - scores.max() - _MIXTURE_FREEDOM - tolerance, 0)
        behind = np.minimum(scores - score + _MIXTURE_FREEDOM + shortfall, 0)
        rivals = SHAPE_PRIOR / np.median(SHAPE_PRIOR) * np.exp(behind / (tolerance + shortfall / 5))
        shifts = (alone.sum(2) - cells.sum(1)) @ np.log(TRANSITS)
        return cls(shapes, cells, 0.0, float(np.sqrt(rivals @ shifts**2 / (rivals.sum() + 1))))


BROAD_SHAPES = ShapePrior(SHAPE_PRIOR, CELL_PRIOR, 0.0, 0.0)

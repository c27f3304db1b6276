"""Learns which residue shapes, transit times and delays a set of unrelated curves holds.

One curve cannot tell shapes apart, though its flow depends on them. Thousands can, provided that
all shapes share one distribution of transit time and delay; given one each, they mimic each other.
"""

from dataclasses import dataclass

import numpy as np

from ...parallel.threads import map_threads
from ..compiled import single
from .grid import TRANSITS
from .likelihoods import Likelihoods, fit_cells
from .physiology import CELL_PRIOR, SHAPE_PRIOR

_OVERFITTING = 2  # added to the temperature: each shape's cells are fitted to the same curves
_CROWDED = 0.15  # chance that two curves share a cell, beyond which the grid's gaps matter
_RIPPLE = 0.1  # log likelihood that a curve gains or loses by lying on a grid point or between
_MIXTURE_FREEDOM = 4  # log likelihood that a mixture gains over the true shape by chance
_MIXTURE_ROUNDS, _CELL_STEPS, _SHAPE_STEPS = 6, 4, 40  # of expectation-maximisation


@dataclass(frozen=True, eq=False)
class ShapePrior:
    """Weights of `shapes` (shapes,) and `cells` (transits, delays).

    Other shapes fit about as well, and would change all log transit times by `shift` +- `error`.
    """

    shapes: np.ndarray
    cells: np.ndarray
    shift: float = 0.0
    error: float = 0.0


BROAD_SHAPES = ShapePrior(SHAPE_PRIOR, CELL_PRIOR)


def _shape_weights(
    evidence: np.ndarray, pseudo_counts: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """(shapes,) mixture weights by EM, from each shape's `evidence` (shapes, n)."""
    weights = single(start + 1e-12)
    for _ in range(_SHAPE_STEPS):
        counts = weights * (evidence @ (1 / (weights @ evidence + 1e-12))) + pseudo_counts
        weights = single(counts / counts.sum() + 1e-12)
    return weights


def mix_shapes(likelihoods: Likelihoods, temperature: float, threads: int) -> ShapePrior:
    """From the likelihoods of all shapes, whose logs are divided by `temperature`."""
    used, values = likelihoods.cells, likelihoods.values

    # First each shape alone, which shows where a mixture of them should start.
    fitted = map_threads(lambda shape: fit_cells(shape, used), values, threads)
    alone, scores = map(np.array, zip(*fitted, strict=True))
    # Copies of one curve all favour whichever shape has a grid point near it, true or not.
    crowding = float(np.sum(alone[scores.argmax()] ** 2))
    temperature += _OVERFITTING + _RIPPLE * values.shape[-1] * max(crowding - _CROWDED, 0)
    chances = SHAPE_PRIOR * np.exp((scores - scores.max()) / temperature)
    chances /= chances.sum()

    shapes, cells = chances, np.tensordot(chances, alone, 1)
    for _ in range(_MIXTURE_ROUNDS):
        evidence = single(cells.ravel()[used]) @ values
        shapes = _shape_weights(evidence, temperature * chances, shapes)
        cells, score = fit_cells(np.tensordot(shapes, values, 1), used, cells, _CELL_STEPS)

    # The mixture counts as one shape among its rivals.
    behind = np.minimum(scores - score + _MIXTURE_FREEDOM, 0)
    rivals = SHAPE_PRIOR / np.median(SHAPE_PRIOR) * np.exp(behind / temperature)
    shifts = (alone.sum(2) - cells.sum(1)) @ np.log(TRANSITS)
    return ShapePrior(shapes, cells, error=float(np.sqrt(rivals @ shifts**2 / (rivals.sum() + 1))))

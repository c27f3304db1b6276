"""Learns the joint prior of transit time, delay and volume from a scan's pools."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter

from ..compiled import single
from .bank import Bank
from .filters import Filters, Observed, run, thin
from .grid import CELLS, GRID, VOLUME_RATIO
from .likelihoods import Examined
from .physiology import ALLOWED, CELL_PRIOR, IN_VESSELS, VOLUME_PRIOR, VOLUMES
from .shape_mixture import ShapePrior
from .smoothed_em import Smoother, fit_weights

_BROAD = CELL_PRIOR[..., None] * VOLUME_PRIOR
_CANDIDATES = 3000  # points of the joint grid that the fit tries
_ELSEWHERE = 0.05  # share of a first guess that is spread over the rest of the scan's range


@dataclass(frozen=True, eq=False)
class JointPrior:
    """Weights of `shapes` (shapes,), and `joint` weights (transits, delays, volumes)."""

    shapes: np.ndarray
    joint: np.ndarray

    @classmethod
    def of_scan(cls, scan: ShapePrior) -> "JointPrior":
        """With nothing learned about volumes."""
        return cls(scan.shapes, scan.cells[..., None] * VOLUME_PRIOR)

    @classmethod
    def guess(cls, scan: ShapePrior, seen: Examined, bank: Bank) -> "JointPrior":
        """From the cells that the curves fit, and the volume that their norm then asks for."""
        clear, curve_norms, faint = seen.likelihoods, seen.curves.norm, seen.faint
        if not len(curve_norms):
            return cls.of_scan(scan)
        cells, shapes = single(scan.cells.ravel()[clear.cells]), single(scan.shapes[clear.shapes])
        norms = bank.norms.reshape(-1, CELLS)
        share = cells[:, None] * np.tensordot(shapes, clear.values, 1)
        share /= share.sum(0) + 1e-30

        row, curve = np.nonzero(share > 1e-4)
        cell = clear.cells[row]
        level = np.log(curve_norms[curve] / (shapes @ norms)[cell] / VOLUMES[0]) / np.log(
            VOLUME_RATIO
        )
        level = np.clip(level, 0, len(VOLUMES) - 1.001)
        counts = (faint + 1e-9) * cls.of_scan(scan).joint
        for side, part in enumerate((1 - level % 1, level % 1)):
            places = cell * len(VOLUMES) + level.astype(int) + side
            counts += np.bincount(places, share[row, curve] * part, counts.size).reshape(
                counts.shape
            )
        counts /= counts.sum()

        elsewhere = scan.cells[..., None] * gaussian_filter(counts.sum((0, 1)), 2.5, mode="nearest")
        joint = Smoother(counts, _BROAD, len(curve_norms))(counts) + _ELSEWHERE * elsewhere
        return cls(scan.shapes, joint / joint.sum())

    def within(self, delays: np.ndarray) -> "JointPrior":
        """With only the `delays` (delays,) bool."""
        return replace(self, joint=self.joint * delays[:, None])

    def refined(self, observed: Observed) -> "JointPrior":
        """Fitted to the curves by expectation-maximisation."""
        # Noise would pass for a vessel now and then, with a huge flow; vessels get rescued instead.
        # The square root spreads the candidates into the guess's tails.
        joint = self.joint * ~IN_VESSELS[:, None, None]
        tried = thin(np.sqrt(joint * (joint > 1e-7)), _CANDIDATES) > 0
        filters, slots = _product(thin(self.shapes * (self.shapes > 0.02), 5), 1.0 * tried)
        likelihood = run(filters, observed, slots=slots, rows=tried.sum()).relative_joint()

        box = tuple(slice(max(index.min() - 1, 0), index.max() + 2) for index in np.nonzero(tried))
        start = joint[box].copy()
        places = np.flatnonzero(tried[box])
        joint[box], _ = fit_weights(likelihood, places, start, _BROAD[box], 3 * start, steps=14)
        return replace(self, joint=joint + _BROAD / likelihood.shape[1])

    def filters(self, budget: int) -> Filters:
        """At most `budget` filters that stand for this prior."""
        shapes = self.shapes * (self.shapes > 0.03 * self.shapes.max())
        filters, _ = _product(shapes, thin(self.joint, budget))
        weights = thin(filters.weights, budget)
        return replace(filters, weights=weights).take(np.flatnonzero(weights))


def _product(shapes: np.ndarray, joint: np.ndarray) -> tuple[Filters, np.ndarray]:
    """Every shape at every non-zero entry of `joint`, and for each filter that entry's rank."""
    used, kinds = np.flatnonzero(joint), np.flatnonzero(shapes)
    cell, level = np.divmod(used, len(VOLUMES))
    weights = shapes[kinds, None] * joint.ravel()[used] * ALLOWED[kinds][:, cell // GRID[2]]
    kind, slot = np.nonzero(weights)
    return Filters(
        kinds[kind] * CELLS + cell[slot], VOLUMES[level[slot]], weights[kind, slot]
    ), slot

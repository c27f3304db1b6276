"""Learns the joint prior of transit time, delay and volume for one group of voxels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter

from ..compiled import single
from .bank import CELLS, DELAY_STEPS, DELAYS, GRID, TRANSIT_STEPS, TRANSITS, VOLUME_RATIO
from .filters import Filters, Observed, run, thin
from .physiology import ALLOWED, CELL_PRIOR, IN_VESSELS, VOLUME_PRIOR, VOLUMES
from .shape_prior import Likelihoods, ShapePrior, shape_weights
from .shapes import CENTROID
from .smoothed_em import Smoother, fit_weights

_BROAD = CELL_PRIOR[..., None] * VOLUME_PRIOR
_SCAN_SHAPES = 10  # the scan's mixture of shapes counts as this many of a group's curves
_ELSEWHERE = 0.05  # share of a first guess that is spread over the rest of the scan's range


@dataclass(frozen=True, eq=False)
class GroupPrior:
    """Weights of `shapes` (shapes,), and `joint` weights (transits, delays, volumes)."""

    shapes: np.ndarray
    joint: np.ndarray

    @classmethod
    def of_scan(cls, scan: ShapePrior) -> "GroupPrior":
        """With nothing learned about volumes."""
        return cls(scan.shapes, scan.cells[..., None] * VOLUME_PRIOR)

    @classmethod
    def guess(
        cls,
        scan: ShapePrior,
        clear: Likelihoods,
        lengths: np.ndarray,
        norms: np.ndarray,
        faint: int,
    ) -> "GroupPrior":
        """From a group's clear curves, their `lengths` (n,) and the members' (shapes, cells).

        `faint` more curves were too weak to show anything.
        """
        if not len(lengths):
            return cls.of_scan(scan)
        cells = single(scan.cells.ravel()[clear.cells])
        shapes = shape_weights(cells @ clear.values, _SCAN_SHAPES * scan.shapes, scan.shapes)
        share = cells[:, None] * np.tensordot(shapes, clear.values, 1)
        share /= share.sum(0) + 1e-30

        row, curve = np.nonzero(share > 1e-4)
        cell = clear.cells[row]
        level = np.log(lengths[curve] / (shapes @ norms)[cell] / VOLUMES[0]) / np.log(VOLUME_RATIO)
        level = np.clip(level, 0, len(VOLUMES) - 1.001)
        counts = (faint + 1e-9) * cls.of_scan(scan).joint
        for side, part in enumerate((1 - level % 1, level % 1)):
            places = cell * len(VOLUMES) + level.astype(int) + side
            counts += np.bincount(places, share[row, curve] * part, counts.size).reshape(
                counts.shape
            )
        counts /= counts.sum()

        elsewhere = scan.cells[..., None] * gaussian_filter(counts.sum((0, 1)), 2.5, mode="nearest")
        joint = Smoother(counts, _BROAD, len(lengths))(counts) + _ELSEWHERE * elsewhere
        return cls(shapes, joint / joint.sum())

    def widened(self, size: float, timing: float) -> "GroupPrior":
        """With the spread that pooling hid: relative `size`, and `timing` in seconds.

        Delay and transit time each get half of the variance in timing.
        """
        joint = self.joint
        for places, steps, width in (
            (CENTROID * TRANSITS, TRANSIT_STEPS, timing / 2**0.5),
            (DELAYS, DELAY_STEPS, timing / 2**0.5),
            (np.log(VOLUMES), 1, size),
        ):
            distance = np.abs(places[:, None] - places) / max(width, 1e-6)
            shares = steps * np.exp(-0.5 * np.minimum(distance, 10) ** 2)
            joint = np.tensordot(joint, shares / shares.sum(1, keepdims=True), (0, 0))
        return replace(self, joint=joint)

    def refined(self, blocks: Sequence[Observed], candidates: int) -> "GroupPrior":
        """Fitted to the voxels' own curves, at so many `candidates` of the joint grid."""
        # Noise would pass for a vessel now and then, with a huge flow; vessels get rescued instead.
        # The square root spreads the candidates into the guess's tails.
        joint = self.joint * ~IN_VESSELS[:, None, None]
        tried = thin(np.sqrt(joint * (joint > 1e-7)), candidates) > 0
        filters, slots = _product(thin(self.shapes * (self.shapes > 0.02), 5), 1.0 * tried)
        outcomes = (run(filters, block, slots=slots, rows=tried.sum()) for block in blocks)
        likelihood = np.hstack([outcome.relative_joint() for outcome in outcomes])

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

"""Learns the joint prior of transit time, delay and volume from a scan's pools."""

from dataclasses import dataclass, replace

import numpy as np

from ..compiled import single
from .bank import Bank
from .filters import Filters, thin
from .grid import CELLS, TRANSITS, VOLUME_RATIO
from .likelihoods import Examined
from .physiology import ALLOWED, CELL_PRIOR, VOLUME_PRIOR, VOLUMES
from .shape_mixture import ShapePrior
from .smoothed_em import Smoother

_BROAD = CELL_PRIOR[..., None] * VOLUME_PRIOR
_NEGLIGIBLE = 1e-4  # posterior probability of a cell that is not worth counting
_QUICKEST_TISSUE = 1.5  # s
_MINOR_SHAPE = 0.03  # of the likeliest one's weight: such a shape is not worth its filters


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
    def learn(cls, scan: ShapePrior, seen: Examined, bank: Bank) -> "JointPrior":
        """The curves' mean posterior over cells, each at the volume that its norm asks for there.

        Faint curves add the prior of `of_scan` instead, and one more curve the broad prior.
        """
        found = seen.likelihoods
        shapes = single(scan.shapes[found.shapes])
        share = single(scan.cells.ravel()[found.cells, None]) * np.tensordot(
            shapes, found.values, 1
        )
        share /= share.sum(0) + 1e-30
        row, curve = np.nonzero(share > _NEGLIGIBLE)
        cell = found.cells[row]
        volume = seen.curves.norm[curve] / (shapes @ bank.norms.reshape(-1, CELLS))[cell]
        level = (np.log(volume / VOLUMES[0]) / np.log(VOLUME_RATIO)).clip(0, len(VOLUMES) - 1.001)
        counts = np.zeros(_BROAD.size)
        for side, part in enumerate((1 - level % 1, level % 1)):
            places = cell * len(VOLUMES) + level.astype(int) + side
            counts += np.bincount(places, share[row, curve] * part, counts.size)
        joint = counts.reshape(_BROAD.shape) + seen.faint * cls.of_scan(scan).joint + _BROAD
        joint = Smoother(joint, _BROAD, len(seen.curves))(joint)
        # Noise would pass for a vessel now and then, with a huge flow; vessels get rescued instead.
        joint[TRANSITS < _QUICKEST_TISSUE] = 0
        return cls(scan.shapes, joint / joint.sum())

    def within(self, delays: np.ndarray) -> "JointPrior":
        """With only the `delays` (delays,) bool."""
        return replace(self, joint=self.joint * delays[:, None])

    def filters(self, budget: int) -> Filters:
        """At most `budget` filters that stand for this prior."""
        joint = thin(self.joint, budget).ravel()
        kinds = np.flatnonzero(self.shapes > _MINOR_SHAPE * self.shapes.max())
        used = np.flatnonzero(joint)
        allowed = ALLOWED[kinds][:, used // self.joint[0].size]
        weights = thin(self.shapes[kinds, None] * joint[used] * allowed, budget)
        kind, slot = np.nonzero(weights)
        cell, level = np.divmod(used[slot], len(VOLUMES))
        return Filters(kinds[kind] * CELLS + cell, VOLUMES[level], weights[kind, slot])

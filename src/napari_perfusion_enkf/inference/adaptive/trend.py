"""How a voxel's timing follows its size: grey matter holds more blood, and passes it sooner.

No single voxel shows this at a scanner's noise, but the whole scan does.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..pools import Pools
from .bank import CELLS, GRID, TRANSITS, Bank, Responses, deviation_widths
from .joint_prior import JointPrior
from .spatial.pooling import SliceCurves

_LIKE_TYPICAL = 0.95  # correlation with the median curve: leaves out what is seconds late
_PRIOR = np.array([np.inf, 0.4, 1.0])  # std of the slopes of log volume, log transit and delay (s)
_USUAL_TRANSIT = 5.0  # s


@dataclass(frozen=True, eq=False)
class ContrastMoments:
    """Over the voxels of typical pools: their mean `curve` (rank,), its `change` (rank,) per unit
    of contrast beyond the change in size, and the `variance` of that change's noise."""

    curve: np.ndarray
    change: np.ndarray
    variance: float

    @classmethod
    def of(
        cls, slices: Sequence[SliceCurves], pools: Sequence[Pools], sample: Pools
    ) -> "ContrastMoments":
        typical = np.median(sample.coefficients, 1)
        typical /= np.linalg.norm(typical) + 1e-30
        curve, change = np.zeros((2, len(typical)))
        weight = variance = 1e-30
        for own, each in zip(slices, pools, strict=True):
            norms = np.linalg.norm(each.coefficients, axis=0)
            is_typical = (typical @ each.coefficients > _LIKE_TYPICAL * norms)[each.of_voxel]
            size = each.size * is_typical
            lever = size * each.contrast
            expected = np.bincount(each.of_voxel, lever * size, len(norms))
            change += own.coefficients @ lever - each.coefficients @ expected
            curve += each.coefficients @ np.bincount(each.of_voxel, lever**2, len(norms))
            weight += float(lever @ lever)
            variance += float(lever**2 @ own.variance)
        return cls(curve / weight, change / weight, variance / weight**2)


@dataclass(frozen=True)
class Trend:
    """Per unit of contrast, the change of log `transit` time, and of `delay` and `tmax_svd` in s.

    `typical_transit` is the scan's, in seconds.
    """

    transit: float = 0.0
    delay: float = 0.0
    tmax_svd: float = 0.0
    typical_transit: float = _USUAL_TRANSIT

    @classmethod
    def learn(
        cls, moments: ContrastMoments, prior: JointPrior, bank: Bank, responses: Responses
    ) -> "Trend":
        """Explain the change by the deviations of the member that is most like the mean curve."""
        transits = prior.joint.sum((1, 2))
        typical = float(TRANSITS[np.searchsorted(np.cumsum(transits), transits.sum() / 2)])
        if not moments.curve.any():
            return cls(typical_transit=typical)
        members = int(prior.shapes.argmax()) * CELLS + np.arange(CELLS)
        basis = bank.basis
        curves = responses.at(basis.times, members) @ (basis.rows * basis.weights).T
        best = int(np.argmax(curves[:, 0] @ moments.curve / bank.norms[members]))
        widths = deviation_widths(members[[best]])[0]
        volume = curves[best, 0] @ moments.curve / bank.norms[members[best]] ** 2
        design = volume * curves[best] / np.c_[[1, *widths[1:]]]
        precision = design @ design.T + moments.variance * np.diag(_PRIOR**-2)
        _, transit, delay = np.linalg.lstsq(precision, design @ moments.change)[0].tolist()
        svd_slope = responses.svd_peaks[1].ravel()[members[best] // GRID[2]] / widths[1]
        return cls(transit, delay, float(delay + svd_slope * transit), typical)

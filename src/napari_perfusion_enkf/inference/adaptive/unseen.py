"""From the posterior of a pool to that of a voxel: adds what the pool's curve cannot show.

That is how the voxel differs from its pool, and the errors of the residue's shape and of the AIF,
which all voxels share. Each is a normal change in log volume, log transit time or delay.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..compiled import project, single
from ..pools import Pools
from .mixture import Mixture
from .readouts import POSITIVE, Draws
from .shapes import CENTROID
from .training import Priors

_LEAST_VOLUME_ERROR = 0.01  # the quadrature's, and the basis's
_LEAST_TMAX_ERROR = 0.1  # s; SVD's Tmax is tabulated without delay, which moves it this much
_MOST_TRANSIT_ERROR = 0.4  # in the log: at a lesion's edge, no more than the lesion's own change
_TRANSIT_SCATTER = 0.0


@dataclass(frozen=True, eq=False)
class Unseen:
    """`pooled` says whether voxels have been pooled with others."""

    priors: Priors
    pooled: bool

    def _effects(self, name: str) -> tuple[float, float, float]:
        """The change of a quantity (or its log) with log volume, log transit time and delay."""
        svd = CENTROID * self.priors.trend.typical_transit
        others = {"cbf": (1, -1, 0), "cbv": (1, 0, 0), "mtt": (0, 1, 0), "tmax_svd": (0, svd, 1)}
        return others.get(name, (0, 0, 1))

    def _own(self, pools: Pools) -> tuple[np.ndarray, np.ndarray]:
        """Means (3, n) of each voxel's change from its pool, and the variance of their causes.

        The causes (3, n) are its size, and lateness of which transit time and delay take half each.
        """
        trend = self.priors.trend
        means = [np.log(pools.size), trend.transit * pools.contrast, trend.delay * pools.contrast]
        of_transit = pools.lateness_variance / 2 / (CENTROID * trend.typical_transit) ** 2
        of_transit = np.minimum(of_transit, _MOST_TRANSIT_ERROR**2)
        scatter = self.pooled * _TRANSIT_SCATTER**2
        variances = [pools.size_variance, of_transit + scatter, pools.lateness_variance / 2]
        return single(np.array(means)), single(np.array(variances))

    @property
    def _own_causes(self) -> np.ndarray:
        """(3, 3): each row is what one cause does to log volume, log transit time and delay."""
        trend = self.priors.trend
        return np.array([[1, trend.transit, trend.delay], [0, 1, 0], [0, 0, 1]])

    @property
    def _reshaping(self) -> np.ndarray:
        """(3,) per unit of log transit time: a curve fixes its own area and centre."""
        return np.array([0, 1, -CENTROID * self.priors.trend.typical_transit])

    @property
    def _shared_causes(self) -> np.ndarray:
        """(3, 3): one standard deviation of the error in shape, in scale, and in timing."""
        error = self.priors.aif_error
        scale = math.hypot(error.scale, _LEAST_VOLUME_ERROR)
        timing = math.hypot(error.timing, _LEAST_TMAX_ERROR)
        return np.array([self.priors.doubt * self._reshaping, [scale, 0, 0], [0, 0, timing]])

    def shared(self, name: str) -> float:
        """The standard deviation of a quantity, or of its log, that all voxels have in common."""
        return float(np.linalg.norm(self._shared_causes @ self._effects(name)))

    def marginal(self, name: str, mixture: np.ndarray, pools: Pools) -> Mixture:
        """The voxels' posterior, from the weights, means and variances (3, parts, p) of pools."""
        effects = np.array(self._effects(name))
        own, variances = self._own(pools)
        if name == "tmax_svd":
            change = self.priors.trend.tmax_svd * pools.contrast
        else:
            change = project(single(effects[None]), own)[0]
        change += self.priors.shift * float(self._reshaping @ effects)
        variance = project(single((self._own_causes @ effects)[None] ** 2), variances)[0]
        weights, means, spreads = mixture.take(pools.of_voxel, axis=2)
        pooled = Mixture.of_moments(weights, means, spreads, name in POSITIVE)
        return pooled.changed(change, variance, self.shared(name))

    def drawn(self, draws: Draws, voxel: Pools, rng: np.random.Generator) -> Draws:
        """Draws from a pool's posterior, turned into those of its single `voxel`."""
        means, variances = (each[:, 0] for each in self._own(voxel))
        causes = np.vstack([np.sqrt(variances)[:, None] * self._own_causes, self._shared_causes])
        changes = rng.normal(size=(len(draws.members), len(causes))) @ causes
        trend = self.priors.trend
        tmax_svd = changes @ self._effects("tmax_svd") + trend.tmax_svd * voxel.contrast
        volume, transit, delay = (changes + means + self.priors.shift * self._reshaping).T
        return replace(
            draws,
            volume=draws.volume * np.exp(volume),
            transit=draws.transit * np.exp(transit),
            delay=draws.delay + delay,
            tmax_svd=draws.tmax_svd + tmax_svd,
            lateness=float(np.clip(means[2] - self._reshaping[2] * means[1], -1.5, 1.5)),
        )

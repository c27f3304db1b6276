"""The evidence that the filters see: pools of curves, and how each voxel relates to its pool."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Pools:
    """Mean curves of like tissue. Without surroundings, every voxel is a pool of its own.

    Attributes
    ----------
    coefficients, variance
        (rank, p) the curves in the scan's basis, and (p,) the variance of their noise.
    of_voxel
        (n,) each voxel's pool.
    contrast
        (n,) the log of the voxel's size over its pool's.
    contrast_variance, lateness_variance
        (n,) what noise leaves unknown of that, and of how much later the voxel is, in s^2.
    mixing
        (n,) s^2: the variance of lateness within the pool, which is large at a lesion's edge.
    """

    coefficients: np.ndarray
    variance: np.ndarray
    of_voxel: np.ndarray
    contrast: np.ndarray
    contrast_variance: np.ndarray
    lateness_variance: np.ndarray
    mixing: np.ndarray

    @classmethod
    def of_single_curves(cls, coefficients: np.ndarray, variance: np.ndarray) -> "Pools":
        zeros = np.zeros(len(variance), np.float32)
        return cls(coefficients, variance, np.arange(len(zeros)), zeros, zeros, zeros, zeros)

    @property
    def size(self) -> np.ndarray:
        """(n,) each voxel's curve over its pool's."""
        return np.exp(self.contrast)

    def _per_voxel(self) -> list[np.ndarray]:
        return [self.contrast, self.contrast_variance, self.lateness_variance, self.mixing]

    def take(self, index: np.ndarray | list[int]) -> "Pools":
        """Some voxels, each with a copy of its pool."""
        pools = self.of_voxel[index]
        return Pools(
            self.coefficients.take(pools, axis=1),
            self.variance[pools],
            np.arange(len(pools)),
            *(values[index] for values in self._per_voxel()),
        )

    @classmethod
    def joined(cls, parts: list["Pools"]) -> "Pools":
        """Of parts in which each voxel has its own copy of its pool."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        pools = cls(*(np.concatenate(column, axis=-1) for column in columns))
        return replace(pools, of_voxel=np.arange(len(pools.size)))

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
    size
        (n,) the voxel's curve over its pool's.
    contrast
        (n,) the log of how much more the voxel enhances than the voxels in its pool do.
    size_variance, lateness_variance
        (n,) what noise leaves unknown of that relation: in log size, and in s^2.
    """

    coefficients: np.ndarray
    variance: np.ndarray
    of_voxel: np.ndarray
    size: np.ndarray
    contrast: np.ndarray
    size_variance: np.ndarray
    lateness_variance: np.ndarray

    @classmethod
    def of_single_curves(cls, coefficients: np.ndarray, variance: np.ndarray) -> "Pools":
        zeros = np.zeros(len(variance), np.float32)
        return cls(coefficients, variance, np.arange(len(zeros)), zeros + 1, zeros, zeros, zeros)

    def _per_voxel(self) -> list[np.ndarray]:
        return [self.size, self.contrast, self.size_variance, self.lateness_variance]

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

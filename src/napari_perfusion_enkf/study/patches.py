"""The shapes within a slice that the stroke rules go by: patches, specks and rims."""

import math

import numpy as np
from scipy import ndimage

_CELL = 2.0  # mm; shapes are judged on cells of about this size
_NARROWEST = 6.0  # mm; a patch that holds no square this wide is a speck
_FRINGE = 4.0  # mm; how far a patch's ragged edge may reach beyond such squares
_RIM = 3.0  # mm; this near to fluid or the skull, a thick slice's voxel is only partly tissue
_IMPOSSIBLE = 1e-4  # a smaller probability is 0, which keeps maps quick to save


class Cells:
    """The n voxels of `region` (y, x), with `pixel` sizes in mm, gathered in cells."""

    def __init__(self, region: np.ndarray, pixel: np.ndarray) -> None:
        step = np.maximum(np.rint(_CELL / pixel), 1).astype(int)
        rows, columns = np.nonzero(region)
        self._shape = tuple(-(-np.array(region.shape) // step))
        self._index = rows // step[0] * self._shape[1] + columns // step[1]
        self._size = step * pixel
        self._voxels = self._sums(None)
        self._square = np.maximum(np.rint(_NARROWEST / self._size), 1).astype(int)
        filled = ndimage.uniform_filter(self._voxels / step.prod(), self._square, mode="nearest")
        self._is_solid = filled > 0.5

    def _sums(self, values: np.ndarray | None) -> np.ndarray:
        sums = np.bincount(self._index, values, math.prod(self._shape))
        return sums.astype(float, copy=False).reshape(self._shape)

    def near_patch(self, probability: np.ndarray, fringe: float = _FRINGE) -> np.ndarray:
        """(n,) the chance of lying within `fringe` mm of a patch, from each voxel's own (n,).

        This is a grey-level opening, so a wide patch stays however doubtful it is.
        """
        mean = np.where(self._voxels, self._sums(probability) / np.maximum(self._voxels, 1), 1)
        throughout = ndimage.minimum_filter(mean, self._square) * self._is_solid
        throughout[throughout < _IMPOSSIBLE] = 0
        reach = self._square // 2 * 2 + _window(fringe, self._size)
        return ndimage.maximum_filter(throughout, reach).astype(np.float32).ravel()[self._index]

    def mean_nearby(self, values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """(n,) the mean of the `chosen` (n,) values that lie within a rim and a cell; else 0."""
        size = np.maximum(_window(_RIM + _CELL, self._size), 3)
        total, count = (
            ndimage.uniform_filter(self._sums(each), size, mode="constant")
            for each in (values * chosen, chosen)
        )
        mean = np.divide(total, count, out=np.zeros_like(total), where=count * size.prod() > 0.5)
        return mean.astype(np.float32).ravel()[self._index]


def within(probability: np.ndarray, near_patch: np.ndarray) -> np.ndarray:
    """Limits probabilities to patches; one that is more likely than not is kept whole."""
    kept = np.minimum(probability, 2 * near_patch)
    return np.where(kept > _IMPOSSIBLE, kept, 0)


def unbroken(near_patch: np.ndarray) -> np.ndarray:
    """The share of an improbable patch that is no speck, where errors are mostly local.

    Such a patch comes true in pieces. The root fits a count of the pieces in drawn maps.
    """
    return np.sqrt(np.minimum(2 * near_patch, 1))


def rim_of(region: np.ndarray, pixel: np.ndarray) -> np.ndarray:
    """(y, x) the voxels of `region` that lie near its edge, which the image's border is not."""
    return region & ~ndimage.minimum_filter(region, _window(_RIM, pixel), mode="nearest")


def _window(reach: float, size: np.ndarray) -> np.ndarray:
    """Odd widths, in steps of `size` (2,), that extend about `reach` to each side; both in mm."""
    return 2 * np.floor(reach / size + 0.5).astype(int) + 1

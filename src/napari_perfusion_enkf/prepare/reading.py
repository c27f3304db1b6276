"""Reads a lazy study in pieces small enough to keep memory flat and Cancel quick."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import dask.array as da
import numpy as np
from dask import threaded

from ..core.progress import Progress, Steps

COARSE_PIXEL, COARSE_SLICE = 2.0, 2.5  # mm, at most
_LEAST_COARSE_SIDE = 32
_PIXELS_PER_READ = 2**23


def as_planes(data: Any) -> da.Array:
    """(t, z, y, x) data as a float32 dask array with one image per chunk."""
    if not isinstance(data, da.Array):
        data = da.from_array(data, chunks=(1, 1, -1, -1), name=False)
    return data.rechunk((1, 1, -1, -1)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class FrameReader:
    """Reads `data` (t, z, y, x), each of whose images draws on up to `depth` stored ones."""

    data: da.Array
    threads: int | None
    depth: int = 1

    def read(self, index: tuple[Any, ...], progress: Progress) -> Steps[np.ndarray]:
        """The (n, y, x) images `data[index]`, yielding `progress` before each batch."""
        images = self.data[index]
        values = np.empty(images.shape, np.float32)
        batch = max(1, _PIXELS_PER_READ // (values[0].size * self.depth))
        for start in range(0, len(values), batch):
            yield progress
            # Local threads: an active dask.distributed client would send every image back here.
            values[start : start + batch] = images[start : start + batch].compute(
                scheduler=threaded.get, num_workers=self.threads
            )
        return values


@dataclass(frozen=True)
class CoarseGrid:
    """Every `stride`-th slice of a (z, y, x) grid, averaged over blocks of `block` pixels."""

    shape: tuple[int, ...]
    stride: int
    block: tuple[int, int]
    spacing: tuple[float, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], spacing: tuple[float, float, float]) -> "CoarseGrid":
        stride = max(1, min(int(COARSE_SLICE / spacing[0]), shape[0] // 8))
        rows, columns = (
            max(1, min(int(COARSE_PIXEL / step), size // _LEAST_COARSE_SIDE))
            for size, step in zip(shape[1:], spacing[1:], strict=True)
        )
        return cls(
            shape, stride, (rows, columns), tuple(np.multiply(spacing, (stride, rows, columns)))
        )

    def frame(self, reader: FrameReader, t: int, progress: Progress) -> Steps[np.ndarray]:
        """Frame `t` on this grid; NaN where a block holds a value that is not finite."""
        images = yield from reader.read((t, slice(None, None, self.stride)), progress)
        rows, columns = self.block
        height, width = self.shape[1] // rows * rows, self.shape[2] // columns * columns
        with np.errstate(invalid="ignore", over="ignore"):
            images = reduce(np.add, (images[:, y:height:rows] for y in range(rows)))
            images = reduce(np.add, (images[..., x:width:columns] for x in range(columns)))
        return np.where(np.isfinite(images), images / (rows * columns), np.nan)

    def to_full(self) -> np.ndarray:
        """(4, 4) from a coarse (z, y, x) index to the full grid's."""
        matrix = np.diag([self.stride, *self.block, 1.0])
        matrix[1:3, 3] = (np.array(self.block) - 1) / 2
        return matrix

    def full_slice(self, volume: np.ndarray, z: int) -> np.ndarray:
        """(y, x) values of a coarse `volume` at slice `z` of the full grid."""
        image = volume[min(round(z / self.stride), len(volume) - 1)]
        for axis, size in enumerate(self.shape[1:]):
            image = image.take(np.arange(size) // self.block[axis], axis, mode="clip")
        return image

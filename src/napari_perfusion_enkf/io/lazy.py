"""Frames on disk as a dask array that reads one image plane per task."""

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from ..core.errors import InputError
from .damage import reading, truncated

MAX_SIDE = 8192
MAX_PLANES = 500_000
MAX_VOXELS = 2**35

Shape = tuple[int, int, int, int]
PlaneReader = Callable[[int, int], np.ndarray]


def lazy_frames(read_plane: PlaneReader, shape: Shape) -> da.Array:
    """(t, z, y, x) float32 from `read_plane(t, z) -> (y, x)`, which must pickle.

    With a chunk per plane, a frame and a slice's time course both read only what they hold.
    """
    return da.from_array(
        _Planes(read_plane, shape),
        chunks=(1, 1, -1, -1),
        name=f"frames-{uuid.uuid4().hex}",
        fancy=False,
        meta=np.empty((0, 0, 0, 0), np.float32),
    )


@dataclass(frozen=True, eq=False)
class _Planes:
    """The part of the array interface that dask needs."""

    read_plane: PlaneReader
    shape: Shape
    dtype = np.dtype(np.float32)
    ndim = 4

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        # dask may fuse the caller's index into the chunk's own, so integers turn up too.
        t, z, y, x = key + (slice(None),) * (4 - len(key))
        frames, slices = np.arange(self.shape[0])[t], np.arange(self.shape[1])[z]
        planes = [self.read_plane(int(i), int(j)) for i in frames.flat for j in slices.flat]
        # A copy is made only where needed, above all of a memory map, which must not stay open.
        block = np.require(planes[0] if len(planes) == 1 else planes, self.dtype, ["C", "W", "O"])
        return block.reshape(frames.shape + slices.shape + self.shape[2:])[..., y, x]


def check_size(shape: tuple[int, ...], path: Path) -> None:
    """Refuse a (..., y, x) shape that no scanner writes, before anything is allocated."""
    if (
        min(shape) < 1
        or max(shape[-2:]) > MAX_SIDE
        or math.prod(shape[:-2]) > MAX_PLANES
        or math.prod(shape) > MAX_VOXELS
    ):
        raise InputError(
            f"{path} claims a size of {' x '.join(map(str, shape))} voxels. The limits are "
            f"{MAX_SIDE} per side, {MAX_PLANES:,} images and {MAX_VOXELS:,} voxels. "
            "The header may be damaged: export the file again."
        )


def mapped(path: Path, offset: int, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    """A memory map of one block. Its pages leave resident memory when the caller drops it."""
    with reading(path):
        if path.stat().st_size < offset + math.prod(shape) * dtype.itemsize:
            raise truncated(path)
        return np.asarray(np.memmap(path, dtype, "r", offset, shape))

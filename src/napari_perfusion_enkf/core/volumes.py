"""Room for (z, y, x) maps: in memory while they are small, else in temporary files."""

import math
import mmap
import tempfile
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from dask import is_dask_collection

from .errors import InputError
from .progress import Progress, Steps

IN_MEMORY_BYTES = 256 << 20


def blank_volumes(names: Sequence[str], shape: tuple[int, ...]) -> Steps[dict[str, np.ndarray]]:
    """A float32 volume full of NaN for each name."""
    size = 4 * len(names) * math.prod(shape)
    if size <= IN_MEMORY_BYTES:
        return {name: np.full(shape, np.nan, np.float32) for name in names}
    blank_slice = np.full(shape[1:], np.nan, np.float32).tobytes()
    volumes: dict[str, np.ndarray] = {}
    try:
        for name in names:
            # Writing every byte now makes a full disk an error here, not a crash in the mapping.
            with tempfile.TemporaryFile(prefix="perfusion-enkf-") as file:
                for z in range(shape[0]):
                    if z % 64 == 0:
                        yield Progress("Making room for the maps", len(volumes), len(names))
                    file.write(blank_slice)
                volumes[name] = np.memmap(file, np.float32, "r+", shape=shape)
    except OSError as error:
        volumes.clear()
        raise InputError(
            f"The maps need {size / 1e9:.1f} GB of temporary space in {tempfile.gettempdir()}: "
            f"{error.strerror}. Free some, or set TMPDIR to another folder."
        ) from error
    return volumes


def _release(volume: Any) -> None:
    """Let a file-backed volume leave this process's memory; its values stay in the file."""
    shared = isinstance(volume, np.memmap) and volume.mode != "c"
    if shared and isinstance(volume.base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        volume.base.madvise(mmap.MADV_DONTNEED)


def slice_of(volume: Any, z: int) -> np.ndarray:
    """A (y, x) copy from a volume that may be lazy or file-backed."""
    plane = volume[z]
    plane = plane.compute(scheduler="synchronous") if is_dask_collection(plane) else np.array(plane)
    _release(volume)
    return plane


def put_slice(volume: np.ndarray, z: int, plane: np.ndarray) -> None:
    volume[z] = plane
    _release(volume)


def slices_of(volume: Any) -> Iterator[np.ndarray]:
    return (slice_of(volume, z) for z in range(volume.shape[0]))

"""A mask file, brought onto the grid of its series."""

import itertools
import os
from pathlib import Path

import nibabel as nib
import numpy as np
import tifffile

from ..core.errors import InputError
from ..core.series import Series
from .damage import reading
from .nifti import NiftiImage, is_nifti

TOLERANCE_VOXELS = 0.25


def read_mask(path: str | os.PathLike[str], series: Series) -> np.ndarray:
    """(z, y, x) bool: voxels above zero in any frame of a NIfTI, TIFF or .npy file.

    A NIfTI mask may store its axes in any order and direction, but is never resampled.
    """
    path = Path(path).expanduser()
    if is_nifti(path):
        mask = _from_nifti(path, series)
    elif path.suffix.lower() in (".tif", ".tiff", ".npy"):
        mask = _from_array(path, series)
    else:
        raise InputError(f"{path}: a mask must be NIfTI (.nii, .nii.gz), TIFF or NumPy (.npy).")
    if not mask.any():
        raise InputError(f"The mask {path} is empty. Draw it again, or leave it out.")
    return np.ascontiguousarray(mask)


def _from_nifti(path: Path, series: Series) -> np.ndarray:
    image = NiftiImage(path)
    grid = tuple(series.data.shape[:0:-1])  # (x, y, z), the order that affines use
    stored = image.shape[:0:-1]
    if sorted(stored) != sorted(grid):
        raise _wrong_grid(path, f"it has {_size(stored)} voxels and the series {_size(grid)}")
    placed = image.oriented or series.oriented  # if neither is, the order of voxels is all there is
    to_series = np.linalg.solve(series.affine, image.affine) if placed else np.eye(4)
    orientation = nib.io_orientation(to_series)
    residual = to_series @ nib.orientations.inv_ornt_aff(orientation, stored)
    corners = np.array(list(itertools.product(*((0, size - 1) for size in grid))))
    shift = np.abs(nib.affines.apply_affine(residual, corners) - corners).max()
    turned = tuple(stored[axis] for axis in np.argsort(orientation[:, 0]))
    if turned != grid or shift > TOLERANCE_VOXELS:
        cause = "its position, voxel size or orientation differs"
        raise _wrong_grid(path, cause if image.oriented else "its header has no orientation")
    image.check_complete()
    mask = np.zeros(image.shape[1:], bool)
    for t, z in np.ndindex(image.shape[:2]):
        mask[z] |= image.plane(t, z) > 0
    return nib.apply_orientation(mask.T, orientation).T


def _from_array(path: Path, series: Series) -> np.ndarray:
    """An array has no geometry, so its shape alone must tell the order of its axes."""
    with reading(path):
        if path.suffix.lower() == ".npy":
            values = np.load(path, mmap_mode="r")
            order = _axis_order(values.shape, series, path)
        else:
            with tifffile.TiffFile(path) as tiff:
                order = _axis_order(tiff.series[0].shape, series, path)
                values = tiff.asarray(out="memmap")
        mask = np.zeros(series.data.shape[1:], bool)
        for frame in values.squeeze().transpose(order).reshape(-1, *mask.shape):
            mask |= frame > 0
    return mask


def _axis_order(shape: tuple[int, ...], series: Series, path: Path) -> tuple[int, ...]:
    """The transposition that makes the squeezed array (z, y, x) or (t, z, y, x)."""
    stored = [size for size in shape if size != 1]
    for target in (series.data.shape[1:], series.data.shape):
        wanted = [size for size in target if size != 1]
        if stored == wanted:
            return tuple(range(len(stored)))
        if sorted(stored) == sorted(wanted):
            if len(set(wanted)) < len(wanted):
                raise InputError(
                    f"The mask {path} has the shape {shape}, which does not tell its axes apart. "
                    f"Save it as NIfTI, or in the order (z, y, x): {series.data.shape[1:]}."
                )
            return tuple(stored.index(size) for size in wanted)
    raise _wrong_grid(
        path, f"it has {_size(shape)} voxels and the series {_size(series.data.shape[1:])}"
    )


def _wrong_grid(path: Path, cause: str) -> InputError:
    return InputError(
        f"The mask {path} is not on the grid of the series: {cause}. "
        "Draw it on this series, or resample it to the series and save it with that geometry."
    )


def _size(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))

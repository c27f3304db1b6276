"""Rigid poses of the head, and frames resampled to undo them.

A pose is a (4, 4) matrix that takes a point of the first frame to its place in a later one.
Points are millimetres along the image's (z, y, x) axes, counted from the image's centre.
"""

import itertools
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef
from scipy.spatial.transform import Rotation


def to_millimetres(affine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(4, 4) from a (z, y, x) index to a point; z is normal to the slices, also under tilt."""
    triangle = np.linalg.qr(affine[:3, :3], mode="r")
    matrix = np.eye(4)
    matrix[:3, :3] = (triangle * np.sign(np.diag(triangle))[:, None])[::-1, ::-1]
    matrix[:3, 3] = -matrix[:3, :3] @ (np.array(shape) - 1) / 2
    return matrix


def pose_of(parameters: np.ndarray) -> np.ndarray:
    """The pose of three shifts in mm and a rotation vector in degrees."""
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_rotvec(parameters[3:], degrees=True).as_matrix()
    pose[:3, 3] = parameters[:3]
    return pose


def parameters_of(pose: np.ndarray) -> np.ndarray:
    """The inverse of `pose_of`."""
    return np.r_[pose[:3, 3], Rotation.from_matrix(pose[:3, :3]).as_rotvec(degrees=True)]


def realigned(data: da.Array, moves: np.ndarray, moving_axes: np.ndarray) -> tuple[da.Array, int]:
    """`data` (one image per chunk) resampled, and the most images that one of its own draws on.

    `moves` (t, 4, 4) take a (z, y, x) index of the first frame to its index in each frame.

    Linear interpolation blurs halfway between voxels and not at all on them. A blur that comes
    and goes with the motion would bend the curves, and bias flow by tens of percent. So along
    `moving_axes` (3,) bool, every frame gets the mean of two samples half a voxel apart, whose
    blur and noise are nearly the same wherever they fall.
    """
    _, slices, rows, columns = data.shape
    corners = np.array(list(itertools.product((0, rows - 1), (0, columns - 1))))
    offset = 0.25 * moving_axes
    name, depth = f"realigned-{uuid4().hex}", 1
    tasks: dict[Any, Task] = {}
    for t, move in enumerate(moves):
        heights = (move[0, 0] * np.arange(slices) + move[0, 3])[:, None] + corners @ move[0, 1:3]
        heights = heights.round(6)
        spans = np.c_[np.floor(heights.min(1) - offset[0]), np.ceil(heights.max(1) + offset[0])]
        for z, (first, last) in enumerate(spans.clip(0, slices - 1).astype(int).tolist()):
            key = (name, t, z, 0, 0)
            sources = List(*(TaskRef((data.name, t, k, 0, 0)) for k in range(first, last + 1)))
            tasks[key] = Task(key, _resampled_image, sources, move, offset, z, first, slices)
            depth = max(depth, last - first + 1)
    graph = HighLevelGraph.from_collections(name, tasks, [data])  # type: ignore[list-item]
    return da.Array(graph, name, data.chunks, dtype=np.float32), depth


def _resampled_image(
    sources: list[np.ndarray], move: np.ndarray, offset: np.ndarray, z: int, first: int, slices: int
) -> np.ndarray:
    """(1, 1, y, x) slice `z`, from the images that start at slice `first`."""
    import SimpleITK as sitk

    rows, columns = sources[0].shape[2:]
    start = move[:3, 0] * z + move[:3, 3]
    # The two samples are the two planes of one output. SimpleITK's axes are (x, y, z).
    matrix = np.c_[2 * offset, move[:3, 1:3]][::-1, ::-1]
    resampler = sitk.ResampleImageFilter()
    resampler.SetNumberOfWorkUnits(1)
    resampler.SetSize((columns, rows, 2))
    resampler.SetTransform(
        sitk.AffineTransform(matrix.ravel(), (start - offset - (first, 0, 0))[::-1])
    )
    resampler.SetUseNearestNeighborExtrapolator(True)
    samples = resampler.Execute(sitk.GetImageFromArray(np.concatenate(sources, axis=1)[0]))
    with np.errstate(invalid="ignore"):
        image = sitk.GetArrayViewFromImage(samples).mean(0)
    if first == 0 or first + len(sources) == slices:
        # A voxel a whole slice beyond the outermost one no longer overlaps anything measured.
        height = np.add.outer(move[0, 1] * np.arange(rows), move[0, 2] * np.arange(columns))
        image[(height <= -1 - start[0]) | (height >= slices - start[0])] = np.nan
    return image[None, None]

"""Rigid registration of every frame to the first.

Gauss-Newton steps match the head's strongest edges. Two things keep the bolus from passing for
motion: each step also fits a free curve from the first frame's intensities to the frame's,
which absorbs what tissue takes up, and edges that still disagree (vessels) lose their weight.
SimpleITK's registration offers neither, so it only does the resampling.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.progress import Progress, Steps
from .brain import Brain, filled, grown
from .reading import FrameReader
from .rigid import parameters_of, pose_of, realigned, to_millimetres

_BLURS = (5.0, 1.5)  # mm: the first catches a jerk, the second is exact
_REACH = 8.0  # mm beyond the brain: takes in the skull, but not the head holder
_MOST_POINTS = 10_000
_LEAST_POINTS = 100
_LEAST_SLICES = 4  # fewer cannot show motion across the slices
_INTENSITY_KNOTS = 8
_MOST_STEPS = 20
_CONVERGED = 0.01  # mm and degrees
_IN_PLANE, _ALL = [1, 2, 3], list(range(6))
# A study is left alone if no part of the brain moved further than the larger of these.
STILL_MILLIMETRES, STILL_VOXELS = 0.3, 0.15


@dataclass(frozen=True, eq=False)
class Motion:
    """What registration found.

    Attributes
    ----------
    parameters
        (t, 6) shifts along (z, y, x) in mm, then a rotation vector about them in degrees.
    reader
        Reads the corrected frames.
    moved
        Whether the frames were resampled.
    farthest
        The longest way in mm that a part of the brain lay from its first place.
    """

    parameters: np.ndarray
    reader: FrameReader
    moved: bool
    farthest: float


def correct_motion(
    reader: FrameReader, first: np.ndarray, brain: Brain, affine: np.ndarray
) -> Steps[Motion | None]:
    """Register to the coarse `first` frame. None if it shows too few edges to go by."""
    grid, frames = brain.grid, len(reader.data)
    to_points = to_millimetres(affine, grid.shape)
    coarse_to_points = to_points @ grid.to_full()
    region = grown(brain.cavity, _REACH, grid)
    levels = []
    for blur in _BLURS:
        yield Progress("Correcting motion", 0, frames)
        levels.append(_Edges(filled(first, brain.modality), region, coarse_to_points, blur))
    if min(len(level.values) for level in levels) < _LEAST_POINTS:
        return None

    poses = [np.eye(4)]
    for t in range(1, frames):
        progress = Progress("Correcting motion", t, frames)
        volume = yield from grid.frame(reader, t, progress)
        pose = poses[-1]
        for level in levels:
            yield progress
            pose = level.register(filled(volume, brain.modality), pose)
        poses.append(pose)

    inside = np.argwhere(brain.cavity)
    inside = inside[:: 1 + len(inside) // 2000]
    points = coarse_to_points @ np.c_[inside, np.ones(len(inside))].T
    shifts = (np.array(poses) @ points - points)[:, :3]
    tolerance = np.maximum(STILL_MILLIMETRES, STILL_VOXELS * np.diag(to_points)[:3])
    moving_axes = np.abs(shifts).max((0, 2)) > tolerance
    moved = bool(moving_axes.any())
    if moved:
        moves = np.linalg.inv(to_points) @ poses @ to_points
        data, depth = realigned(reader.data, moves, moving_axes)
        reader = FrameReader(data, reader.threads, depth)
    parameters = np.array([parameters_of(pose) for pose in poses])
    return Motion(parameters, reader, moved, float(np.linalg.norm(shifts, axis=1).max()))


class _Edges:
    """The first frame's steepest points at one blur, and how each would change with the pose."""

    def __init__(
        self, volume: np.ndarray, region: np.ndarray, to_points: np.ndarray, blur: float
    ) -> None:
        self.to_index = np.linalg.inv(to_points)
        self.widths = blur / np.diag(to_points)[:3] * (0, 1, 1)
        self.free = _ALL if len(volume) >= _LEAST_SLICES else _IN_PLANE
        volume = ndimage.gaussian_filter(volume, self.widths)

        slopes = np.zeros((np.count_nonzero(region), 3))
        for axis in range(0 if self.free is _ALL else 1, 3):
            if volume.shape[axis] > 1:
                slopes[:, axis] = np.gradient(volume, axis=axis)[region]
        slopes = slopes @ self.to_index[:3, :3]
        steepness = np.linalg.norm(slopes, axis=1)
        chosen = np.flatnonzero(steepness > (np.percentile(steepness, 60) if slopes.size else 0))
        chosen = chosen[:: 1 + len(chosen) // _MOST_POINTS]

        self.values = volume[region][chosen]
        self.points = to_points @ np.c_[np.argwhere(region)[chosen], np.ones(len(chosen))].T
        turns = np.radians(np.cross(self.points[:3].T, slopes[chosen]))
        knots = (
            np.linspace(
                self.values.min(initial=np.inf), self.values.max(initial=-np.inf), _INTENSITY_KNOTS
            )
            if len(chosen)
            else np.arange(_INTENSITY_KNOTS)
        )
        hats = [np.interp(self.values, knots, hat) for hat in np.eye(_INTENSITY_KNOTS)]
        self.design = np.column_stack([np.c_[slopes[chosen], turns][:, self.free], *hats])

    def register(self, volume: np.ndarray, pose: np.ndarray) -> np.ndarray:
        """The pose of `volume`, sought from `pose` on."""
        volume = ndimage.gaussian_filter(volume, self.widths)
        weights = np.ones(len(self.values))
        for _ in range(_MOST_STEPS):
            index = (self.to_index @ pose @ self.points)[:3]
            values = ndimage.map_coordinates(volume, index, order=1, mode="nearest")
            if values.std() < 0.1 * self.values.std():  # a blank frame says nothing
                break
            values = values * (self.values.std() / values.std())
            in_slab = (1 + np.minimum(index[0], len(volume) - 1 - index[0]) * 4).clip(0, 1)
            for _ in range(2):
                weighted = self.design.T * (weights * in_slab)
                fit = np.linalg.lstsq(weighted @ self.design, weighted @ values, rcond=1e-12)[0]
                residual = values - self.design @ fit
                scale = 3.5 * np.median(np.abs(residual)) + 1e-6 * self.values.std()
                weights = 1 / (1 + (residual / scale) ** 2)
            step = np.zeros(6)
            step[self.free] = fit[: len(self.free)]
            pose = pose @ np.linalg.inv(pose_of(step))
            if np.abs(step).max() < _CONVERGED:
                break
        return pose

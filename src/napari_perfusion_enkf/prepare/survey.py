"""One pass over the slices, which finds the mask, the vessels and candidates for the AIF."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..core.progress import Progress, Steps
from ..core.series import Series
from .brain import BONE, Brain, beside_bone
from .concentration import Conversion
from .passage import passages
from .reading import FrameReader
from .tissue import Tissue

VESSEL_FACTOR = 3.0  # a large vessel enhances more than this many times typical tissue
_VESSEL_DELAYS = np.array([-3.0, 0.0, 3.0, 6.0])  # s from tissue: arteries to veins
_VESSEL_LIKENESS = 0.8  # correlation with tissue's curve at the best of those delays
_CANDIDATES_PER_SLICE, _CANDIDATES = 400, 4000
_BONE_REACH = 2.0  # mm
_NOISE_FLOOR = 4.0  # standard deviations; a magnitude image cannot follow a signal below this


@dataclass(frozen=True, eq=False)
class VoxelCurves:
    """Single voxels: `index` (n, 3) zyx, concentration `curves` (n, t) at `times` (n, t).

    `clipped` (n,) marks MR signal that fell into the noise; `score` (n,) ranks the voxels.
    """

    index: np.ndarray
    curves: np.ndarray
    times: np.ndarray
    clipped: np.ndarray
    is_vessel: np.ndarray
    score: np.ndarray

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, which: np.ndarray) -> "VoxelCurves":
        return VoxelCurves(*(array[which] for array in vars(self).values()))

    def by_times(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each distinct (t,) list of times, with the (n,) bool of the voxels measured at it."""
        distinct, which = np.unique(self.times, axis=0, return_inverse=True)
        return ((times, which.ravel() == number) for number, times in enumerate(distinct))

    @classmethod
    def joined(cls, parts: list["VoxelCurves"], most: int | None = None) -> "VoxelCurves":
        """The voxels of all parts, or the `most` with the highest score."""
        arrays = zip(*(vars(part).values() for part in parts), strict=True)
        voxels = cls(*map(np.concatenate, arrays))
        return voxels[np.argsort(-voxels.score, kind="stable")[:most]]


@dataclass(eq=False)
class Survey:
    """What the slices hold.

    Attributes
    ----------
    mask, vessels
        (z, y, x) bool: usable voxels to analyse, and large vessels.
    unusable
        Number of voxels left out of `mask` for want of a whole curve.
    early, late, picked
        Voxels that enhance most before tissue does, and after it, and those the user picked.
    """

    mask: np.ndarray
    vessels: np.ndarray
    unusable: int = 0
    early: list[VoxelCurves] = field(default_factory=list)
    late: list[VoxelCurves] = field(default_factory=list)
    picked: list[VoxelCurves] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Surveyor:
    """Goes through a study. `mask` and `picked` are the user's (z, y, x) bool arrays, or None."""

    series: Series
    reader: FrameReader
    brain: Brain
    tissue: Tissue
    conversion: Conversion
    moved: bool
    mask: np.ndarray | None
    picked: np.ndarray | None

    def run(self) -> Steps[Survey]:
        shape = self.reader.data.shape[1:]
        survey = Survey(np.zeros(shape, bool), np.zeros(shape, bool))
        for z in range(shape[0]):
            progress = Progress("Finding the brain and its vessels", z, shape[0])
            values = yield from self.reader.read((slice(None), z), progress)
            yield progress
            self._add_slice(survey, z, values)
        return survey

    def _add_slice(self, survey: Survey, z: int, values: np.ndarray) -> None:
        exact = self.series.baseline
        baseline = self.conversion.baseline(values, None if exact is None else np.asarray(exact[z]))
        wanted, searched = self._areas(z, baseline, values)
        picked = np.zeros_like(wanted) if self.picked is None else self.picked[z]

        inside = wanted | searched | picked
        values = np.compress(inside.ravel(), values.reshape(len(values), -1), axis=1)
        curves = self.conversion.apply(values, baseline[inside])
        usable = np.isfinite(curves[0])
        survey.mask[z][inside] = wanted[inside] & usable
        survey.unusable += int(np.count_nonzero(wanted[inside] & ~usable))

        times = self.series.slice_times(z)
        early, late, is_vessel = self._enhancement(curves, times, baseline[inside])
        survey.vessels[z][inside] = searched[inside] & is_vessel
        near_bone = self._near_bone(baseline)
        if self.moved and self.mask is None:
            # Resampled bone swings a neighbour's curve by far more than tissue enhances.
            limit = VESSEL_FACTOR * self.tissue.bolus.height + 6 * self.tissue.noise
            streaked = near_bone[inside] & (np.ptp(curves, axis=0) > limit)
            survey.mask[z][inside] &= ~streaked

        index = np.argwhere(inside)

        def voxels(among: np.ndarray, score: np.ndarray, most: int | None) -> VoxelCurves:
            best = np.flatnonzero(among[inside] & usable)
            best = best[np.argsort(-score[best], kind="stable")[:most]]
            floor = _NOISE_FLOOR * self.tissue.noise if self.brain.modality == "MR" else -np.inf
            return VoxelCurves(
                np.c_[np.full(len(best), z), index[best]],
                curves[:, best].T,
                np.tile(times, (len(best), 1)),
                values[:, best].min(0) < floor,
                is_vessel[best],
                score[best],
            )

        for pool, found in (
            (survey.early, voxels(searched & ~near_bone, early, _CANDIDATES_PER_SLICE)),
            (survey.late, voxels(searched, late, _CANDIDATES_PER_SLICE)),
        ):
            pool[:] = [VoxelCurves.joined([*pool, found], _CANDIDATES)]
        survey.picked.append(voxels(picked, early, None))

    def _areas(
        self, z: int, baseline: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(y, x) bool: the voxels to analyse, and those in which to look for vessels."""
        if self.mask is not None:
            wanted = self.mask[z]
        elif self.brain.modality == "concentration":
            wanted = self.brain.region(z) & (np.abs(values) > 0).any(0)
        else:
            exact = not self.conversion.arrival
            noise = 0 if exact else self.tissue.noise / np.sqrt(self.conversion.baseline_frames)
            wanted = self.brain.tissue(z, baseline, noise)
        region = self.brain.region(z) if self.brain.cavity.any() else np.ones_like(wanted)
        if self.brain.modality == "CT":
            region = region & (np.abs(baseline) < BONE)
        elif self.brain.modality == "MR":
            region = region & (baseline > self.brain.least_signal / 2)
        return wanted, region | wanted

    def _enhancement(
        self, curves: np.ndarray, times: np.ndarray, baseline: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each curve's early and late part, as multiples of tissue's, and if it is a vessel."""
        shapes = passages(self.tissue.curve, times, _VESSEL_DELAYS)
        shapes -= shapes.mean(1, keepdims=True)
        sizes = np.linalg.norm(shapes, axis=1).clip(1e-12)
        shares = np.float32(shapes / sizes[:, None] ** 2) @ curves
        noise = np.full(len(baseline), self.tissue.noise)
        if self.brain.modality == "MR":
            noise = noise / self.conversion.echo_time / np.fmax(baseline, 1e-12)
        is_vessel = shares.max(0) > VESSEL_FACTOR + 3 * noise / sizes.min()
        explained = (shares[:, is_vessel] * sizes[:, None]).max(0)
        variation = len(times) * (curves[:, is_vessel].var(0) - noise[is_vessel] ** 2)
        is_vessel[is_vessel] = explained**2 > _VESSEL_LIKENESS**2 * variation
        return shares[0] - shares[3] / 2, shares[2] - shares[0] / 2, is_vessel

    def _near_bone(self, baseline: np.ndarray) -> np.ndarray:
        """(y, x) bool: where bone can bleed in. Slanted bone reaches far through thick slices."""
        if self.brain.modality != "CT":
            return np.zeros(baseline.shape, bool)
        thickness, pixel, _ = self.series.spacing
        return beside_bone(baseline, max(_BONE_REACH, 2 * thickness * self.moved) / pixel)

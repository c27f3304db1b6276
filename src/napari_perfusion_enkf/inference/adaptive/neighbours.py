"""Sorts the voxels of an image into groups by their neighbours' curves.

A voxel's own curve plays no part in choosing its group, so using the group's prior does not count
a measurement twice. For the same reason, neighbours that share its noise are left out.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.cluster.vq import kmeans2, vq
from scipy.ndimage import uniform_filter

from ...core.curve import Curve
from ..compiled import project, single
from .bank import Responses
from .physiology import CELL_PRIOR
from .shapes import EXPONENTIAL, SHAPES

FEATURES = 3  # roughly a curve's size, lateness and width
_HALF_WIDTHS = (1, 2, 3, 5, 8, 12)  # voxels, of the nested squares that bound the rings
_SHARED_NOISE = 0.06  # correlation with a ring beyond which it is left out
_VOXELS_PER_GROUP = 350
_GROUP_CLARITY = 125  # length over noise that a group's mean curve should reach
_MAX_GROUPS = 48


@dataclass(frozen=True, eq=False)
class Features:
    """The functions of time along which tissue curves differ most, as Curves."""

    functions: tuple[Curve, ...]
    free_offset: bool

    @classmethod
    def of(cls, responses: Responses, first: float, last: float, free_offset: bool) -> "Features":
        times = np.linspace(first, last + 1e-3, 200)
        members = SHAPES.index(EXPONENTIAL) * CELL_PRIOR.size + np.arange(CELL_PRIOR.size)
        curves = responses.at(times, members)[:, 0] * np.sqrt(CELL_PRIOR.reshape(-1, 1))
        if free_offset:
            curves -= curves.mean(1, keepdims=True)
        rows = np.linalg.eigh(curves.T @ curves)[1][:, ::-1].T[:FEATURES]
        rows[0] *= np.sign(rows[0] @ curves.sum(0)) or 1
        return cls(tuple(Curve(times, row) for row in rows), free_offset)

    def measure(self, curves: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(FEATURES + 1, n): the features of curves (t, n), and a pure sample of their noise."""
        columns = [np.interp(times, f.times, f.values) for f in self.functions]
        design = np.array(columns + [np.ones(len(times))] * self.free_offset).T
        jitter = (-1.0) ** np.arange(len(times)) * np.hanning(len(times) + 2)[1:-1]
        rows = np.linalg.pinv(design, 1e-4)[:FEATURES]
        jitter *= np.linalg.norm(rows[0]) / np.linalg.norm(jitter)  # as noisy as the first feature
        return project(single(np.vstack([rows, jitter])), curves)


def _tissue_size(features: np.ndarray) -> float:
    """The upper quartile of the first feature, among voxels that enhance if there are enough."""
    size, noise = np.abs(features[0]), np.median(np.abs(features[-1])) / 0.6745
    enhancing = size[size > 3 * noise]
    return float(np.percentile(enhancing if len(enhancing) > 0.05 * len(size) else size, 75))


@dataclass(frozen=True, eq=False)
class Surroundings:
    """`own` (features, n) of each voxel, the means (rings, features, n) around it, and which
    voxels are `ordinary` (n,) rather than vessels."""

    own: np.ndarray
    rings: np.ndarray
    ordinary: np.ndarray

    @classmethod
    def of(cls, own: np.ndarray, mask: np.ndarray) -> "Surroundings":
        size = np.linalg.norm(own[:FEATURES], axis=0)
        ordinary = size <= 3 * _tissue_size(own)  # a vessel would swamp its neighbours
        rows, columns = np.nonzero(mask)
        rows, columns = rows - rows.min() + 1, columns - columns.min() + 1
        image = np.zeros((len(own) + 1, rows.max() + 2, columns.max() + 2), np.float32)
        image[:, rows, columns] = np.vstack([own, np.ones_like(size)]) * ordinary
        places, flat = rows * image.shape[2] + columns, image.reshape(len(image), -1)
        cross = sum(
            flat.take(places + step, 1) for step in (0, 1, -1, image.shape[2], -image.shape[2])
        )
        nested = [flat.take(places, 1), cross]
        for width in 2 * np.array(_HALF_WIDTHS) + 1:
            means = uniform_filter(image, (1, width, width), mode="constant")
            nested.append(means.reshape(len(image), -1).take(places, 1) * float(width**2))
        sums = np.diff(nested, axis=0)
        rings = sums[:, :-1] / np.maximum(sums[:, -1:], 0.5)
        empty = sums[:, -1] < 0.5
        rings *= ~empty[:, None]
        inward = [(ring, ring + 1) for ring in reversed(range(len(rings) - 1))]
        for ring, other in inward + [(outer, inner) for inner, outer in reversed(inward)]:
            np.copyto(rings[ring], rings[other], where=empty[ring])  # an empty ring borrows
            empty[ring] &= empty[other]
        return cls(own, rings, ordinary)

    def take(self, index: np.ndarray) -> "Surroundings":
        return Surroundings(self.own[:, index], self.rings[..., index], self.ordinary[index])

    @classmethod
    def joined(cls, parts: list["Surroundings"]) -> "Surroundings":
        columns = zip(*((part.own, part.rings, part.ordinary) for part in parts), strict=True)
        return cls(*(np.concatenate(column, axis=-1) for column in columns))


@dataclass(frozen=True, eq=False)
class Grouping:
    """Predicts a voxel's features from its rings, and finds the nearest of the groups' `centres`.

    `weights` (FEATURES, rings) and `offsets` (FEATURES,) are the regression; features below `floor`
    are told apart by difference, larger ones by ratio.
    """

    weights: np.ndarray
    offsets: np.ndarray
    floor: float
    centres: np.ndarray

    @classmethod
    def learn(cls, sample: Surroundings, rng: np.random.Generator) -> "Grouping | None":
        """None where neighbours tell nothing: too few of them, or unrelated to the voxel."""
        sample = sample.take(np.flatnonzero(sample.ordinary))
        count = sample.own.shape[1]
        if count < 2 * _VOXELS_PER_GROUP:
            return None
        own, rings = sample.own.astype(float), sample.rings.astype(float)
        clear = np.sum(own[0] ** 2) / (np.mean(own[-1] ** 2) + 1e-30) / _GROUP_CLARITY**2
        groups = int(min(count / _VOXELS_PER_GROUP, max(clear, 12), _MAX_GROUPS))
        noise, around = own[-1] - own[-1].mean(), rings[:, -1] - rings[:, -1].mean(1, keepdims=True)
        shared = np.abs(around @ noise) / (
            np.linalg.norm(around, axis=1) * np.linalg.norm(noise) + 1e-30
        )
        nearest = 1 + max(np.flatnonzero(shared > max(_SHARED_NOISE, 3.5 / count**0.5)), default=-1)
        weights, offsets = np.zeros((FEATURES, len(rings))), np.zeros(FEATURES)
        for k in range(FEATURES):
            design = np.vstack([rings[nearest:, k], np.ones(count)])
            fit = np.linalg.lstsq(design @ design.T, design @ own[k])[0]
            weights[k, nearest:], offsets[k] = fit[:-1], fit[-1]
        floor = 0.2 * _tissue_size(own) + 1e-30
        grouping = cls(weights, offsets, floor, np.empty(0))
        explained = grouping._predict(sample).var(1) / (own[:FEATURES].var(1) + 1e-30)
        if explained.max() < 0.01 + 25 / count:
            return None
        points = grouping._coordinates(sample.take(rng.permutation(count)[:15_000]))
        start = _spread_out(points, groups, rng)
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of empty groups
            centres, labels = kmeans2(points, start, 12, minit="matrix")
        return cls(weights, offsets, floor, centres[np.bincount(labels, minlength=groups) >= 10])

    def _predict(self, voxels: Surroundings) -> np.ndarray:
        return (
            np.einsum("kr,rkn->kn", single(self.weights), voxels.rings[:, :FEATURES])
            + self.offsets[:, None]
        )

    def _coordinates(self, voxels: Surroundings) -> np.ndarray:
        size, *timing = self._predict(voxels)
        # Flow changes faster with relative timing than with size.
        return np.c_[
            np.arcsinh(size / self.floor), 1.5 * np.transpose(timing / np.hypot(size, self.floor))
        ]

    def assign(self, voxels: Surroundings) -> np.ndarray:
        """(n,) index of each voxel's group; -1 for one without neighbours."""
        nearest = vq(self._coordinates(voxels), self.centres, check_finite=False)[0]
        return np.where(voxels.rings[-1].any(0), nearest, -1)


def _spread_out(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """k-means++ starts, which give small lesions a group too. SciPy's take quadratic time."""
    chosen, distance = [0], np.full(len(points), np.inf)
    for _ in range(count - 1):
        distance = np.minimum(distance, np.sum((points - points[chosen[-1]]) ** 2, axis=1) + 1e-30)
        chosen.append(int(np.searchsorted(np.cumsum(distance), rng.random() * distance.sum())))
    return points[chosen]

"""Turns a slice's curves into pools, by their anatomy and their surroundings.

A voxel's curve is its anatomical gain times a curve of average tissue, which changes from place to
place: by little in most, abruptly in some. The posterior of that curve is the widest mean plus the
share of each finer detail that stands out from the noise. What comes out is not a smoothed image:
each pool carries the noise that is left in it, and each voxel the doubt about the detail that was
dropped.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...compiled import project, single
from ...pools import Pools
from ...scan import UsablePart
from ..basis import Basis
from . import anatomy
from .anatomy import AnatomyExample, AnatomyGain
from .patches import Patches
from .scales import CURVE, LOG_GAIN, NOISE, VARIANCE, BinnedScan, PatchCurves, local_means
from .shrinkage import LATENESS, SIZE, Band, Details, dot, unit

_PATCH = 1.5  # mm, at most
_CLEAR = 10.0  # signal-to-noise ratio from which a patch need hold no more pixels
_VESSEL = 3.0  # times the upper quartile of tissue's norm: such a curve would swamp its pool
_VESSEL_MARGIN = 3.0  # standard deviations that noise may add to that
_NOISY = 3.0  # times the typical variance, beyond which a patch is weighed down
_LEAST_WEIGHT = 1e-4  # keeps a mean defined where nothing else is near
_LEAST_SIZE = 0.05


@dataclass(frozen=True, eq=False)
class SliceCurves:
    """The curves of the voxels in `mask` (y, x).

    `coefficients` (rank, n) are in the scan's basis, `noise` (NOISE_ROWS, n) are samples of their
    noise and `variance` (n,) its variance. `brightness` (n,) is the mean image, if there is one.
    """

    mask: np.ndarray
    coefficients: np.ndarray
    noise: np.ndarray
    variance: np.ndarray
    brightness: np.ndarray | None

    @classmethod
    def of(cls, part: UsablePart, basis: Basis, variance: np.ndarray) -> "SliceCurves":
        brightness = part.baseline
        if brightness is not None and basis.free_offset:
            # The baseline shares its noise with the curve; the mean of all frames does not.
            shares = basis.weights**2 / np.sum(basis.weights**2)
            brightness = brightness + project(single(shares[None]), part.curves)[0]
        coefficients = basis.coefficients(part.curves, part.times)
        return cls(part.mask, coefficients, basis.noise(part.curves), variance, brightness)


@dataclass(frozen=True, eq=False)
class Patching:
    """How a scan's slices become patches.

    Attributes
    ----------
    pixel, side
        Millimetres (y, x), and pixels along a patch's side.
    noise_share
        A full patch's variance over its pixels'.
    tissue_norm, typical_variance
        The upper quartile of the curves' norms, and the median of their variance.
    """

    pixel: tuple[float, float]
    side: int
    noise_share: float
    tissue_norm: float
    typical_variance: float
    gain: AnatomyGain | None = None

    @classmethod
    def learn(cls, slices: Sequence[SliceCurves], pixel: tuple[float, float]) -> "Patching":
        variance = float(np.median(np.hstack([each.variance for each in slices])))
        norms = []
        for each in slices:
            patches = Patches.of(each.mask, max(1, round(2 * _PATCH / max(pixel))), pixel)
            norms.append(_norms(patches.means(each.coefficients), patches.means(each.noise)))
        norm = _tissue_norm(*np.hstack(norms))
        side = max(1, int(min(_PATCH / max(pixel), _CLEAR * variance**0.5 / norm + 1)))
        grids = [Patches.of(each.mask, side, pixel) for each in slices]
        noise = np.hstack([p.means(each.noise) for p, each in zip(grids, slices, strict=True)])
        whole = np.median(np.hstack([each.noise for each in slices]) ** 2)
        share = float(np.clip(np.median(noise**2) / (whole + 1e-30), side**-2.0, 1))
        plain = cls(pixel, side, share, norm, variance)
        if slices[0].brightness is None:
            return plain
        gain = AnatomyGain.learn([plain._example(each) for each in slices])
        return cls(pixel, side, share, norm, variance, gain)

    def _example(self, curves: SliceCurves) -> AnatomyExample:
        own = self.patched(curves)
        patches, coefficients = own.patches, own.channels[CURVE]
        direction = unit(patches.local_means(coefficients, own.weights, anatomy.FIELD))[0]
        features = _features(curves, patches, own.weights)
        return AnatomyExample(patches, features, dot(coefficients, direction), own.weights)

    def patched(self, curves: SliceCurves) -> PatchCurves:
        patches = Patches.of(curves.mask, self.side, self.pixel)
        coefficients, noise = patches.means(curves.coefficients), patches.means(curves.noise)
        variance = patches.means(curves.variance[None])[0]
        weights = np.minimum(_NOISY * self.typical_variance / variance, 1)
        fullness = patches.counts / self.side**2
        variance = variance * np.minimum(self.noise_share / fullness, 1)
        signal = dot(coefficients, coefficients) - len(coefficients) * variance
        limit = _VESSEL * self.tissue_norm + _VESSEL_MARGIN * np.sqrt(variance)
        weights = np.maximum(weights * fullness * (signal < limit**2), _LEAST_WEIGHT)
        weights *= np.minimum(limit**2 / np.maximum(signal, 1e-30), 1)
        gain = np.ones_like(variance)
        if self.gain is not None:
            gain = self.gain(_features(curves, patches, weights))
        channels = np.vstack([gain, gain * np.log(gain), variance, noise, coefficients])
        return PatchCurves(patches, single(channels), single(weights))


def _features(curves: SliceCurves, patches: Patches, weights: np.ndarray) -> np.ndarray:
    assert curves.brightness is not None
    return anatomy.features(patches.means(curves.brightness[None])[0], patches, weights)


def _norms(coefficients: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """(2, p) the norm of curves (rank, p) less what noise adds, and that noise as a std."""
    variance = np.median(noise**2) / 0.455  # the median of a chi-square with one degree of freedom
    squared = dot(coefficients, coefficients) - len(coefficients) * variance
    return np.sqrt([np.maximum(squared, 0), np.full(len(squared), variance)])


def _tissue_norm(norms: np.ndarray, noise: np.ndarray) -> float:
    """The upper quartile, of the curves that enhance if the mask is mostly background."""
    enhancing = norms[norms > 5 * noise]
    mostly_empty = 0.05 * len(norms) < len(enhancing) and np.median(norms) < np.median(noise)
    return max(float(np.percentile(enhancing if mostly_empty else norms, 75)), 1e-18)


@dataclass(frozen=True, eq=False)
class Pooling:
    """What a scan taught about its anatomy and its detail, with its wide means.

    `widest_noise` is the variance of the widest mean over its VARIANCE channel, and `derivative`
    is the basis's.
    """

    patching: Patching
    scan: BinnedScan
    derivative: np.ndarray
    bands: tuple[Band, ...] = ()
    widest_noise: float = 1.0

    @property
    def correlation_length(self) -> float:
        return 3.5

    def of_slice(self, curves: SliceCurves, z: int) -> Pools:
        return self.pools(curves.mask, *self.scales(self.patching.patched(curves), z))

    def scales(self, own: PatchCurves, z: int) -> tuple[np.ndarray, Details]:
        """The means (scales, c, p) around the patches of slice `z`, and their details."""
        means = local_means(own, z, self.scan)
        sigmas = [sigma for some in self.scan.sigmas for sigma in some]
        return means, Details.of(means, own.patches, own.weights, sigmas, self.derivative)

    def trained(self, slices: Sequence[tuple[np.ndarray, Details]]) -> "Pooling":
        """With the bands learned from the `scales` of some slices."""
        bands = tuple(Band.learn(scale, slices) for scale in range(len(slices[0][0]) - 1))
        squares = [(means[-1, NOISE] ** 2 / means[-1, VARIANCE]).ravel() for means, _ in slices]
        widest = float(np.mean(np.hstack(squares), dtype=float))
        return Pooling(self.patching, self.scan, self.derivative, bands, widest)

    def pools(self, mask: np.ndarray, means: np.ndarray, details: Details) -> Pools:
        """The pools of the voxels in `mask` (y, x), from the slice's `scales`."""
        patches, alone = details.patches, details.weights <= _LEAST_WEIGHT
        gains = np.array([band.gains(scale, details) for scale, band in enumerate(self.bands)])
        gains[:, :, alone] = 1
        # Where a fine detail is real, so are the coarser ones; and a change of timing changes size.
        gains = np.maximum.accumulate(gains)
        gains[:, SIZE] = gains.max(1)

        pool, variance = means[-1].copy(), self.widest_noise * means[-1, VARIANCE]
        more_size, size_doubt, late_doubt = np.zeros((3, len(variance)), np.float32)
        for scale, band in enumerate(self.bands):
            size, kept = gains[scale, SIZE], gains[scale, LATENESS]
            noise = band.noise * details.noise[scale]
            passed = kept * (kept + band.overlap) * noise
            pool += kept * (means[scale] - means[scale + 1])
            variance += passed
            more_size += (size - kept) * details.along[scale, SIZE]
            size_doubt += size * (1 + band.overlap) * noise - passed
            late_doubt += kept * (1 - kept) * noise
        variance = np.where(alone, means[0, VARIANCE], np.minimum(variance, means[0, VARIANCE]))

        norm = dot(pool[CURVE], unit(means[-1, CURVE])[0])
        inverse = 1 / (norm**2 + variance + size_doubt + np.float32(1e-30))
        factor = np.maximum(1 + more_size * norm * inverse, _LEAST_SIZE)
        log_gain = means[0, LOG_GAIN]
        slope = details.slope / details.norm
        relation = np.array(
            [
                np.log(factor) + log_gain,
                np.log(factor) + log_gain - pool[LOG_GAIN],
                size_doubt * inverse,
                late_doubt * inverse / np.maximum(slope, 1e-3) ** 2,
            ]
        )
        spread = patches.interpolated(relation, np.where(alone, _LEAST_WEIGHT, 1), mask)
        spread = np.where(alone[patches.of_voxel], relation[:, patches.of_voxel], spread)
        log_size, *rest = single(spread)
        return Pools(
            single(pool[CURVE]), single(variance), patches.of_voxel, np.exp(log_size), *rest
        )

"""Conventional maps to check ours against: smoothing, then block-circulant SVD."""

from dataclasses import dataclass

import numpy as np
from dask import optimize
from dask.array import Array
from scipy.ndimage import gaussian_filter

from ..core.curve import Curve
from ..core.settings import Settings
from ..inference.forward import arterial_values, flow_scale, volume_scale
from ..inference.svd import Deconvolution
from ..parallel.threads import serial_blas, spans
from .maps import SVD_MAPS
from .result import FittedStudy

_SMOOTHING = 2.5  # mm, the sigma within the slice; SVD needs about this much at a scanner's noise
_CURVES_AT_ONCE = 16_384


@dataclass(frozen=True, eq=False)
class SvdSlice:
    """One slice's lazy `curves` (t, y, x), and all else that its maps need; picklable."""

    curves: Array
    times: np.ndarray
    mask: np.ndarray
    vessels: np.ndarray
    pixel: tuple[float, float]
    aif: Curve
    settings: Settings

    @classmethod
    def of(cls, study: FittedStudy, z: int) -> "SvdSlice":
        prepared, series = study.prepared, study.series
        (curves,) = optimize(prepared.concentration[:, z])
        masks = prepared.mask[z], prepared.vessels[z]
        pixel = series.spacing[1:]
        return cls(curves, series.slice_times(z), *masks, pixel, prepared.aif, study.settings)

    def maps(self) -> dict[str, np.ndarray]:
        """SVD_MAPS as (y, x) float32, NaN outside the mask."""
        frames = self.curves.compute(scheduler="synchronous")
        mask = self.mask & np.isfinite(frames).all(0)
        curves = self._smoothed(frames, mask)
        deconvolution = Deconvolution.of(self.aif, self.times)
        peak, tmax = np.empty((2, curves.shape[1]))
        with serial_blas():
            for span in spans(len(peak), _CURVES_AT_ONCE):
                kernels = deconvolution.matrix @ curves[:, span]
                peak[span], tmax[span] = kernels.max(0), deconvolution.tmax(kernels)
        arterial_area = np.trapezoid(arterial_values(self.aif, self.times), self.times)
        area = np.maximum(np.trapezoid(curves, self.times, axis=0) / arterial_area, 0)
        mtt = np.divide(area, peak, out=np.zeros_like(peak), where=peak > 0)
        flow = flow_scale(self.settings) * np.maximum(peak, 0)
        planes = np.full((len(SVD_MAPS), *mask.shape), np.nan, np.float32)
        planes[:, mask] = flow, volume_scale(self.settings) * area, mtt, tmax
        return dict(zip(SVD_MAPS, planes, strict=True))

    def _smoothed(self, frames: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """(t, n) curves of the mask. Vessels keep their own, or they would flood the tissue's."""
        tissue, sigma = mask & ~self.vessels, _SMOOTHING / np.array(self.pixel)
        weight = gaussian_filter(tissue.astype(np.float32), sigma)[tissue]
        curves = frames[:, mask]
        for curve, frame in zip(curves, frames, strict=True):
            blurred = gaussian_filter(np.where(tissue, frame, 0), sigma)
            curve[tissue[mask]] = blurred[tissue] / weight
        return curves

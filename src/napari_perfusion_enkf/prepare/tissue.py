"""The curve of typical brain tissue, from a few slices: the study's clock for the bolus."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.curve import Curve
from ..core.errors import InputError
from ..core.progress import Progress, Steps
from .bolus import Bolus, roughness
from .brain import Brain
from .concentration import Conversion
from .reading import FrameReader

_SLICES = 5
_VOXELS_PER_SLICE = 20_000
_MANY_VOXELS = 30
_HU_DRIFT = 0.5
_SIGNAL_DRIFT = 0.01  # share of the MR signal


@dataclass(frozen=True, eq=False)
class Tissue:
    """Typical tissue.

    Attributes
    ----------
    curve
        Its mean concentration, without vessels and, for MR, without voxels that leak.
    noise
        Standard deviation of one of a voxel's scanner values.
    starts_high
        Whether its scanner values are far from zero before the bolus.
    leaky_share
        MR: the share of voxels whose signal ends clearly above its baseline.
    """

    curve: Curve
    bolus: Bolus
    has_bolus: bool
    noise: float
    starts_high: bool
    leaky_share: float


@dataclass(frozen=True, eq=False)
class TissueSample:
    """Scanner `values` (t, n) of tissue voxels, at their mean `times` (t,)."""

    values: np.ndarray
    times: np.ndarray

    @classmethod
    def read(
        cls, reader: FrameReader, times: np.ndarray, brain: Brain, mask: np.ndarray | None
    ) -> Steps["TissueSample"]:
        """From the brain and from the user's `mask`; `times` is (z, t)."""
        areas = np.array([np.count_nonzero(brain.region(z)) for z in range(len(times))])
        if mask is not None:
            areas += np.count_nonzero(mask, axis=(1, 2))
        shares = (np.arange(_SLICES) + 0.5) / _SLICES
        slices = np.unique(np.searchsorted(np.cumsum(areas), shares * areas.sum()))
        parts = []
        for done, z in enumerate(slices):
            progress = Progress("Finding the bolus", done, len(slices))
            values = yield from reader.read((slice(None), z), progress)
            # The mean over time favours no frame's noise; the first frame would favour its own.
            with np.errstate(invalid="ignore", over="ignore"):
                mean = values.mean(0)
            inside = brain.tissue(z, mean) | (False if mask is None else mask[z])
            inside &= np.isfinite(mean) & (values != values[0]).any(0)
            if brain.modality == "MR":
                inside &= values.min(0) > 0
            chosen = np.flatnonzero(inside)
            chosen = chosen[:: 1 + len(chosen) // _VOXELS_PER_SLICE]
            parts.append(values.reshape(len(values), -1)[:, chosen])
        counts = [part.shape[1] for part in parts]
        if not any(counts):
            raise InputError(
                "No brain voxel has a usable time course: each is constant, lacks a value in some "
                "frame, or (for MR) is not above zero throughout. Check the modality."
            )
        return cls(np.hstack(parts), np.average(times[slices], axis=0, weights=counts))

    def tissue(self, conversion: Conversion) -> Tissue:
        """The sample's typical curve; the baseline that `conversion` states plays no part."""
        # Vessels and voxels that bone moves through swing the most.
        swing = np.ptp(self.values, axis=0)
        values = self.values[:, swing <= np.percentile(swing, 95)]
        conversion = replace(conversion, unsteady=0, arrival=1)
        curves = conversion.apply(values, values[0])
        bolus = Bolus.of(curves.mean(1, dtype=float))
        has_bolus = _is_contrast(bolus, curves, conversion)

        intact = np.ones(values.shape[1], bool)
        if conversion.modality == "MR" and has_bolus:
            # Leaked contrast shortens T1, which leaves the signal above its baseline.
            before, after = values[bolus.settled : bolus.arrival], values[-len(values) // 8 :]
            error = roughness(values) * np.hypot(len(before) ** -0.5, len(after) ** -0.5)
            intact = after.mean(0) <= before.mean(0) + 3 * error
        mean = (curves[:, intact] if intact.any() else curves).mean(1, dtype=float)
        mean -= mean[bolus.settled : bolus.arrival].mean()
        mean[: bolus.settled] = 0
        starts_high = bool(abs(values[: bolus.arrival].mean()) > 0.1 * bolus.height)
        curve, leaky_share = Curve(self.times, mean), float(np.mean(~intact))
        return Tissue(curve, bolus, has_bolus, roughness(values), starts_high, leaky_share)


def _is_contrast(bolus: Bolus, curves: np.ndarray, conversion: Conversion) -> bool:
    """Whether the peak of the mean of `curves` (t, n) is more than noise or scanner drift."""
    drifts = {"CT": _HU_DRIFT, "MR": _SIGNAL_DRIFT / conversion.echo_time, "concentration": 0}
    drift = drifts[conversion.modality]
    if bolus.stands_out:
        return bolus.height > drift
    # With few frames the bolus itself looks rough, so ask whether the voxels agree on it.
    error = curves[bolus.peak].std() / np.sqrt(curves.shape[1])
    return curves.shape[1] >= _MANY_VOXELS and bool(bolus.height > 6 * max(drift, error))

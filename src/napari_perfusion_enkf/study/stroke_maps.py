"""Each voxel's probability of being core or hypoperfused, one slice at a time.

The rules need only the mean and std maps of flow and Tmax, so other thresholds cost no filtering.
Flow is taken as lognormal and Tmax as normal.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.special import ndtr

from ..core.volumes import slice_of
from .result import FittedStudy, Result

SOURCE_MAPS = ("cbf_mean", "cbf_std", "tmax_svd_mean", "tmax_svd_std")

# Below this share of normal flow, CT enhances by 1 or 2 HU: too little to time the bolus.
_NO_BOLUS = 0.15
# Relative. Normal flow depends on which tissue is sampled, and a lesion's residue may differ from
# the rest in ways that no curve shows.
_NORMAL_FLOW_ERROR = 0.05
_CELL = 2.0  # mm; patches are judged on cells of about this size
_NARROWEST = 6.0  # mm; a patch that holds no square this wide is a speck
_RIM = 4.0  # mm; how far a patch's ragged edge may reach beyond such squares
_IMPOSSIBLE = 1e-4  # a smaller probability is 0, which keeps maps quick to save
_SMALLEST = 1e-6  # stands in for a mean or a std of zero


class Patches:
    """Tells patches from specks among the `tissue` (y, x) of a slice, with `pixel` sizes in mm."""

    def __init__(self, tissue: np.ndarray, pixel: np.ndarray) -> None:
        step = np.maximum(np.rint(_CELL / pixel), 1).astype(int)
        rows, columns = np.nonzero(tissue)
        self._shape = tuple(-(-np.array(tissue.shape) // step))
        self._cells = rows // step[0] * self._shape[1] + columns // step[1]
        self._voxels = self._sums(None)
        self._square = 2 * (_NARROWEST / (step * pixel) / 2).astype(int) + 1
        self._reach = self._square + 2 * np.ceil(_RIM / (step * pixel) - 0.5).astype(int)
        filled = ndimage.uniform_filter(self._voxels / step.prod(), self._square, mode="nearest")
        self._is_solid = filled > 0.5

    def _sums(self, values: np.ndarray | None) -> np.ndarray:
        return np.bincount(self._cells, values, int(np.prod(self._shape))).reshape(self._shape)

    def keep(self, probability: np.ndarray) -> np.ndarray:
        """(n,) probabilities of the tissue's voxels, less what is only a speck.

        This is a grey-level opening, so a wide patch stays however doubtful it is.
        """
        mean = np.where(self._voxels, self._sums(probability) / np.maximum(self._voxels, 1), 1)
        throughout = ndimage.minimum_filter(mean, self._square) * self._is_solid
        # Twice, so that a patch that is more likely than not is kept whole.
        most = 2 * ndimage.maximum_filter(throughout, self._reach).astype(np.float32)
        kept = np.minimum(probability, most.ravel()[self._cells])
        return np.where(kept > _IMPOSSIBLE, kept, 0)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What is known of the n voxels of `tissue` (y, x): those that are neither fluid nor vessel.

    Attributes
    ----------
    low_flow, no_bolus
        (n,) probabilities of a flow below the core's threshold, and of one too low to time.
    tmax, tmax_std
        (n,) seconds.
    shared_flow, shared_timing
        (n,) the part of the voxel's standard error that is common to all voxels, from 0 to 1.
    """

    tissue: np.ndarray
    patches: Patches
    low_flow: np.ndarray
    no_bolus: np.ndarray
    tmax: np.ndarray
    tmax_std: np.ndarray
    shared_flow: np.ndarray
    shared_timing: np.ndarray

    @classmethod
    def of(
        cls,
        study: FittedStudy,
        z: int,
        planes: Mapping[str, np.ndarray],
        normal_flow: float,
        core_fraction: float,
    ) -> "Evidence":
        """From the (y, x) `planes` of SOURCE_MAPS on slice `z`."""
        prepared, model = study.prepared, study.model
        tissue = np.isfinite(planes["cbf_mean"]) & ~prepared.vessels[z]
        if prepared.fluid is not None:
            tissue &= ~prepared.fluid[z]
        flow, flow_std, tmax, tmax_std = (planes[name][tissue] for name in SOURCE_MAPS)
        flow, tmax_std = np.maximum(flow, _SMALLEST), np.maximum(tmax_std, _SMALLEST)
        variance = np.log1p((flow_std / flow) ** 2)
        # An error in the scale of all flows cancels against the normal flow.
        variance = np.maximum(variance - np.log1p(model.shared_error**2, dtype=np.float32), 0)
        log_share = np.log(flow / normal_flow) - variance / 2
        log_std = np.sqrt(variance + _NORMAL_FLOW_ERROR**2)
        patches = Patches(tissue, np.array(study.series.spacing[1:]))

        def below(share: float) -> np.ndarray:
            return patches.keep(ndtr((np.log(share, dtype=np.float32) - log_share) / log_std))

        return cls(
            tissue,
            patches,
            low_flow=below(core_fraction),
            no_bolus=below(_NO_BOLUS),
            tmax=tmax,
            tmax_std=tmax_std,
            shared_flow=_NORMAL_FLOW_ERROR / log_std,
            shared_timing=np.minimum(model.shared_timing_error / tmax_std, 1),
        )

    def late(self, seconds: float) -> np.ndarray:
        """(n,) probabilities of a Tmax above `seconds`."""
        return self.patches.keep(ndtr((self.tmax - seconds) / self.tmax_std))


def deficit(late: np.ndarray, no_bolus: np.ndarray) -> np.ndarray:
    """The perfusion deficit: the bolus is late, or there is none. For probabilities, or 0 and 1."""
    return late + (1 - late) * no_bolus


def core(late: np.ndarray, no_bolus: np.ndarray, low_flow: np.ndarray) -> np.ndarray:
    """Low flow within the deficit. For probabilities, or 0 and 1."""
    return late * low_flow + (1 - late) * np.minimum(no_bolus, low_flow)


def lesion_maps(
    evidence: Evidence, planes: Mapping[str, np.ndarray], tmax_threshold: float
) -> dict[str, np.ndarray]:
    """Both probabilities as (y, x) maps: 0 in fluid and vessels, and NaN where `planes` are."""
    late = evidence.late(tmax_threshold)
    p_core, p_deficit = 0 * planes["cbf_std"], 0 * planes["cbf_std"]
    p_deficit[evidence.tissue] = deficit(late, evidence.no_bolus)
    p_core[evidence.tissue] = core(late, evidence.no_bolus, evidence.low_flow)
    # Rounding must not put the core outside the deficit.
    return {"p_core": np.minimum(p_core, p_deficit), "p_hypoperfusion": p_deficit}


def source_planes(maps: Mapping[str, np.ndarray], z: int) -> dict[str, np.ndarray]:
    return {name: slice_of(maps[name], z) for name in SOURCE_MAPS}


def slice_stroke_maps(
    result: Result, z: int, core_fraction: float, tmax_threshold: float
) -> dict[str, np.ndarray]:
    """The (y, x) maps "p_core" and "p_hypoperfusion" for any thresholds, in milliseconds.

    The result must have stroke maps, that is, a `normal_flow`.
    """
    assert result.normal_flow is not None
    planes = source_planes(result.maps, z)
    evidence = Evidence.of(result, z, planes, result.normal_flow, core_fraction)
    return lesion_maps(evidence, planes, tmax_threshold)

"""What run.json says about a run: enough to repeat it, and nothing that names a patient."""

import hashlib
from importlib.metadata import version

import numpy as np

from ..analysis.stroke_volumes import StrokeSummary
from ..core.curve import Curve
from ..core.series import Series
from ..core.volumes import slice_of
from ..study.result import Result
from .record import Record, settings_to_json

_MEDIAN_VOXELS = 4_000_000


def given_digest(aif: Curve | np.ndarray | None, mask: np.ndarray | None) -> str:
    """Tells apart the AIFs and masks that a user may supply."""
    digest = hashlib.sha256()
    for given in (aif, mask):
        if isinstance(given, Curve):
            digest.update(np.array([given.times, given.values], "<f8").tobytes())
        elif given is not None:
            digest.update(np.packbits(np.asarray(given, bool)).tobytes())
        digest.update(b";")
    return digest.hexdigest()


def series_record(series: Series) -> Record:
    return {
        "shape": series.data.shape,
        "modality": series.modality,
        "echo_time": series.echo_time,
        "times": series.times,
        "slice_offsets": series.slice_offsets,
        "affine": series.affine,
        "oriented": series.oriented,
    }


def run_record(result: Result, stroke: StrokeSummary | None) -> Record:
    prepared, vein = result.prepared, result.prepared.vein
    return {
        "package_version": version("napari-perfusion-enkf"),
        "settings": settings_to_json(result.settings),
        "quantities": result.quantities,
        "slices": result.slices,
        "warnings": result.warnings,
        "relative": result.relative,
        "median_cbf": _median_flow(result),
        "input": series_record(result.series),
        "given_sha256": given_digest(result.given_aif, result.given_mask),
        "aif": {
            "source": result.aif_source,
            "times": result.aif.times,
            "values": result.aif.values,
            "voxels": prepared.aif_voxels,
            "vein_voxels": prepared.vein_voxels,
            "vein": vein and {"times": vein.times, "values": vein.values},
            "venous_scale": prepared.venous_scale,
        },
        "mask": {
            "source": result.mask_source,
            "voxels": np.count_nonzero(result.mask),
            "ml": np.count_nonzero(result.mask) * result.voxel_ml,
        },
        "baseline_frames": prepared.baseline_frames,
        "motion": prepared.motion,
        "stroke": stroke and stroke.record(),
        "maps": {
            name: {"title": result.describe(name).title, "unit": result.describe(name).unit}
            for name in result.maps
        },
    }


def _median_flow(result: Result) -> float:
    """Of a very large study, an even sample is enough."""
    step = 1 + np.count_nonzero(result.mask) // _MEDIAN_VOXELS
    planes = (slice_of(result.maps["cbf_mean"], z) for z in result.filled_slices)
    return float(np.median(np.concatenate([p[np.isfinite(p)][::step].copy() for p in planes])))

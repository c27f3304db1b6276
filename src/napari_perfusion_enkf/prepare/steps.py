"""The preparation of a study, from scanner values to what inference needs."""

from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np

from ..core.curve import AifError, Curve
from ..core.errors import InputError
from ..core.progress import Progress, Steps
from ..core.series import Modality, Series
from ..core.settings import Settings
from . import arterial, doubts
from .bolus import Bolus
from .brain import Brain
from .concentration import USUAL_ECHO_TIME, Conversion
from .inputs import checked_modality, checked_voxels
from .motion import correct_motion
from .reading import CoarseGrid, FrameReader, as_planes
from .survey import Surveyor
from .tissue import Tissue, TissueSample


@dataclass(frozen=True, eq=False)
class Prepared:
    """A study ready for inference.

    Attributes
    ----------
    concentration
        (t, z, y, x) lazy float32 with a chunk per slice: HU above the baseline, or 1/s for MR.
        NaN throughout a curve that is unusable.
    mask
        (z, y, x) bool: the voxels to analyse.
    anatomy
        (z, y, x) lazy image before contrast; for a series of concentrations, their mean.
    aif
        The arterial input, on the series' clock.
    aif_voxels, vein_voxels
        (n, 3) zyx indices of the artery and the vein; empty where they were not used.
    vessels
        (z, y, x) bool: large vessels, inside the mask or not.
    venous_scale
        The factor by which the artery's curve was raised.
    baseline_frames
        Number of frames averaged for the baseline; 0 when it is exact or absent.
    motion
        (t, 6) the head's place against the first frame: mm along the image's (z, y, x), then
        degrees about them. None if it was not measured.
    relative
        Flow and volume have no absolute scale (DSC).
    aif_error
        How far an AIF from the images may be off; None for one that was supplied.
    frame_weights
        (z, t) the noise of a baseline frame over that of this slice of this frame, or 0 where the
        frame is left out and `concentration` holds a stand-in. None if all are 1.
    fluid
        (z, y, x) bool: voxels of the mask that hold fluid or air, not tissue. None if the images
        cannot tell.
    has_bolus
        Whether the tissue in the mask enhances at all.
    """

    concentration: da.Array = field(repr=False)
    mask: np.ndarray = field(repr=False)
    anatomy: Any = field(repr=False)
    aif: Curve = field(repr=False)
    aif_voxels: np.ndarray = field(repr=False)
    vein_voxels: np.ndarray = field(repr=False)
    vessels: np.ndarray = field(repr=False)
    venous_scale: float
    baseline_frames: int
    motion: np.ndarray | None = field(repr=False)
    relative: bool
    warnings: tuple[str, ...]
    aif_error: AifError | None = None
    frame_weights: np.ndarray | None = field(default=None, repr=False)
    fluid: np.ndarray | None = field(default=None, repr=False)
    has_bolus: bool = True


def prepare(
    series: Series,
    settings: Settings,
    *,
    aif: Curve | np.ndarray | None = None,
    mask: np.ndarray | None = None,
) -> Steps[Prepared]:
    """Correct motion, and find the brain, the baseline and the arterial input.

    Parameters
    ----------
    aif
        A curve, (t,) values at the series' times, or (z, y, x) bool voxels to average.
        None takes the series' own, or finds one.
    mask
        (z, y, x) bool, or (y, x) for every slice. None finds the brain.
    """
    modality = checked_modality(series, settings)
    shape = tuple(series.data.shape[1:])
    times = np.array([series.slice_times(z) for z in range(shape[0])])
    mask = None if mask is None else checked_voxels(mask, shape, "mask")
    aif = series.aif if aif is None else aif
    if aif is not None and not isinstance(aif, Curve) and np.ndim(aif) == 1:
        aif = Curve(series.times, np.asarray(aif))
    supplied = arterial.supplied_input(aif, times) if isinstance(aif, Curve) else None
    picked = None if aif is None or supplied else checked_voxels(aif, shape, "AIF region")

    reader = FrameReader(as_planes(series.data), settings.threads)
    grid = CoarseGrid.of(shape, series.spacing)
    outline = yield from _outline(reader, grid, modality)
    brain = Brain.find(outline, grid, modality)
    if mask is None and not brain.cavity.any():
        raise _no_brain(modality)
    motion = None
    if settings.motion_correction and modality != "concentration":
        motion = yield from correct_motion(reader, outline, brain, series.affine)
    reader = motion.reader if motion else reader

    conversion = Conversion(modality, series.echo_time or USUAL_ECHO_TIME)
    sample = yield from TissueSample.read(reader, times, brain, mask)
    tissue = sample.tissue(conversion)
    conversion = _with_baseline(conversion, series, settings, tissue)
    moved = motion is not None and motion.moved
    surveyor = Surveyor(series, reader, brain, tissue, conversion, moved, mask, picked)
    survey = yield from surveyor.run()
    if not survey.mask.any():
        if mask is None:
            raise _no_brain(modality)
        raise InputError(
            "No voxel of the mask has a usable curve: each lacks a value in some frame, or "
            "(for MR) is not above zero throughout. Check that the mask lies on the brain."
        )

    yield Progress("Finding the arterial input")
    source = supplied or arterial.measured_input(
        survey, tissue, series.spacing, picked is not None, moved
    )
    if moved and series.modality == "MR" and not supplied:
        source = replace(source, warnings=(*source.warnings, doubts.BLURRED_MR_AIF))
    if conversion.arrival and settings.baseline_frames is None and tissue.has_bolus:
        conversion = _before_the_artery(conversion, source.curve, times)
    if not supplied:
        source = replace(source, curve=conversion.rezeroed(source.curve))
        if modality == "CT" and settings.venous_scaling and tissue.has_bolus:
            source = arterial.scaled_to_vein(source, survey)

    corrects_leaks = settings.leakage_correction and modality != "CT" and tissue.has_bolus
    intact = tissue.curve if corrects_leaks else None
    return Prepared(
        concentration=conversion.lazy(reader.data, series.baseline, times, intact),
        mask=survey.mask,
        anatomy=_anatomy(reader.data, series, conversion),
        aif=source.curve,
        aif_voxels=source.voxels,
        vein_voxels=source.vein_voxels,
        vessels=survey.vessels,
        venous_scale=source.venous_scale,
        baseline_frames=conversion.baseline_frames,
        motion=motion.parameters if motion else None,
        relative=modality == "MR",
        has_bolus=tissue.has_bolus,
        warnings=(
            *doubts.about_bolus(tissue, conversion),
            *source.warnings,
            *doubts.about_aif(source.curve, tissue, modality),
            *doubts.about_images(series, settings, tissue, survey, motion),
        ),
    )


def _outline(reader: FrameReader, grid: CoarseGrid, modality: Modality) -> Steps[np.ndarray]:
    """A coarse image of the head: the first frame, or a mean where that is still empty."""
    frames = len(reader.data)
    chosen = range(0, frames, 1 + frames // 12) if modality == "concentration" else range(1)
    total = np.zeros((), np.float32)
    for t in chosen:
        total = total + (yield from grid.frame(reader, t, Progress("Reading", t, chosen.stop)))
    return total / len(chosen)


def _with_baseline(
    conversion: Conversion, series: Series, settings: Settings, tissue: Tissue
) -> Conversion:
    """The conversion with the user's baseline frames, or with those before tissue enhances."""
    needs_none = series.baseline is not None or conversion.modality == "concentration"
    if settings.baseline_frames is None and needs_none:
        return conversion
    found = tissue.bolus.arrival if tissue.has_bolus else max(1, len(series.times) // 4)
    arrival = settings.baseline_frames or found
    unsteady = tissue.bolus.settled if conversion.modality == "MR" and tissue.has_bolus else 0
    return replace(conversion, unsteady=min(unsteady, arrival - 1), arrival=arrival)


def _before_the_artery(conversion: Conversion, aif: Curve, times: np.ndarray) -> Conversion:
    """End the baseline where the AIF starts: tissue's first uptake is too faint to see."""
    last_empty = aif.times[Bolus.of(aif.values).arrival - 1]
    arrival = np.count_nonzero(times.mean(0) <= last_empty + np.diff(times).min() / 2)
    # An AIF on another clock must not cost the whole baseline.
    least = conversion.arrival - conversion.baseline_frames // 2
    return replace(conversion, arrival=int(np.clip(arrival, least, conversion.arrival)))


def _anatomy(data: da.Array, series: Series, conversion: Conversion) -> Any:
    if conversion.arrival:
        return data[conversion.unsteady : conversion.arrival].mean(0)
    return data.mean(0) if series.baseline is None else series.baseline


def _no_brain(modality: Modality) -> InputError:
    expected = {"CT": "of 20 to 80 HU", "MR": "with signal", "concentration": "that enhances"}
    return InputError(
        f"No brain was found: the images show no tissue {expected[modality]}. Check that the "
        f"modality is {modality}, or supply a mask."
    )

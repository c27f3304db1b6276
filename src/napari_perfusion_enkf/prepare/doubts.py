"""Warnings: what makes a study's maps less trustworthy than they look."""

import numpy as np

from ..core.curve import Curve
from ..core.series import Modality, Series
from ..core.settings import Settings
from .bolus import Bolus
from .concentration import USUAL_ECHO_TIME, Conversion
from .motion import Motion
from .passage import resampled
from .survey import Survey
from .tissue import Tissue
from .vessels import peak_time

_CUT_OFF = 0.6  # share of tissue's peak that is left in the last frame
_FEW_BASELINE_FRAMES = 3
_LEAKY_SHARE = 0.03
_LONG_INTERVAL = 4.5  # s
# Mean blood volume in ml/100 ml that a brain can have; DSC's scale is only relative.
_VOLUMES, _RELATIVE_VOLUMES = (0.7, 12.0), (0.3, 60.0)
_LEADS = (-0.5, 15.0)  # s by which an artery's peak can precede tissue's

BLURRED_MR_AIF = (
    "Motion has mixed the artery's signal with tissue's, which flattens the AIF. Flow can be "
    "several times too high: compare regions with each other, not with the flow ranges."
)


def about_bolus(tissue: Tissue, conversion: Conversion) -> list[str]:
    """Whether the scan holds the whole bolus, and a baseline before it."""
    bolus, doubts = tissue.bolus, []
    if not tissue.has_bolus:
        return [
            "No bolus was found: the brain does not enhance after the first frame, so the maps "
            "mean nothing. Check that this is the perfusion series, and its modality."
        ]
    if bolus.remaining > _CUT_OFF:
        doubts.append(
            f"The bolus is cut off: in the last frame, tissue still holds {bolus.remaining:.0%} of "
            "its peak. Volume and transit time are uncertain, most of all where flow is slow."
        )
    if conversion.arrival > bolus.arrival + 1:
        doubts.append(
            f"baseline_frames is {conversion.arrival}, but the bolus arrives after "
            f"{bolus.arrival} frames. The baseline holds contrast, so flow and volume are wrong."
        )
    elif 0 < min(conversion.arrival, bolus.arrival) < _FEW_BASELINE_FRAMES:
        doubts.append(
            "The bolus arrives early, or baseline_frames is low: the baseline is under 3 frames "
            "and is noisy. If the scan began too late it also holds contrast, and flow is wrong."
        )
    passing = np.diff(tissue.curve.times)[max(0, bolus.arrival - 1) : bolus.peak + 1]
    if passing.size and passing.max() > _LONG_INTERVAL:
        doubts.append(
            f"Frames are up to {passing.max():.1f} s apart while the bolus passes, which is too "
            "slow to follow it. Flow is unreliable. Check the frame interval."
        )
    if conversion.unsteady:
        doubts.append(
            f"The MR signal is still settling up to frame {conversion.unsteady}. "
            "Those frames were left out of the baseline, and count as free of contrast."
        )
    if conversion.modality == "concentration" and not conversion.arrival and tissue.starts_high:
        doubts.append(
            "The concentration does not start at zero, so it may still hold a baseline. "
            "Set baseline_frames to remove it, or choose the modality CT or MR."
        )
    return doubts


def about_aif(aif: Curve, tissue: Tissue, modality: Modality) -> list[str]:
    """Ways in which the AIF cannot have produced the tissue's curve."""
    if not tissue.has_bolus:
        return []
    times = tissue.curve.times
    seen = Curve(times, np.where(times < aif.times[0], 0, resampled(aif, times)))
    doubts = []
    volume = 100 * np.trapezoid(tissue.curve.values, times)
    volume /= max(np.trapezoid(seen.values, times), 1e-30)
    low, high = _VOLUMES if modality == "CT" else _RELATIVE_VOLUMES
    if not low <= volume <= high:
        if not Bolus.of(aif.values).stands_out:
            return ["The AIF looks wrong: it shows no bolus above its noise. Pick an artery."]
        doubts.append(
            f"The AIF looks wrong: it gives the brain a mean blood volume of {volume:.2g} %, "
            "where 2 to 5 % is usual. It may be in another unit than the images, or not from an "
            "artery. Flow and volume are off by the same factor."
        )
    lead = peak_time(tissue.curve) - peak_time(seen)
    if not _LEADS[0] <= lead <= _LEADS[1]:
        doubts.append(
            f"The AIF looks wrong: it peaks {abs(lead):.1f} s {'after' if lead < 0 else 'before'} "
            "the tissue. It may come from a vein, or its times may not count from the first frame."
        )
    return doubts


def about_images(
    series: Series, settings: Settings, tissue: Tissue, survey: Survey, motion: Motion | None
) -> list[str]:
    """Motion, lost voxels, leaks, and what had to be assumed."""
    doubts = []
    if motion and motion.moved:
        doubts.append(
            f"The head moved by up to {motion.farthest:.1f} mm, and the frames were realigned. "
            "That blurs the maps a little, and the intervals leave out the error that remains."
        )
    if survey.unusable:
        causes = ["lack a value in some frame"]
        causes += ["have no positive signal in one"] * (series.modality == "MR")
        causes += ["move out of the scanned slab"] * bool(motion and motion.moved)
        doubts.append(f"Voxels that {' or '.join(causes)} were left out: {survey.unusable:,}.")
    if series.modality == "MR" and series.echo_time is None:
        doubts.append(
            f"The echo time is unknown, and {USUAL_ECHO_TIME * 1000:g} ms was assumed. "
            "That changes the maps only if the AIF does not come from these images."
        )
    if tissue.leaky_share > _LEAKY_SHARE and not settings.leakage_correction:
        doubts.append(
            f"The signal ends above its baseline in {tissue.leaky_share:.0%} of the sampled brain, "
            "as it does where contrast leaks. Volume is too low there: try leakage correction."
        )
    if settings.leakage_correction and series.modality == "CT":
        doubts.append("Leakage correction is for DSC-MRI, and was not applied to this CT series.")
    return doubts

"""What to know before trusting a run's maps."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..core.settings import Settings
from ..core.volumes import slice_of
from .result import FittedStudy

NO_BOLUS = "The scan shows no bolus, so there are no stroke volumes."
NO_NORMAL_FLOW = "No tissue has a normal flow, so there are no stroke volumes."
UNKNOWN_FLUID = (
    "Without the images before contrast, fluid cannot be told from dead tissue, and counts as "
    "core. Use a mask that leaves it out."
)

POOR_MISFIT = 2.0
_POOR_SHARE = 0.1
_MOSTLY_LATE = 0.6  # of the mask; more than a whole hemisphere


def run_warnings(
    study: FittedStudy, maps: Mapping[str, np.ndarray], slices: Sequence[int]
) -> tuple[str, ...]:
    """Those of the reader and the preparation, then those about the `maps` on these `slices`."""
    warnings = [*study.series.warnings, *study.prepared.warnings, *_about_settings(study.settings)]
    voxels = sum(np.count_nonzero(study.mask[z]) for z in slices)
    if "p_core" in maps:
        late = sum(np.count_nonzero(slice_of(maps["p_hypoperfusion"], z) > 0.5) for z in slices)
        warnings += _about_lesion(study, late / voxels)
    elif "tmax_svd_mean" in maps:
        warnings.append(NO_NORMAL_FLOW if study.prepared.has_bolus else NO_BOLUS)
    poor = sum(np.count_nonzero(slice_of(maps["misfit"], z) > POOR_MISFIT) for z in slices)
    share = poor / voxels
    if share > _POOR_SHARE:
        warnings.append(
            f"The model fits poorly (misfit above {POOR_MISFIT:g}) in {share:.0%} of the voxels, "
            "whose intervals may be too narrow. Look at the misfit map, the AIF and the motion."
        )
    return tuple(dict.fromkeys(warnings))


def _about_lesion(study: FittedStudy, share: float) -> list[str]:
    warnings = [UNKNOWN_FLUID] if study.prepared.fluid is None else []
    if share > _MOSTLY_LATE:
        warnings.append(
            f"{share:.0%} of the mask counts as hypoperfused, so the normal flow and the volumes "
            "are in doubt. Check the AIF's timing, and that the mask holds healthy tissue too."
        )
    return warnings


def _about_settings(settings: Settings) -> list[str]:
    names = settings.without_effect()
    if not names:
        return []
    other = "paper" if settings.model == "adaptive" else "adaptive"
    return [
        f"Under the {settings.model} model, these settings have no effect: {', '.join(names)}. "
        f"They belong to the model '{other}'."
    ]

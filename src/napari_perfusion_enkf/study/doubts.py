"""What to know before trusting a run's maps."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..core.settings import Settings
from ..core.volumes import slice_of
from .result import FittedStudy

NO_BOLUS = "The scan shows no bolus, so there are no stroke volumes."
NO_NORMAL_FLOW = "No tissue has a normal flow, so there are no stroke volumes."

POOR_MISFIT = 2.0
_POOR_SHARE = 0.1


def run_warnings(
    study: FittedStudy, maps: Mapping[str, np.ndarray], slices: Sequence[int]
) -> tuple[str, ...]:
    """Those of the reader and the preparation, then those about the `maps` on these `slices`."""
    warnings = [*study.series.warnings, *study.prepared.warnings, *_about_settings(study.settings)]
    if "tmax_svd_mean" in maps and "p_core" not in maps:
        warnings.append(NO_NORMAL_FLOW if study.prepared.has_bolus else NO_BOLUS)
    poor = sum(np.count_nonzero(slice_of(maps["misfit"], z) > POOR_MISFIT) for z in slices)
    share = poor / sum(np.count_nonzero(study.mask[z]) for z in slices)
    if share > _POOR_SHARE:
        warnings.append(
            f"The model fits poorly (misfit above {POOR_MISFIT:g}) in {share:.0%} of the voxels, "
            "whose intervals may be too narrow. Look at the misfit map, the AIF and the motion."
        )
    return tuple(dict.fromkeys(warnings))


def _about_settings(settings: Settings) -> list[str]:
    names = settings.without_effect()
    if not names:
        return []
    other = "paper" if settings.model == "adaptive" else "adaptive"
    return [
        f"Under the {settings.model} model, these settings have no effect: {', '.join(names)}. "
        f"They belong to the model '{other}'."
    ]

"""The flow of normal tissue, against which the core is measured."""

import numpy as np

from ..core.progress import Progress, Steps
from ..inference.model import Model

STAGE = "Finding the normal flow"

# Seconds by which normal tissue may follow the earliest quarter. White matter takes 1 to 2 longer
# than grey, and must be part of the normal flow.
_ON_TIME = 2.5


def find_normal_flow(model: Model) -> Steps[float | None]:
    """The trimmed mean flow of tissue that the bolus reaches on time; None if it is not positive.

    It comes from the model's sample of the study, so that a slice's maps are complete when it is
    handed over, and do not depend on which other slices are analysed.
    """
    yield Progress(STAGE)
    means = model.sampled_means("cbf", "tmax_svd")
    flow, tmax = means["cbf"], means["tmax_svd"]
    if not flow.size:
        return None
    on_time = np.sort(flow[tmax <= np.percentile(tmax, 25) + _ON_TIME])
    trimmed = len(on_time) // 10
    normal = float(on_time[trimmed : len(on_time) - trimmed].mean(dtype=float))
    return normal if normal > 0 else None

"""A run on a phantom, set beside the phantom's truth."""

import numpy as np

from ..core.errors import InputError
from ..core.progress import Progress, Steps
from ..phantom.anatomy import GREYS, WHITES, Label
from ..phantom.simulate import Phantom
from ..study.result import Result
from .table import Table

_COLUMNS = ("tissue", "voxels", "true CBF", "estimated CBF", "90 % interval holds")


def comparison_steps(result: Result, phantom: Phantom) -> Steps[Table]:
    """A row per tissue class: median flows, and the share of intervals that hold the truth."""
    if phantom.labels.shape != result.mask.shape:
        raise InputError("This result was not made from this phantom.")
    parts = []
    for done, z in enumerate(result.slices):
        yield Progress("Comparing with the truth", done, len(result.slices))
        posterior = result.posterior.slice(z)
        flow, truth, inside = posterior.cbf, phantom.truth["cbf"][z], posterior.mask
        held = (flow.quantile(0.05) <= truth) & (truth <= flow.quantile(0.95))
        parts.append([each[inside] for each in (phantom.labels[z], truth, flow.mean, held)])
    labels, truth, estimate, held = np.concatenate(parts, axis=1)
    rows: list[tuple[str | float, ...]] = []
    for label in (*GREYS, *WHITES):
        if (chosen := labels == label).any():
            flows = (round(float(np.median(each[chosen])), 1) for each in (truth, estimate))
            name = Label(label).name.lower().replace("_", ", ")
            rows.append((name, int(chosen.sum()), *flows, round(float(held[chosen].mean()), 2)))
    return Table(_COLUMNS, rows)

"""How inference gets at a prepared study: as a whole, and slice by slice on any worker."""

from dataclasses import dataclass

import numpy as np
from dask import optimize
from dask.array import Array

from ..core.series import Series
from ..inference.model import Model
from ..inference.posterior import Posterior
from ..inference.scan import Scan
from ..prepare.steps import Prepared


def scan_of(series: Series, prepared: Prepared, threads: int) -> Scan:
    def read(z: int) -> tuple[np.ndarray, np.ndarray]:
        # Never on a cluster: the posterior is asked long after a Client may have closed.
        curves = prepared.concentration[:, z].compute(scheduler="threads", num_workers=threads)
        return curves, prepared.mask[z]

    times = np.array([series.slice_times(z) for z in range(len(prepared.mask))])
    return Scan(read, prepared.mask.shape, times, prepared.aif, prepared.baseline_frames)


@dataclass(frozen=True, eq=False)
class SliceSource:
    """One slice's lazy `curves` (t, y, x) and all else that its posterior needs; picklable."""

    curves: Array
    times: np.ndarray
    mask: np.ndarray

    @classmethod
    def of(cls, prepared: Prepared, scan: Scan, z: int) -> "SliceSource":
        # The slice's own graph runs inside its task, so no image travels between workers.
        (curves,) = optimize(prepared.concentration[:, z])
        return cls(curves, scan.times[z], prepared.mask[z])

    def posterior(self, model: Model, threads: int) -> Posterior:
        curves = self.curves.compute(scheduler="synchronous")
        return Posterior.of_slice(model, curves, self.times, self.mask, threads)

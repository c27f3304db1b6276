"""From scanner values to the concentration of contrast agent."""

from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np

from ..core.curve import Curve
from ..core.series import Modality
from .leakage import without_leakage

USUAL_ECHO_TIME = 0.03  # s


@dataclass(frozen=True)
class Conversion:
    """CT: HU above the baseline. MR: -ln(S / S0) / TE in 1/s.

    Attributes
    ----------
    unsteady
        MR frames at the start whose signal is still settling. Their concentration is set to 0.
    arrival
        The baseline is the mean of the frames from `unsteady` up to this one; 0 for no estimate.
    """

    modality: Modality
    echo_time: float
    unsteady: int = 0
    arrival: int = 0

    @property
    def baseline_frames(self) -> int:
        return max(0, self.arrival - self.unsteady)

    def baseline(self, values: np.ndarray, exact: np.ndarray | None = None) -> np.ndarray:
        """The image without contrast for `values` (t, ...); `exact` if the study brings one."""
        if not self.arrival:
            return np.zeros_like(values[0]) if exact is None else exact
        with np.errstate(invalid="ignore", over="ignore"):
            return values[self.unsteady : self.arrival].mean(0)

    def apply(self, values: np.ndarray, baseline: np.ndarray) -> np.ndarray:
        """(t, ...) float32. A curve with a missing value or no positive MR signal is all NaN."""
        with np.errstate(all="ignore"):
            if self.modality == "MR":
                curves = np.log(np.where(baseline > 0, baseline, np.nan) / values)
                curves /= self.echo_time
            else:
                curves = values - baseline
            curves[: self.unsteady] = 0
            curves += 0 * curves.sum(0)  # spreads NaN, and infinity as NaN, along the curve
        return curves.astype(np.float32, copy=False)

    def rezeroed(self, curve: Curve) -> Curve:
        """A curve that was converted with another baseline, brought to this one."""
        values = curve.values - self.baseline(curve.values)
        values[: self.unsteady] = 0
        return Curve(curve.times, values)

    def lazy(self, data: da.Array, exact: Any, times: np.ndarray, intact: Curve | None) -> da.Array:
        """All of `data` (t, z, y, x), converted slice by slice when asked for.

        `times` is (z, t). With the curve of `intact` tissue, leakage is removed.
        """
        uses_exact = exact is not None and not self.arrival
        return da.blockwise(
            partial(self._block, intact),
            "szyx",
            *(data, "tzyx"),
            *(da.from_array(times, chunks=(1, -1)), "zu"),
            *((da.asarray(exact).rechunk((1, -1, -1)), "zyx") if uses_exact else (None, None)),
            new_axes={"s": len(data)},
            concatenate=True,
            meta=np.empty((0, 0, 0, 0), np.float32),
            name=f"concentration-{uuid4().hex}",
        )

    def _block(
        self, intact: Curve | None, values: np.ndarray, times: np.ndarray, exact: np.ndarray | None
    ) -> np.ndarray:
        curves = self.apply(values, self.baseline(values, exact))
        return curves if intact is None else without_leakage(curves, times[0], intact)

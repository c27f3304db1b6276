"""What the scanner and the truth need of a simulated head."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

CurveReadout = Callable[[np.ndarray], np.ndarray]  # (t, n) curves -> (n,) values


class Head(Protocol):
    """A head that holds still, on a (z, y, x) grid. It must pickle."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def times(self) -> np.ndarray:
        """(t,) seconds of the frames."""

    def image(self, t: int, z: int) -> np.ndarray:
        """(y, x) float32 HU or MR signal of slice `z` in frame `t`, without noise."""

    def moved_image(self, t: int, matrix: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """The same for the plane whose pixel (y, x) lies at voxel `offset + matrix @ (0, y, x)`."""

    def aif(self, times: np.ndarray) -> np.ndarray:
        """The arterial input, in HU or in 1/s."""

    def volume(self, name: str) -> np.ndarray:
        """(z, y, x) "labels", "cbf", "cbv", "mtt", "tmax", "pure", "healthy" or "lesion"."""

    def read_curves(self, readout: CurveReadout, times: np.ndarray) -> np.ndarray:
        """(z, y, x) float32 `readout` of the tissue's noise-free enhancement at `times`."""

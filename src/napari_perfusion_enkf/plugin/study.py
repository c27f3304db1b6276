"""A study as the viewer holds it. Each of its layers carries a `Tag` that leads back to it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..core.series import Series
from .grid import Grid

if TYPE_CHECKING:
    from ..analysis.stroke import StrokeSummary
    from ..phantom.simulate import Phantom
    from ..results.folder import SavedResult
    from ..study.result import Result

TAG = "perfusion"


@dataclass(eq=False)
class Study:
    """A series with its latest result, or else a result that was `saved` earlier.

    `name` comes from a file name and may identify a patient, so it stays on the screen.
    """

    name: str
    grid: Grid = field(repr=False)
    series: Series | None = field(default=None, repr=False)
    phantom: "Phantom | None" = field(default=None, repr=False)
    saved: "SavedResult | None" = field(default=None, repr=False)
    result: "Result | None" = field(default=None, repr=False)
    stroke: "StrokeSummary | None" = field(default=None, repr=False)
    read_options: dict[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of_series(cls, name: str, series: Series, phantom: "Phantom | None" = None) -> "Study":
        interval = float(np.median(np.diff(series.times))) if len(series.times) > 1 else 1.0
        grid = Grid(series.data.shape[1:], series.affine, interval, series.oriented)
        return cls(name, grid, series, phantom)

    @classmethod
    def of_saved(cls, name: str, saved: "SavedResult") -> "Study":
        grid = Grid(saved.mask.shape, saved.affine, oriented=saved.oriented)
        return cls(name, grid, saved=saved)

    @property
    def modality(self) -> str | None:
        if self.saved is not None:
            return self.saved.record["input"].get("modality")
        return self.series.modality if self.series else None

    @cached_property
    def typical_image(self) -> np.ndarray:
        """(y, x) an image of the middle slice, from which the grey window is set."""
        z = self.grid.shape[0] // 2
        if self.series is not None:
            # Concentration has nothing to show before the bolus.
            frame = len(self.series.times) // 3 if self.series.modality == "concentration" else 0
            return np.asarray(self.series.data[frame, z])
        assert self.saved is not None
        return np.asarray(self.saved.anatomy[z])

    def __deepcopy__(self, memo: dict[int, Any]) -> "Study":
        return self  # a copied layer still belongs to this study


class Tag(NamedTuple):
    """A layer's study, and its `role` there, such as "series" or "cbf_mean"."""

    study: Study
    role: str


def tag_of(layer: Any) -> Tag | None:
    return layer.metadata.get(TAG)

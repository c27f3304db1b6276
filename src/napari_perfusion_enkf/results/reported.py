"""A result as its pictures and report see it, whether it was just made or loaded."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.settings import Settings
from ..study.maps import MapInfo, describe
from ..study.result import Result
from .folder import SavedResult
from .provenance import run_record
from .record import Record, plain


@dataclass(frozen=True, eq=False)
class Reported:
    """`maps`, `mask` and `anatomy` are (z, y, x). The rest is in `record`, as in run.json."""

    maps: dict[str, np.ndarray]
    mask: np.ndarray
    anatomy: Any
    settings: Settings
    warnings: tuple[str, ...]
    record: Record

    @classmethod
    def of(cls, result: Result | SavedResult) -> "Reported":
        if isinstance(result, Result):
            anatomy, record = result.prepared.anatomy, plain(run_record(result, None))
        else:
            anatomy, record = result.anatomy, result.record
        return cls(result.maps, result.mask, anatomy, result.settings, result.warnings, record)

    @property
    def affine(self) -> np.ndarray:
        return np.array(self.record["input"]["affine"], float)

    @property
    def filled_slices(self) -> list[int]:
        return [z for z in self.record["slices"] if self.mask[z].any()]

    def describe(self, name: str) -> MapInfo:
        return describe(name, self.record["relative"], self.settings.per_mass)

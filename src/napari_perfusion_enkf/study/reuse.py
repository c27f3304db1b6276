"""Which steps of an earlier run still hold for a new one."""

from dataclasses import fields

import numpy as np

from ..core.curve import Curve
from ..core.settings import MODEL_SETTINGS, STROKE_SETTINGS, Settings
from .maps import STROKE_MAPS
from .result import Result

# What a step does not depend on is listed, so that a new setting repeats every step.
_AFTER_LEARNING = {*STROKE_SETTINGS, "flow_ranges", "second_opinion", "threads"}
_AFTER_PREPARING = _AFTER_LEARNING.union(
    ("model", "substeps", "noise_variance", "density", "haematocrit_factor"),
    *MODEL_SETTINGS.values(),
)


def has_same_preparation(
    earlier: Result, settings: Settings, aif: Curve | np.ndarray | None, mask: np.ndarray | None
) -> bool:
    """For a run on the same series."""
    is_given_alike = _is_equal(aif, earlier.given_aif) and _is_equal(mask, earlier.given_mask)
    return is_given_alike and _changed(earlier.settings, settings) <= _AFTER_PREPARING


def has_same_model(earlier: Result, settings: Settings) -> bool:
    """For a run with the same preparation."""
    return _changed(earlier.settings, settings) <= _AFTER_LEARNING


def lasting_maps(earlier: Result, slices: tuple[int, ...]) -> dict[str, np.ndarray]:
    """For a run with the same model. A map's name says all else that it depends on."""
    if slices != earlier.slices:
        return {}
    return {name: values for name, values in earlier._made.items() if name not in STROKE_MAPS}


def _changed(first: Settings, second: Settings) -> set[str]:
    names = (field.name for field in fields(Settings))
    return {name for name in names if getattr(first, name) != getattr(second, name)}


def _is_equal(first: Curve | np.ndarray | None, second: Curve | np.ndarray | None) -> bool:
    if isinstance(first, Curve) and isinstance(second, Curve):
        return first is second or (
            np.array_equal(first.times, second.times)
            and np.array_equal(first.values, second.values)
        )
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    return first is None and second is None

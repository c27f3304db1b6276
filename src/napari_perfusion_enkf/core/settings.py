"""Every choice that a run depends on, with its default."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal

from .errors import InputError

MODELS = ("adaptive", "paper")
FLOW_DEFINITIONS = ("k0", "max")
UNITS = {
    "cbf": "ml/100 ml/min",
    "cbv": "ml/100 ml",
    "mtt": "s",
    "tmax_svd": "s",
    "tmax": "s",
    "delay": "s",
}
MAX_ENSEMBLE_SIZE = 200_000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of a run; the widget and the command line take their defaults from here.

    Attributes
    ----------
    model
        "adaptive" learns its prior from the scan; "paper" is Zaspel's ensemble Kalman filter.
    substeps
        Quadrature steps per frame interval. None gives a step near 0.0625 s.
    noise_variance
        Variance of one measurement, in concentration units squared. None estimates it per voxel.
    density
        Tissue density in g/ml. Flow and volume are divided by it.
    haematocrit_factor
        Flow and volume are multiplied by it.
    seed
        Fixes every random draw.
    threads
        Worker threads. None uses every core. Results do not depend on it.
    spatial
        Adaptive model: on images, let a voxel's neighbours inform its prior.
    ensemble_size
        Paper's model: number of members.
    alpha
        Paper's model: variance that the kernel gains per second, in 1/s^3.
    correlation_length
        Paper's model: smoothness of the kernel, in seconds.
    sigma_0
        Paper's model: the first standard deviation of the kernel, in units of sqrt(alpha x 1 s).
    flow_definition
        Paper's model: flow is the kernel at lag zero ("k0") or its maximum ("max").
    kernel_duration
        Paper's model: the longest lag, in seconds. None takes the length of the scan.
    motion_correction
        Register the frames rigidly.
    baseline_frames
        Number of frames before the bolus. None finds them.
    leakage_correction
        DSC: remove the effect of contrast agent that leaves the vessels.
    venous_scaling
        CT: scale an AIF taken from the image to a vein's area, against partial volume.
    flow_ranges
        (low, high) pairs in ml/100 ml/min; each gives a map of P(low <= flow < high).
    core_fraction
        Stroke summary: core is flow below this share of normal tissue's.
    tmax_threshold
        Stroke summary: hypoperfusion is Tmax above this many seconds.
    """

    model: Literal["adaptive", "paper"] = "adaptive"
    substeps: int | None = None
    noise_variance: float | None = None
    density: float = 1.0
    haematocrit_factor: float = 1.0
    seed: int = 0
    threads: int | None = None

    spatial: bool = True

    ensemble_size: int = 5000
    alpha: float = 1e-9
    correlation_length: float = 2.0
    sigma_0: float = 100.0
    flow_definition: Literal["k0", "max"] = "k0"
    kernel_duration: float | None = None

    motion_correction: bool = True
    baseline_frames: int | None = None
    leakage_correction: bool = False
    venous_scaling: bool = True

    flow_ranges: tuple[tuple[float, float], ...] = ((-math.inf, 10), (20, 40), (50, math.inf))
    core_fraction: float = 0.3
    tmax_threshold: float = 6.0

    def __post_init__(self) -> None:
        self._check_choice("model", MODELS)
        self._check_choice("flow_definition", FLOW_DEFINITIONS)
        for name in ("spatial", "motion_correction", "leakage_correction", "venous_scaling"):
            self._check_choice(name, (True, False))
        self._check_whole("ensemble_size", 2, MAX_ENSEMBLE_SIZE)
        self._check_whole("seed", 0)
        for name in ("substeps", "threads", "baseline_frames"):
            if getattr(self, name) is not None:
                self._check_whole(name, 1)
        for name in ("density", "haematocrit_factor", "alpha", "correlation_length", "sigma_0"):
            self._check_positive(name)
        self._check_positive("tmax_threshold")
        self._check_positive("core_fraction", below=1)
        for name in ("noise_variance", "kernel_duration"):
            if getattr(self, name) is not None:
                self._check_positive(name)
        object.__setattr__(self, "flow_ranges", _checked_ranges(self.flow_ranges))

    def _check_choice(self, name: str, choices: tuple[object, ...]) -> None:
        if getattr(self, name) not in choices:
            raise InputError(f"{name} must be one of {choices}, not {getattr(self, name)!r}.")

    def _check_whole(self, name: str, least: int, most: float = math.inf) -> None:
        value = getattr(self, name)
        if not isinstance(value, Integral) or not least <= int(value) <= most:
            span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
            raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
        object.__setattr__(self, name, int(value))

    def _check_positive(self, name: str, below: float = math.inf) -> None:
        value = getattr(self, name)
        if not isinstance(value, Real) or not 0 < float(value) < below:
            limit = "" if below == math.inf else f" below {below}"
            raise InputError(f"{name} must be a positive number{limit}, not {value!r}.")
        object.__setattr__(self, name, float(value))


def _checked_ranges(ranges: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    try:
        pairs = tuple((float(low), float(high)) for low, high in ranges)
    except (TypeError, ValueError):
        raise InputError(f"flow_ranges must be (low, high) pairs, not {ranges!r}.") from None
    for low, high in pairs:
        if not low < high:
            raise InputError(f"A flow range needs low < high, not ({low:g}, {high:g}).")
    return pairs

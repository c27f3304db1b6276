"""What every format hands to `read_series`: the series it found, ready to be loaded."""

from collections.abc import Callable
from dataclasses import dataclass

from ..core.series import Modality, Series
from .lazy import Shape

TYPE_THE_INTERVAL = "Type the frame interval in seconds (--interval)."


@dataclass(frozen=True)
class Candidate:
    """A series in a file or folder.

    `load(interval, echo)` returns it or raises an InputError. An interval in seconds replaces
    the stored times; echoes count from 1. `echo_times` has one entry per echo, in seconds.
    """

    description: str
    modality: Modality | None
    shape: Shape
    load: Callable[[float | None, int], Series]
    echo_times: tuple[float | None, ...] = ()


def static_message(subject: object) -> str:
    return (
        f"{subject} is a static image, not a time course: each slice was measured once. "
        "Open the dynamic (perfusion) series, with all of its frames."
    )

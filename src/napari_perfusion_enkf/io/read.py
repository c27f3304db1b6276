"""Open a perfusion series, whatever its format."""

import math
import os
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path

import numpy as np

from ..core.errors import InputError
from ..core.series import Modality, Series
from .candidate import Candidate
from .damage import reading
from .dicom.assemble import dicom_candidates
from .dicom.scan import holds_dicom, is_dicom
from .lazy import Shape
from .nifti import NiftiImage, is_nifti, nifti_candidate
from .phantom_folder import is_phantom_folder, phantom_candidate
from .sidecar import LONGEST_ECHO_TIME

USUAL_INTERVALS = (0.1, 6.0)
FEWEST_BOLUS_FRAMES = 5  # beside such a series, a repeated localizer is no rival


@dataclass(frozen=True)
class SeriesInfo:
    """One line of a listing.

    `number` counts from 1, `shape` is (t, z, y, x), `interval` is the median in seconds and
    `echo_times` has an entry per echo, in seconds. `problem` says why the series does not open
    without further choices, or is None.
    """

    number: int
    description: str
    modality: Modality | None
    shape: Shape
    interval: float | None
    echo_times: tuple[float | None, ...]
    problem: str | None


def read_series(
    path: str | os.PathLike[str],
    *,
    series: int | None = None,
    echo: int | None = None,
    interval: float | None = None,
    modality: Modality | None = None,
    echo_time: float | None = None,
) -> Series:
    """Open a DICOM folder or file, a 4D NIfTI image or a phantom folder. Pixels load lazily.

    Parameters
    ----------
    series
        The number that `perfusion-enkf info` shows. Needed if there are several time courses.
    echo
        Which echo, counted from 1. Needed if there are several.
    interval
        Seconds between frames; replaces the stored times.
    modality, echo_time
        Replace what the files say. The echo time is in seconds.

    Raises
    ------
    InputError
        With the cause and the way on. A damaged file may raise it later, when pixels are read.
    """
    _check_seconds("frame interval", interval, below=math.inf)
    _check_seconds("echo time", echo_time, below=LONGEST_ECHO_TIME)
    source = _existing(path)
    candidate = _choose(_candidates(source), series, source)
    loaded = candidate.load(interval, _chosen_echo(candidate, echo))
    warnings = loaded.warnings
    if not USUAL_INTERVALS[0] <= _interval(loaded) <= USUAL_INTERVALS[1]:
        warnings += (f"A frame interval of {_interval(loaded):.4g} s is unusual for perfusion.",)
    return replace(
        loaded,
        modality=modality or loaded.modality,
        echo_time=echo_time or loaded.echo_time,
        source=source,
        warnings=warnings,
    )


def list_series(path: str | os.PathLike[str]) -> list[SeriesInfo]:
    """Every series under `path`, usable or not. Raises InputError if there is none."""
    candidates = _candidates(_existing(path))
    return [_info(number, candidate) for number, candidate in enumerate(candidates, 1)]


def looks_readable(path: str | os.PathLike[str]) -> bool:
    """A quick look at a few file headers, which never raises."""
    try:
        source = _existing(path)
        if source.is_file():
            return _may_be_dynamic(source) if is_nifti(source) else is_dicom(source)
        return is_phantom_folder(source) or holds_dicom(source) or bool(_dynamic_niftis(source))
    except (InputError, OSError):
        return False


def _existing(path: str | os.PathLike[str]) -> Path:
    source = Path(path).expanduser().absolute()  # workers have another working directory
    with reading(source):
        if not source.exists():
            raise InputError(f"{source} does not exist.")
        if not (source.is_file() or source.is_dir()):
            raise InputError(f"{source} is neither a file nor a folder.")
    return source


def _candidates(source: Path) -> list[Candidate]:
    if source.is_file() and is_nifti(source):
        return [nifti_candidate(source)]
    if is_phantom_folder(source):
        return [phantom_candidate(source)]
    found = dicom_candidates(source) or list(map(nifti_candidate, _dynamic_niftis(source)))
    if not found:
        raise InputError(
            f"{source} holds no series that can be read. Open a DICOM folder or file, a 4D NIfTI "
            "image (.nii, .nii.gz) or a phantom folder; unpack an archive first."
        )
    return found


def _dynamic_niftis(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.glob("*")) if is_nifti(path) and _may_be_dynamic(path)]


def _may_be_dynamic(path: Path) -> bool:
    try:
        return NiftiImage(path).shape[0] > 1
    except InputError:
        return True  # so that opening it says what is wrong


def _choose(candidates: list[Candidate], number: int | None, source: Path) -> Candidate:
    if number is not None:
        if number not in range(1, len(candidates) + 1):
            raise InputError(f"{source} has no series {number}. It holds:{_menu(candidates)}")
        return candidates[int(number) - 1]
    dynamic = [candidate for candidate in candidates if candidate.shape[0] > 1]
    dynamic = [each for each in dynamic if each.shape[0] >= FEWEST_BOLUS_FRAMES] or dynamic
    if len(dynamic or candidates) == 1:
        return (dynamic or candidates)[0]
    if dynamic:
        raise InputError(
            f"{source} holds {len(dynamic)} time courses. Choose one by its number (--series):"
            + _menu(candidates)
        )
    for unreadable in (candidate for candidate in candidates if not candidate.shape[0]):
        return unreadable  # perhaps the time course; loading it says what is wrong
    raise InputError(
        f"{source} holds only static images, no time course. Open the dynamic (perfusion) "
        f"series, with all of its frames. Found:{_menu(candidates)}"
    )


def _menu(candidates: list[Candidate]) -> str:
    return "".join(
        f"\n  {number}: {each.description} (frames: {each.shape[0]}, slices: {each.shape[1]})"
        for number, each in enumerate(candidates, 1)
    )


def _chosen_echo(candidate: Candidate, echo: int | None) -> int:
    count = max(len(candidate.echo_times), 1)
    if echo is None and count > 1 and candidate.shape[0] > 1:
        choices = ", ".join(
            f"{number} (TE {1000 * time:g} ms)" if time else str(number)
            for number, time in enumerate(candidate.echo_times, 1)
        )
        raise InputError(
            f"{candidate.description} has {count} echoes or kinds of image at each position and "
            f"time. Choose an echo (--echo): {choices}."
        )
    if echo is not None and echo not in range(1, count + 1):
        raise InputError(f"{candidate.description} has no echo {echo}: it has {count}.")
    return int(echo or 1)


def _info(number: int, candidate: Candidate) -> SeriesInfo:
    interval = problem = None
    try:
        interval = _interval(candidate.load(None, 1))
        _chosen_echo(candidate, None)
    except InputError as error:
        problem = str(error)
    return SeriesInfo(
        number,
        candidate.description,
        candidate.modality,
        candidate.shape,
        interval,
        candidate.echo_times,
        problem,
    )


def _interval(series: Series) -> float:
    return round(float(np.median(np.diff(series.times))), 6)


def _check_seconds(name: str, value: float | None, below: float) -> None:
    if value is not None and not (isinstance(value, Real) and 0 < float(value) < below):
        limit = "" if below == math.inf else f" below {below:g}"
        raise InputError(f"The {name} must be a positive number of seconds{limit}, not {value!r}.")

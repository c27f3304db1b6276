"""An arterial input function (AIF) from a table of times and values."""

import os
import re
from pathlib import Path

import numpy as np

from ..core.curve import Curve
from ..core.errors import InputError
from .table import TextTable, read_table

_SECONDS_PER_UNIT = {
    r"(t|time)?(ms|msecs?)|millis\w*": 1e-3,
    r"(t|time)?mins?|minut\w*": 60.0,
    r"s|secs?|se[ck][ou]nd\w*": 1.0,
}
_TIME = rf"t|times?|timestamp|zeit|temps|tiempo|tempo|tijd|{'|'.join(_SECONDS_PER_UNIT)}"
_COUNTER = r"frames?|index|volume|dynamic|n|no|nr|number"
_ARTERY = r"aif|arter\w*"
MIN_SAMPLES = 3
UNCOVERED_SHARE = 0.1  # of the scan, at its end
LONGEST_IN_SCANS = 30


def read_aif(path: str | os.PathLike[str], frame_times: np.ndarray) -> Curve:
    """Read (time, value) rows, or one value for each of `frame_times` (t,).

    Times count from the first frame, in seconds unless the heading says ms or min.
    The curve keeps the table's own time grid.
    """
    table = read_table(Path(path).expanduser())
    frame_times = np.asarray(frame_times, float)
    time_column, value_column = _columns(table)
    if len(table.rows) < MIN_SAMPLES:
        raise InputError(f"{table.path} has too few rows of numbers ({len(table.rows)}).")
    if time_column is None:
        times, (values,) = frame_times, table.numbers([value_column])
        if len(values) != len(times):
            raise InputError(
                f"{table.path} has {len(values)} values and no times, but the series has "
                f"{len(times)} frames. Give one value per frame, or add a column 'time_s'."
            )
    else:
        times, values = table.numbers([time_column, value_column])
        times = times * _seconds_per_unit(table.names[time_column])
        order = _rising_order(times, table)
        times, values = times[order], values[order]
        _check_coverage(times, frame_times, table.path)
    if not np.isfinite(values).all() or values.max() <= max(values[-1], 0):
        raise InputError(
            f"{table.path} holds no bolus: its values must be finite, rise above 0 and fall "
            "again. Check that it has a column of concentrations."
        )
    return Curve(times, values)


def _says(heading: str, pattern: str) -> bool:
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading).lower())
    return any(re.fullmatch(pattern, word) for word in words)


def _columns(table: TextTable) -> tuple[int | None, int]:
    """The column of times, if any, and that of values."""
    names = table.names
    if len(names) == 1:
        return None, 0
    columns = range(len(names))
    arteries = [column for column in columns if _says(names[column], _ARTERY)]
    clocks = [column for column in columns if _says(names[column], _TIME)]
    clocks = [column for column in clocks if column not in arteries] or clocks
    counters = [column for column in columns if _says(names[column], _COUNTER)]
    if not names[0] and all(names[1:]):
        counters.append(0)  # the index that pandas and R write
    time = clocks[0] if clocks else None
    if time is None and 0 not in counters and len(names) == 2:
        time = 1 if arteries == [0] and names[1] else 0
    others = [column for column in columns if column != time]
    named = [column for column in others if column in arteries]
    values = named or [column for column in others if column not in counters] or others
    if len(values) != 1 or (time is None and not counters):
        raise InputError(
            f"{table.path} has {len(names)} columns, and it is unclear which hold the times and "
            "the AIF. Head them 'time_s' and 'aif'."
        )
    return time, values[0]


def _seconds_per_unit(heading: str) -> float:
    return next((unit for word, unit in _SECONDS_PER_UNIT.items() if _says(heading, word)), 1.0)


def _rising_order(times: np.ndarray, table: TextTable) -> slice:
    if (np.diff(times) < 0).all():
        return slice(None, None, -1)
    stalls = np.flatnonzero(~(np.diff(times) > 0))
    if stalls.size:
        raise InputError(
            f"{table.path}, line {table.rows[stalls[0] + 1][0]}: times must rise, but "
            f"{times[stalls[0] + 1]:g} s follows {times[stalls[0]]:g} s. Sort the table by time, "
            "and head its columns 'time_s' and 'aif'."
        )
    return slice(None)


def _check_coverage(times: np.ndarray, frame_times: np.ndarray, path: Path) -> None:
    """A table in another unit or on another clock would give a plausible but wrong map."""
    start, end = frame_times[0], frame_times[-1]
    slack = max(UNCOVERED_SHARE * (end - start), np.diff(frame_times).max(initial=0))
    if (
        times[-1] < end - slack
        or times[0] > (start + end) / 2
        or times[-1] - times[0] > LONGEST_IN_SCANS * (end - start)
    ):
        raise InputError(
            f"{path} runs from {times[0]:g} to {times[-1]:g} s, but the scan from {start:g} to "
            f"{end:g} s. Times must count from the first frame and cover the scan. If they are "
            "not seconds, name the unit in the heading: 'time_ms' or 'time_min'."
        )

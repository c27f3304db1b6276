"""A table of numbers in a text file, as people and spreadsheets save it."""

import csv
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.errors import InputError
from .text import read_text

MAX_ROWS = 50_000
MAX_CELLS = 500_000
_DELIMITERS = "\t;| ,"  # the comma last: decimal commas split lines too
_NUMBER = re.compile(r"[-+]?(\d+([.,' ]\d{3})*([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_STARTS_AS_NUMBER = re.compile(r"[-+.,]*\d")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_PUNCTUATION = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u200b": None})

Row = tuple[int, list[str]]  # line number and cells


@dataclass(frozen=True)
class TextTable:
    """`names` has a heading per column, empty if none; `rows` hold the cells as written."""

    path: Path
    names: list[str]
    rows: list[Row]
    delimiter: str

    def numbers(self, columns: list[int]) -> np.ndarray:
        """(columns, rows) values. Other columns may hold anything."""
        cells = [(line, row[column]) for column in columns for line, row in self.rows]
        for line, cell in cells:
            if not _is_number(cell):
                found = f"{cell!r:.40} is not a number" if cell else "a value is missing"
                raise InputError(f"{self.path}, line {line}: {found}. Correct or delete the line.")
        marks = {_decimal_mark(cell) for _, cell in cells} - {""}
        values = [self._value(line, cell, marks) for line, cell in cells]
        return np.reshape(values, (len(columns), -1))

    def _value(self, line: int, cell: str, marks: set[str]) -> float:
        """`marks` are the decimal marks that the table is seen to use."""
        mark = _decimal_mark(cell)
        if _GROUPED.fullmatch(cell):
            if len(marks) == 1:
                (mark,) = marks
            elif "." in cell and self.delimiter != ";":
                mark = "."
            else:
                raise InputError(
                    f"{self.path}, line {line}: {cell} could hold a decimal mark or a thousands "
                    "separator. Save the table with decimal points and no such separators."
                )
        digits = re.sub("[.,' ]", lambda found: "." if found[0] == mark else "", cell)
        return float(digits)


def _decimal_mark(cell: str) -> str:
    """The character that can only be this number's decimal mark, or ''."""
    marks = re.findall("[.,]", cell)
    if not marks or _GROUPED.fullmatch(cell) or marks.count(marks[-1]) > 1:
        return ""
    return marks[-1]


def read_table(path: Path) -> TextTable:
    """Find the delimiter, the headings and the numbers among titles, notes and blank rows."""
    text = unicodedata.normalize("NFKC", read_text(path)).translate(_PUNCTUATION)
    lines = [(number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip()]
    if len(lines) > MAX_ROWS:
        raise InputError(f"{path} is over the limit of {MAX_ROWS:,} rows.")
    try:
        delimiter = _delimiter([line.strip() for _, line in lines])
        rows = [(number, _cells(line, delimiter)) for number, line in lines]
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}).") from None
    rows = _upright([row for row in rows if any(row[1])])
    width = max((len(cells) for _, cells in rows), default=0)
    if width * len(rows) > MAX_CELLS:
        raise InputError(f"{path} is over the limit of {MAX_CELLS:,} cells.")
    rows = [(number, cells + [""] * (width - len(cells))) for number, cells in rows]
    start, stop = _extent([cells for _, cells in rows], path)
    body = [row for row in rows[start:stop] if not _is_comment(row[1])]
    used = [i for i in range(width) if any(_STARTS_AS_NUMBER.match(row[i]) for _, row in body)]
    body = [(number, [cells[column] for column in used]) for number, cells in body]
    return TextTable(path, _headings(rows[:start], used, delimiter), body, delimiter)


def _extent(rows: list[list[str]], path: Path) -> tuple[int, int]:
    """From the first number in the first column of numbers, to the last row with any."""
    numeric = np.array(
        [[not _is_comment(row) and _is_number(cell) for cell in row] for row in rows], bool, ndmin=2
    )
    if not numeric.any():
        raise InputError(f"{path} holds no rows of numbers. Put any units in the headings.")
    counts = numeric.sum(axis=0)
    first_column = numeric[:, np.argmax(counts > counts.max() / 2)]
    return int(first_column.argmax()), int(np.flatnonzero(numeric.any(axis=1))[-1]) + 1


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip().strip("'") for cell in cells]


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "%", "//"))


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) and not cell.endswith(",")


def _count_numbers(cells: list[str]) -> int:
    return sum(map(_is_number, cells))


def _delimiter(lines: list[str]) -> str:
    """The delimiter that splits most lines into numbers."""
    counts = {
        delimiter: sum(_count_numbers(_cells(line, delimiter)) > 1 for line in lines)
        for delimiter in _DELIMITERS
    }
    most = max(counts.values())
    if most <= max(_count_numbers(lines), 2) / 2:  # one column, perhaps beside notes
        return max(
            _DELIMITERS,
            key=lambda each: sum(_count_numbers(_cells(line, each)) > 0 for line in lines),
        )
    best = next(each for each in _DELIMITERS if counts[each] >= 0.8 * most)
    return "\t" if best == "," and _has_decimal_commas(lines) else best


def _has_decimal_commas(lines: list[str]) -> bool:
    """Is `12,5` one number? Not under a heading with a comma, nor if 12 is a rising time."""
    rows = [line for line in lines if _is_number(_cells(line, ",")[0])]
    if len(rows) < 2 or _count_numbers(rows) < len(rows):
        return False
    headings = lines[: lines.index(rows[0])]
    if any(row.count(",") > 1 or "." in row for row in rows) or "," in "".join(headings[-1:]):
        return False
    wholes = [float(re.sub("[' ]", "", _cells(row, ",")[0]) or 0) for row in rows]
    return bool(abs(np.sign(np.diff(wholes)).mean()) < 0.7)


def _upright(rows: list[Row]) -> list[Row]:
    """Turn a table whose samples run along one or two lines."""
    long = [row for row in rows if _count_numbers(row[1]) > 3]
    if not 0 < len(long) <= 2 or len({len(cells) for _, cells in long}) > 1:
        return rows
    if sum(_count_numbers(cells) > 1 for _, cells in rows) > len(long):
        return rows
    columns = zip(*(cells for _, cells in long), strict=True)
    return [(long[-1][0], list(cells)) for cells in columns if any(cells)]


def _headings(above: list[Row], used: list[int], delimiter: str) -> list[str]:
    """The last row above the numbers that spans them, joined to the row above if that is words."""
    spanning = []
    for _, cells in above:
        if delimiter == " ":  # "# time (ms) aif" has two headings, and a sentence has none
            cells = re.findall(r"[^\s#%]+(?: [(\[][^)\]]*[)\]])?", " ".join(cells))
            cells = cells if len(cells) == used[-1] + 1 else []
        if len(cells) > used[-1] and cells[used[-1]]:
            spanning.append([cells[column] for column in used])
    if not spanning:  # a heading that does not line up may still name the unit
        return [" ".join(above[-1][1]) if above else ""] + [""] * (len(used) - 1)
    names = [row for row in spanning[-2:-1] if not any(map(_STARTS_AS_NUMBER.match, row))]
    return [" ".join(parts).strip() for parts in zip(*names, spanning[-1], strict=True)]

"""A small table of results."""

import os
from dataclasses import dataclass
from pathlib import Path

from ..io.atomic import write_csv


@dataclass(frozen=True)
class Table:
    """`rows` hold one value for each of `columns`; NaN stands for a number that is unknown."""

    columns: tuple[str, ...]
    rows: list[tuple[str | float, ...]]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write CSV, replacing any file at `path`."""
        write_csv(Path(path).expanduser(), self.columns, self.rows)

"""A small table of results."""

import os
from dataclasses import dataclass
from pathlib import Path

from ..io.atomic import write_csv


@dataclass(frozen=True)
class Table:
    """A small table of results.

    Attributes
    ----------
    columns
        Their titles.
    rows
        One value for each column; NaN stands for a number that is unknown.

    Examples
    --------
    >>> from napari_perfusion_enkf import Table
    >>> table = Table(("region", "ml"), [("core", 12.5)])
    >>> dict(zip(table.columns, table.rows[0]))
    {'region': 'core', 'ml': 12.5}
    """

    columns: tuple[str, ...]
    rows: list[tuple[str | float, ...]]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write CSV.

        Parameters
        ----------
        path
            Any file there is replaced.
        """
        write_csv(Path(path).expanduser(), self.columns, self.rows)

"""A file as it was when its header was read, so that a later change cannot pass unnoticed."""

import functools
import zipfile
from pathlib import Path
from typing import IO, NamedTuple, Self

from .errors import InputError


class InputFile(NamedTuple):
    """A file on disk or, with `member`, one inside the zip archive `container`.

    `stamp` is the container's size and time of change, and `size` the content's length in bytes.
    """

    container: Path
    stamp: tuple[int, int]
    size: int
    member: str = ""

    @classmethod
    def of(cls, path: Path) -> Self:
        stamp = _stamp(path)
        return cls(path, stamp, stamp[0])

    @property
    def path(self) -> Path:
        """What messages call it."""
        return self.container / self.member.lstrip("/") if self.member else self.container

    def check_unchanged(self) -> None:
        if _stamp(self.container) != self.stamp:
            raise InputError(f"{self.container} has changed since it was opened. Open it again.")

    def open(self) -> IO[bytes]:
        self.check_unchanged()
        if self.member:
            return _archive(self.container, self.stamp).open(self.member)
        return self.container.open("rb")


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@functools.lru_cache(maxsize=1)  # opening an archive parses its whole directory
def _archive(path: Path, stamp: tuple[int, int]) -> zipfile.ZipFile:
    return zipfile.ZipFile(path)

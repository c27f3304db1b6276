"""Temporary files that last as long as the object that uses them."""

import tempfile
import weakref
from contextlib import suppress
from typing import IO


def scratch_file(owner: object) -> IO[bytes]:
    """A nameless file, which is closed when `owner` goes."""
    file = tempfile.TemporaryFile(prefix="perfusion-enkf-")  # noqa: SIM115
    weakref.finalize(owner, _discard, file)
    return file


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # on a full disk, closing fails to flush once more
        file.close()

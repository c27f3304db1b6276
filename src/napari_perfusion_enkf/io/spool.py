"""Decompressed pixels, kept in a nameless temporary file: unpacked once, yet not held in RAM."""

import contextlib
import functools
import os
import threading
import uuid
import weakref
from collections.abc import Hashable, Iterator
from typing import IO

from ..core.errors import InputError
from ..core.scratch import scratch_file


class Spool:
    """Blocks of bytes by key. Hold `lock` around `put` and `get`.

    A pickled spool arrives empty, and all its copies in one process share their content.
    """

    def __init__(self, name: str | None = None) -> None:
        self.name = name or uuid.uuid4().hex
        self.lock = threading.Lock()
        self._locks: dict[Hashable, threading.Lock] = {}
        self._places: dict[Hashable, tuple[int, int]] = {}
        self._file: IO[bytes] | None = None
        self._failure = ""
        _ALIVE[self.name] = self

    def __reduce__(self) -> tuple[object, tuple[str]]:
        return _restored, (self.name,)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._places

    def lock_for(self, key: Hashable) -> threading.Lock:
        """Held while some blocks are made, so that other threads can make others meanwhile."""
        return self._locks.setdefault(key, threading.Lock())

    @contextlib.contextmanager
    def filling(self) -> Iterator[None]:
        """After an error, forget every block and raise it again on each later attempt."""
        if self._failure:
            raise InputError(self._failure)
        try:
            yield
        except InputError as error:
            self._places.clear()
            self._failure = str(error)
            raise

    def put(self, key: Hashable, block: bytes) -> None:
        try:
            self._file = self._file or scratch_file(self)
            offset = self._file.seek(0, os.SEEK_END)
            self._file.write(block)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"Compressed images cannot be unpacked into the temporary folder: "
                f"{error.strerror}. Free some space, or point TMPDIR to a larger disk."
            ) from None
        self._places[key] = offset, len(block)

    def get(self, key: Hashable) -> bytes:
        offset, size = self._places[key]
        assert self._file is not None
        self._file.seek(offset)
        return self._file.read(size)


_ALIVE: weakref.WeakValueDictionary[str, Spool] = weakref.WeakValueDictionary()
_RESTORING = threading.Lock()


@functools.lru_cache(maxsize=2)  # a worker keeps its latest spools from one task to the next
def _restored(name: str) -> Spool:
    with _RESTORING:
        return _ALIVE.get(name) or Spool(name)

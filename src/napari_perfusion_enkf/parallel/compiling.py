"""How loops are compiled.

Compiled loops release the GIL and run on our own thread pool. Those that call each other share a
module, because Numba's cache does not notice edits in another file.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba


def compiled(*, reorder_sums: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile on first use, keeping NaN intact.

    `reorder_sums` lets a sum vectorise. Loops across voxels never need it, so a voxel's result
    does not depend on which other voxels share its chunk.
    """
    flags = {"contract", "reassoc", "nsz"} if reorder_sums else {"contract"}

    def compile_(function: Callable[..., Any]) -> Any:
        jit = partial(numba.njit, function, nogil=True, fastmath=flags, error_model="numpy")
        try:
            return jit(cache=True)
        except RuntimeError:  # no folder for the cache can be written, so each run compiles
            return jit()

    return compile_

"""How the Numba kernels are compiled.

Kernels release the GIL and run on our own thread pool. Those that call each other share a
module, because Numba's cache does not notice edits in another file.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba


def kernel(*, reorder_sums: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile on first use, keeping NaN intact.

    `reorder_sums` lets a sum vectorise. Loops across voxels never need it, so a voxel's result
    does not depend on which other voxels share its chunk.
    """
    flags = {"contract", "reassoc", "nsz"} if reorder_sums else {"contract"}

    def compile_(function: Callable[..., Any]) -> Any:
        return numba.njit(nogil=True, cache=True, fastmath=flags, error_model="numpy")(function)

    return compile_


def needs_compiling() -> bool:
    """Whether no kernel has been cached yet, as on the first run after installing."""
    from . import projection

    stats = getattr(projection.project, "stats", None)  # absent when the JIT is switched off
    return stats is not None and not any(Path(stats.cache_path).glob("projection.project*.nbi"))

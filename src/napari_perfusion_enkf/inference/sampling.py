"""The parts of a scan from which models are learned."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..core.errors import InputError
from ..core.progress import Steps
from ..parallel.threads import map_in_steps, spans
from .scan import Scan, UsablePart

T = TypeVar("T")

SAMPLED_VOXELS = 4000  # that stand for the scan's tissue in `Model.sample`
_PIXELS = 500_000  # in the sampled parts together, which are then `_FEWEST` to `_MOST`
_FEWEST, _MOST = 4, 32


def read_parts(
    scan: Scan, parts: list[int], digest: Callable[[UsablePart], T], stage: str, threads: int
) -> Steps[dict[int, T]]:
    """The `digest` of each of `parts` that has a usable curve."""

    def read(index: int) -> dict[int, T]:
        part = scan.usable(index)
        return {index: digest(part)} if part.mask.any() else {}

    found = yield from map_in_steps(read, parts, threads, stage)
    return {index: each for some in found for index, each in some.items()}


def sample_parts(
    scan: Scan, digest: Callable[[UsablePart], T], threads: int
) -> Steps[dict[int, T]]:
    """The `digest` of some evenly spread parts, or of the others if those are empty."""
    filled = np.arange(len(scan.times)) if scan.filled is None else np.flatnonzero(scan.filled)
    count = int(np.clip(_PIXELS * len(scan.times) / math.prod(scan.shape), _FEWEST, _MOST))
    chosen = np.unique(filled[((np.arange(count) + 0.5) * len(filled) / count).astype(int)])
    others = np.setdiff1d(filled, chosen)
    for parts in (chosen, *(others[span] for span in spans(len(others), count))):
        if found := (
            yield from read_parts(scan, parts.tolist(), digest, "Sampling the scan", threads)
        ):
            return found
    raise InputError("No curve in the mask is free of NaN and of absurd or infinite values.")


def even_sample(eligible: list[np.ndarray], count: int, seed: int) -> list[np.ndarray]:
    """For each part's (n,) bool, the indices of its share of about `count` eligible voxels."""
    rng, share = np.random.default_rng(seed), count / max(sum(map(np.sum, eligible)), 1)
    places = map(np.flatnonzero, eligible)
    return [np.sort(rng.permutation(some)[: math.ceil(share * len(some))]) for some in places]

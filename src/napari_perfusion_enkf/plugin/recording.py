"""The maps of one slice after every frame, computed where the user looks first and then kept."""

import numpy as np

from ..analysis.replay import FrameDone, UncertaintyCurve, frame_counts, replay_maps
from ..core.progress import Steps
from ..parallel.threads import map_threads, thread_count
from ..study.result import Result

_MOST_AT_ONCE = 4  # frames; each holds a model and its slices


class Recording:
    """`known` holds the maps by the number of frames used, from `first` on.

    The main thread sets `wanted` while a worker takes the `steps`.
    """

    def __init__(self, result: Result, z: int) -> None:
        self._result, self.z = result, z
        self.first = self.wanted = frame_counts(result)[0]
        self.known: dict[int, dict[str, np.ndarray]] = {}

    def steps(self) -> Steps[UncertaintyCurve]:
        times = self._result.series.times
        total = len(times) + 1 - self.first
        due = set(range(self.first, len(times) + 1))
        threads = min(thread_count(self._result.settings.threads), _MOST_AT_ONCE)
        while due:
            # Of two as near, the later: that is the way in which the slider plays.
            nearest = sorted(due, key=lambda count: abs(count - self.wanted - 0.25))[:threads]
            # Learning is mostly serial, so several frames at once use the cores best.
            map_threads(self._compute, set(nearest) - set(self.known), threads)
            for frames in nearest:
                due.remove(frames)
                maps = self.known[frames]
                yield FrameDone("Replaying", total - len(due), total, frames=frames, maps=maps)
        return UncertaintyCurve.of(times, self.known)

    def _compute(self, frames: int) -> None:
        self.known[frames] = replay_maps(self._result, self.z, frames)

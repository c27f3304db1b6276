"""The maps of one slice after every frame, computed where the user looks first and then kept."""

import numpy as np

from ..analysis.replay import FrameDone, UncertaintyCurve, frame_counts, replay_maps
from ..core.progress import Steps
from ..study.result import Result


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
        counts = set(range(self.first, len(times) + 1))
        due = set(counts)
        while due:
            # Of two as near, the later: that is the way in which the slider plays.
            frames = min(due, key=lambda count: abs(count - self.wanted - 0.25))
            if frames not in self.known:
                self.known[frames] = replay_maps(self._result, self.z, frames)
            due.remove(frames)
            done = len(counts) - len(due)
            yield FrameDone("Replaying", done, len(counts), frames=frames, maps=self.known[frames])
        return UncertaintyCurve.of(times, self.known)

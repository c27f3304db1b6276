"""Long work is a generator of `Progress`; closing the generator cancels the work."""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Progress:
    """How far a run has come; `analyse` passes it to its `progress` function.

    Attributes
    ----------
    stage
        What is being done, in words for the user.
    done, total
        How many parts of this stage are finished, and how many it has.

    Examples
    --------
    >>> def show(progress):
    ...     print(f"{progress.stage}: {progress.done / progress.total:.0%}")
    >>> show(Progress("Filtering", 4, 16))
    Filtering: 25%
    """

    stage: str
    done: int = 0
    total: int = 1


Steps = Generator[Progress, None, T]


def finish(steps: Steps[T], report: Callable[[Progress], object] | None = None) -> T:
    """Run the steps to their end and return their result."""
    with closing(steps):
        while True:
            try:
                progress = next(steps)
            except StopIteration as stop:
                return stop.value
            if report is not None:
                report(progress)

"""Long work is a generator of `Progress`; closing the generator cancels the work."""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Progress:
    """`done` of `total` parts of the named stage are finished."""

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

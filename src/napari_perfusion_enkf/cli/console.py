"""What the commands print. Progress and warnings go to stderr, outcomes to stdout."""

import sys
import time
from collections.abc import Callable, Iterable
from typing import TypeVar

from tqdm import tqdm

from ..core.progress import Progress, Steps, finish

T = TypeVar("T")

_BAR = "{desc:28} {bar:30} {n_fmt}/{total_fmt} [{elapsed}<{remaining}]"
_SECONDS_BETWEEN_LINES = 10
_WIDEST_LABEL = 40  # a longer one pushes only its own value to the right


class Console:
    """Progress is a bar on a terminal, and an occasional line in a log."""

    def __init__(self, quiet: bool = False) -> None:
        self._quiet = quiet
        self._bar: tqdm | None = None
        self._stage = ""
        self._last_line = 0.0

    def run(self, steps: Steps[T], report: Callable[[Progress], None] | None = None) -> T:
        try:
            return finish(steps, report or self.show)
        finally:
            self._end_stage()

    def show(self, progress: Progress) -> None:
        if self._quiet:
            return
        is_new = progress.stage != self._stage
        if is_new:
            self._end_stage()
            self._stage = progress.stage
        if sys.stderr.isatty():
            if self._bar is None:
                self._bar = tqdm(desc=progress.stage, total=1, leave=False, bar_format=_BAR)
            self._bar.total = progress.total
            self._bar.update(progress.done - self._bar.n)
        elif is_new or time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            count = "" if is_new else f" {progress.done}/{progress.total}"
            print(f"{progress.stage}...{count}", file=sys.stderr, flush=True)
            self._last_line = time.monotonic()

    def say(self, text: str) -> None:
        self._end_stage()
        if not self._quiet:
            print(text, flush=True)

    def table(self, rows: Iterable[tuple[str, str]]) -> None:
        rows = list(rows)
        width = max((len(label) for label, _ in rows if len(label) <= _WIDEST_LABEL), default=0)
        self.say("\n".join(f"  {label:{width}}  {text}" for label, text in rows))

    def warn(self, warnings: Iterable[str], prefix: str = "warning") -> None:
        self._end_stage()
        for warning in warnings:
            print(f"{prefix}: {warning}", file=sys.stderr, flush=True)

    def _end_stage(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar, self._stage = None, ""

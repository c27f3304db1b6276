"""Time and peak memory of `perfusion-enkf run`, from DICOM on disk to saved maps and report.

`performance.py` prints the tables.
"""

import itertools
import os
import shutil
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from dicom_studies import write_compressed, write_scan, write_thinner
from pydicom import uid

from napari_perfusion_enkf import load_result

HERE = Path(__file__).resolve().parent
MOTION = 2.0  # mm and degrees

_MEASURED_RUN = """
import sys, time
from napari_perfusion_enkf.cli import main
from peak_memory import peak_gb
status = main(sys.argv[1:])
print(time.process_time(), peak_gb())
sys.exit(status)
"""


@dataclass(frozen=True)
class Case:
    """A study made from the "still" or the "moving" head, with `parts` times as many slices."""

    head: str
    parts: int = 1
    syntax: uid.UID | None = None
    storage: str = "uncompressed"


CASES = {
    "still": Case("still"),
    "moving": Case("moving"),
    "2x": Case("moving", parts=2),
    "jpeg": Case("still", syntax=uid.JPEGLosslessSV1, storage="lossless JPEG"),
    "jpeg2000": Case("still", syntax=uid.JPEG2000Lossless, storage="lossless JPEG 2000"),
    "10x": Case("still", parts=10),
    "10x-moving": Case("moving", parts=10),
}


@dataclass(frozen=True)
class Run:
    """`stages` holds the wall-clock seconds of each stage that the command reports."""

    out: Path
    cpu_seconds: float
    peak_gb: float
    stages: Counter[str]

    @property
    def seconds(self) -> float:
        return self.stages.total()


def measure_run(study: Path, out: Path, *options: str) -> Run:
    """Run the command in a fresh process; the time includes starting Python."""
    command = [sys.executable, "-c", _MEASURED_RUN, "run", study, "--out", out, *options]
    os.sync()  # so that writing the study does not slow down the run
    marks, lines = [("Starting", time.perf_counter())], []
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=HERE, text=True, **pipes) as process:
        for line in process.stdout:
            lines.append(line)
            if line.endswith("...\n"):
                marks.append((line.removesuffix("...\n"), time.perf_counter()))
    marks.append(("", time.perf_counter()))
    if process.returncode:
        raise RuntimeError("".join(lines))
    stages: Counter[str] = Counter()
    for (stage, start), (_, end) in itertools.pairwise(marks):
        stages[stage] += end - start
    cpu_seconds, peak = map(float, lines[-1].split())
    return Run(out, cpu_seconds, peak, stages)


class Studies:
    """Writes each head of `shape` (z, y, x) once into `folder`, and runs each case once."""

    def __init__(self, folder: Path, shape: tuple[int, int, int]) -> None:
        self._folder, self._shape = folder, shape
        self._runs: dict[str, Run] = {}

    def rows(self, names: Sequence[str]) -> Iterator[list[str]]:
        """A header, then a row for each of `CASES` that is named."""
        yield [
            *("Study", "Time, s", "Plain script, s", "Ratio"),
            *("CPU time, s", "Peak memory, GB", "Longest stages, s"),
        ]
        for name in names:
            run, beside = self._run(name), ["", ""]
            if name == CASES[name].head:
                plain = self._plain_seconds(name)
                beside = [f"{plain:.1f}", f"{run.seconds / plain:.1f}"]
            longest = (f"{stage.lower()} {took:.0f}" for stage, took in run.stages.most_common(4))
            costs = f"{run.cpu_seconds:.0f}", f"{run.peak_gb:.2f}", ", ".join(longest)
            yield [self._title(name), f"{run.seconds:.1f}", *beside, *costs]

    def cluster_rows(self) -> Iterator[list[str]]:
        """The moving head on two worker processes of this machine, against the local run."""
        from distributed import LocalCluster

        yield ["Study", "Local, s", "On two dask.distributed workers, s", "Identical maps"]
        local = self._run("moving")
        with LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address=None,
            # Without a dashboard the scheduler still serves a status page.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster:
            options = "--scheduler", cluster.scheduler_address
            remote = measure_run(self._head("moving"), self._folder / "cluster-maps", *options)
        ours, theirs = load_result(local.out).maps, load_result(remote.out).maps
        same = sum(np.array_equal(ours[name], theirs[name], equal_nan=True) for name in ours)
        times = f"{local.seconds:.1f}", f"{remote.seconds:.1f}"
        yield [self._title("moving"), *times, f"{same} of {len(ours)}"]

    def _title(self, name: str) -> str:
        case, (slices, rows, columns) = CASES[name], self._shape
        return f"{columns} x {rows} x {case.parts * slices} x 50, {case.head}, {case.storage}"

    def _head(self, name: str) -> Path:
        study = self._folder / name
        if not study.exists():
            write_scan(study, self._shape, MOTION if name == "moving" else 0)
        return study

    def _run(self, name: str) -> Run:
        if not self._runs:  # so that no timed run compiles
            write_scan(self._folder / "warm-up", (4, 96, 96), MOTION)
            measure_run(self._folder / "warm-up", self._folder / "warm-up-maps")
        if name not in self._runs:
            case, study = CASES[name], self._folder / name
            head = self._head(case.head)
            if case.parts > 1:
                write_thinner(head, study, case.parts)
            elif case.syntax:
                write_compressed(head, study, case.syntax)
            self._runs[name] = measure_run(study, self._folder / f"{name}-maps")
            if study != head:
                shutil.rmtree(study)
        return self._runs[name]

    def _plain_seconds(self, head: str) -> float:
        study, out = self._head(head), self._folder / f"{head}-plain"
        out.mkdir()
        script = HERE / "plain_svd.py"
        start = time.perf_counter()
        subprocess.run([sys.executable, script, study, study.with_suffix(".txt"), out], check=True)
        return time.perf_counter() - start

"""Time and peak memory of `perfusion-enkf run`, from files on disk to saved maps and report.

    python benchmarks/whole_study.py [clinical] [motion] [folder] [3x] [10x]

Each case is written to the temporary folder, run in a fresh process, and removed. The 10x case
needs about 17 GB there. Linux and macOS only.
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from napari_perfusion_enkf import make_phantom

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from dicom_writer import write_dicom

CLINICAL_SLICES = 32

# On Linux, getrusage would report the parent's peak if that was higher, so /proc comes first.
_MEASURED_RUN = """
import pathlib, re, resource, sys
from napari_perfusion_enkf.cli import main
status = main(sys.argv[1:])
usage, proc = resource.getrusage(resource.RUSAGE_SELF), pathlib.Path("/proc/self/status")
peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", proc.read_text())[1]) if proc.exists() else 0
print(usage.ru_utime + usage.ru_stime, peak or usage.ru_maxrss)
sys.exit(status)
"""


@dataclass(frozen=True)
class Measurement:
    """`stages` holds the wall-clock seconds of each stage that the command reports."""

    seconds: float
    cpu_seconds: float
    peak_gb: float
    stages: dict[str, float]


@dataclass(frozen=True)
class Case:
    title: str
    write: Callable[[Path], object]
    options: tuple[str, ...] = ("--no-motion-correction",)


def write_clinical(folder: Path, times: int = 1, motion: float = 0, side: int = 512) -> None:
    """CT of 50 frames as classic DICOM, with 5 HU of noise and a late-arriving lesion."""
    shape = (times * CLINICAL_SLICES, side, side)
    write_dicom(make_phantom(shape=shape, noise=5, delay=8, motion=motion).series, folder)


def write_phantom_folder(folder: Path) -> None:
    """50 cubes and their baseline, in the layout of the Digital Brain Perfusion Phantom."""
    frames = make_phantom(shape=(256, 256, 256), noise=0).series.data
    folder.mkdir()
    for name, t in [("baseline", 0), *((str(t + 1), t) for t in range(len(frames)))]:
        np.asarray(frames[t], "<f4").swapaxes(1, 2).tofile(folder / name)


CASES = {
    "clinical": Case("512 x 512 x 32 x 50 DICOM, motion correction off", write_clinical),
    "motion": Case(
        "the same with 2 mm of motion, corrected", partial(write_clinical, motion=2), ()
    ),
    "folder": Case(
        "256 x 256 x 256 x 50 phantom folder, default settings", write_phantom_folder, ()
    ),
    "3x": Case(
        "512 x 512 x 96 x 50 DICOM, motion correction off", partial(write_clinical, times=3)
    ),
    "10x": Case(
        "512 x 512 x 320 x 50 DICOM, motion correction off", partial(write_clinical, times=10)
    ),
}


def measure_run(study: Path, options: Sequence[str] = ()) -> Measurement:
    """Run the command in a fresh process; the time includes starting Python."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-c", _MEASURED_RUN, "run", str(study), "--out", out, *options]
        marks, lines = [("Starting", time.perf_counter())], []
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with subprocess.Popen(command, text=True, **pipes) as process:
            for line in process.stdout:
                lines.append(line)
                if line.endswith("...\n"):
                    marks.append((line.removesuffix("...\n"), time.perf_counter()))
        marks.append(("", time.perf_counter()))
    if process.returncode:
        raise RuntimeError("".join(lines))
    stages: dict[str, float] = {}
    for (stage, start), (_, end) in itertools.pairwise(marks):
        stages[stage] = stages.get(stage, 0) + end - start
    cpu_seconds, peak = map(float, lines[-1].split())
    return Measurement(sum(stages.values()), cpu_seconds, peak / 1e9, stages)


def measure_case(case: Case, options: Sequence[str] = ()) -> Measurement:
    with tempfile.TemporaryDirectory() as folder:
        case.write(Path(folder, "study"))
        return measure_run(Path(folder, "study"), [*case.options, *options])


def print_cases(names: Sequence[str], options: Sequence[str] = ()) -> None:
    """A Markdown row for each of `CASES` that is named."""
    warm_up = Case("compiles the kernels", partial(write_clinical, side=64))
    measure_case(warm_up, options)
    print("| Study | Time, s | CPU time, s | Peak memory, GB | Longest stages, s |")
    print("| --- " * 5 + "|")
    for name in names:
        found = measure_case(CASES[name], options)
        longest = sorted(found.stages.items(), key=lambda item: -item[1])[:4]
        stages = ", ".join(f"{stage.lower()} {seconds:.0f}" for stage, seconds in longest)
        figures = f"{found.seconds:.0f} | {found.cpu_seconds:.0f} | {found.peak_gb:.2f}"
        print(f"| {CASES[name].title} | {figures} | {stages} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=list(CASES), help="default: all")
    parser.add_argument("--model", default="adaptive")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()!r}")
    print_cases(arguments.cases, ["--model", arguments.model])


if __name__ == "__main__":
    main()

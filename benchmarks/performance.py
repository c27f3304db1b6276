"""Every figure of docs/performance.md, as Markdown tables.

    pip install ".[benchmark]"
    python benchmarks/performance.py [PART ...] [--skip PART ...]

    slice                  the paper's application, with both models and the literal filter
    ratios                 `infer` beside dcmri's SVD
    online                 `OnlineFilter`, per frame
    still, moving          `perfusion-enkf run` on 512 x 512 x 16 x 50 DICOM, and `plain_svd.py`
    2x, 10x                the same with twice (moving) and ten times (still) as many slices
    jpeg, jpeg2000         the still study, compressed without loss
    cluster                the moving study on dask.distributed, against the local run
    viewer                 `viewer_latency.py`, under xvfb-run where there is no display
    10x-moving, threads    only when named; the second times one thread against two

Run it on an idle machine. 10x needs about 17 GB in the temporary folder.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import speed
from whole_study import CASES, Studies

PARTS = ("slice", "ratios", "online", *CASES, "cluster", "viewer", "threads")
ONLY_WHEN_NAMED = ("10x-moving", "threads")


def print_table(rows: Iterator[Sequence[str]]) -> None:
    """The first row is the header. Each is printed as soon as it is measured."""
    start, header = time.perf_counter(), next(rows)
    print(f"\n| {' | '.join(header)} |\n{'| --- ' * len(header)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
    print(f"(measured in {time.perf_counter() - start:.0f} s)", file=sys.stderr)


def viewer_rows(shape: Sequence[int]) -> Iterator[list[str]]:
    yield ["In the viewer", "Measured"]
    script = Path(__file__).with_name("viewer_latency.py")
    command = [sys.executable, "-u", script, "--shape", *map(str, shape)]
    if sys.platform == "linux" and not (os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")):
        command = ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1600x1000x24", *command]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            what, *figures = re.split(r" {2,}", line.strip())
            yield [what, " ".join(figures)]
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="what to measure")
    parser.add_argument("--skip", nargs="+", choices=PARTS, default=[], metavar="PART")
    parser.add_argument("--tiny", action="store_true", help="only try the script, on small inputs")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    parts = set(arguments.parts or set(PARTS) - set(ONLY_WHEN_NAMED)) - set(arguments.skip)
    shape, side, fewer = ((2, 64, 64), 32, 256) if arguments.tiny else ((16, 512, 512), 256, 1)

    with tempfile.TemporaryDirectory() as folder:
        studies, cases = Studies(Path(folder), shape), [name for name in CASES if name in parts]
        tables = [
            ("slice" in parts, speed.slice_rows(side)),
            ("ratios" in parts, speed.ratio_rows(fewer)),
            ("threads" in parts, speed.thread_rows(fewer)),
            ("online" in parts, speed.online_rows(side)),
            (bool(cases), studies.rows(cases)),
            ("cluster" in parts, studies.cluster_rows()),
            ("viewer" in parts, viewer_rows((2 * shape[0], *shape[1:]))),
        ]
        for is_wanted, rows in tables:
            if is_wanted:
                print_table(rows)


if __name__ == "__main__":
    main()

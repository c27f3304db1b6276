"""Time of a posterior as a multiple of a bare SVD estimate's, measured side by side.

Our side is `infer`, the CBF mean and three probability maps; the peer is dcmri's truncated SVD.
Both are warm and get the same float32 curves of 50 frames.
"""

import resource
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from reference_filters import covariance, forward_rows, literal_enkf
from simulations import Study, lesion_image, population

from napari_perfusion_enkf import Settings, infer

TARGETS = (
    ("paper", 1 << 16, 35),
    ("paper", 1 << 22, 1),
    ("adaptive", 1 << 16, 150),
    ("adaptive", 1 << 20, 40),
)


def noisy_copies(clean: Study, count: int) -> Study:
    """`count` curves that repeat the clean ones, each with its own 1.25 HU of noise."""
    curves = np.random.default_rng(0).standard_normal((len(clean.times), count), np.float32)
    curves *= 1.25
    flat = clean.curves.reshape(len(curves), 1, -1).astype(np.float32)
    curves.reshape(len(curves), -1, flat.shape[-1])[...] += flat
    return replace(clean, curves=curves)


def maps(study: Study, model: str, threads: int | None = None) -> None:
    # A new seed each time, so that no random draws are left over from the last run.
    settings = Settings(model=model, threads=threads, seed=time.perf_counter_ns())
    cbf = infer(study.curves, study.times, study.aif, settings=settings).cbf
    _ = cbf.mean, [cbf.probability(low, high) for low, high in settings.flow_ranges]


def peer(study: Study) -> None:
    import dcmri  # not in the process whose memory is measured

    dcmri.deconv(
        study.curves, study.aif.astype(np.float32), 1.0, order=2, method="TSVD", tol=0.1
    ).max(0)


def seconds(*jobs: Callable[[], object], repeats: int = 5) -> np.ndarray:
    """The median time of each job; they take turns, after one round to warm up."""
    times = np.empty((repeats + 1, len(jobs)))
    for row in times:
        for column, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            row[column] = time.perf_counter() - start
    return np.median(times[1:], axis=0)


def slice_study() -> Study:
    study = noisy_copies(lesion_image(256, noise=0), 1 << 16)
    return replace(study, curves=study.curves.reshape(-1, 256, 256))


def literal_voxel(study: Study) -> None:
    """One voxel of the paper's application, with its draws made once as the paper does."""
    lags = np.arange(785) / 16
    noise = np.random.default_rng(0).multivariate_normal(
        np.zeros(785), covariance(lags, 1e-9, 2), 5000, method="eigh", check_valid="ignore"
    )
    forward, draws = (
        forward_rows(study.times, study.aif, lags),
        [(noise, noise[:, 0])] * len(study.times),
    )
    (taken,) = seconds(
        lambda: literal_enkf(study.curves[:, 0], study.times, forward, draws, 100, 1.5625),
        repeats=1,
    )
    print(f"Literal filter: {taken:.1f} s a voxel, {taken * 65_536 / 3600:.0f} h a slice")


def application() -> None:
    """The paper's 256 x 256 slice, in a process of its own so that the peak is its own."""
    study = slice_study()
    (paper,) = seconds(partial(maps, study, "paper"))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    (adaptive,) = seconds(partial(maps, study, "adaptive"))
    print(f"256 x 256 image: paper {paper:.2f} s, peak {peak:.2f} GB; adaptive {adaptive:.2f} s")


def main() -> None:
    here = Path(__file__).parent
    subprocess.run(
        [sys.executable, "-c", "import speed; speed.application()"], cwd=here, check=True
    )
    clean = population(4096, noise=0)
    print("| Model | Curves | Ours (s) | Peer (s) | Ratio | Target |\n" + "| --- " * 6 + "|")
    for model, count, target in TARGETS:
        study = noisy_copies(clean, count)
        ours, theirs = seconds(partial(maps, study, model), partial(peer, study), repeats=3)
        print(
            f"| {model} | {count:,} | {ours:.2f} | {theirs:.3f} | {ours / theirs:.2f} | {target} |",
            flush=True,
        )
    for model, count, _ in TARGETS[1::2]:
        study = noisy_copies(clean, count)
        one, two = seconds(
            partial(maps, study, model, 1), partial(maps, study, model, 2), repeats=2
        )
        print(f"{model}, {count:,} curves: two threads are {one / two:.2f} times as fast as one")
    literal_voxel(clean)


if __name__ == "__main__":
    main()

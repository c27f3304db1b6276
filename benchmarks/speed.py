"""Time of a posterior for curves in memory. `performance.py` prints the tables.

Our side is `infer`, the mean flow and three probability maps; the peer is dcmri's truncated SVD.
Both are warm and get the same float32 curves of 50 frames.
"""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from peak_memory import peak_gb
from reference_filters import covariance, forward_rows, literal_enkf
from simulations import Study, lesion_image, population

from napari_perfusion_enkf import OnlineFilter, Settings, infer

MODELS = ("paper", "adaptive")
# Numbers of curves: where the fixed costs show, and where they do not.
COUNTS = {"paper": (1 << 16, 1 << 22), "adaptive": (1 << 16, 1 << 20)}
DISTINCT_CURVES = 4096
ONLINE_STRIDE = 5  # a posterior costs about a run, so only every fifth frame's is timed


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


def seconds(*jobs: Callable[[], object], repeats: int = 3) -> np.ndarray:
    """The median time of each job; they take turns. The median passes over a cold first round."""
    times = np.empty((repeats, len(jobs)))
    for row in times:
        for column, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            row[column] = time.perf_counter() - start
    return np.median(times, axis=0)


def ratio_rows(fewer: int) -> Iterator[list[str]]:
    """A header, then a row for each of `COUNTS`, divided by `fewer`."""
    yield ["Model", "Curves", "Ours, s", "dcmri, s", "Ratio"]
    clean = population(DISTINCT_CURVES // fewer, noise=0)
    for model, counts in COUNTS.items():
        for count in counts:
            study = noisy_copies(clean, count // fewer)
            ours, theirs = seconds(partial(maps, study, model), partial(peer, study))
            figures = f"{ours:.2f}", f"{theirs:.3f}", f"{ours / theirs:.2f}"
            yield [model, f"{count // fewer:,}", *figures]


def thread_rows(fewer: int) -> Iterator[list[str]]:
    yield ["Model", "Curves", "One thread, s", "Two threads, s", "Speed-up"]
    clean = population(DISTINCT_CURVES // fewer, noise=0)
    for model, (_, count) in COUNTS.items():
        study = noisy_copies(clean, count // fewer)
        one, two = seconds(partial(maps, study, model, 1), partial(maps, study, model, 2))
        yield [model, f"{count // fewer:,}", f"{one:.2f}", f"{two:.2f}", f"{one / two:.1f}"]


def slice_study(side: int) -> Study:
    study = noisy_copies(lesion_image(side, noise=0), side**2)
    return replace(study, curves=study.curves.reshape(-1, side, side))


def literal_seconds(study: Study) -> float:
    """For one voxel of the paper's application, with its draws made once as the paper does."""
    lags = np.arange(785) / 16
    noise = np.random.default_rng(0).multivariate_normal(
        np.zeros(785), covariance(lags, 1e-9, 2), 5000, method="eigh", check_valid="ignore"
    )
    forward = forward_rows(study.times, study.aif, lags)
    draws = [(noise, noise[:, 0])] * len(study.times)
    job = partial(literal_enkf, study.curves[:, 0], study.times, forward, draws, 100, 1.5625)
    return seconds(job, repeats=1)[0]


def print_slice_costs(side: int) -> None:
    study = slice_study(side)
    for model in MODELS:  # the smaller first, since a peak never falls
        print(*seconds(partial(maps, study, model)), peak_gb())


def slice_rows(side: int) -> Iterator[list[str]]:
    """The paper's application, in a process of its own so that the peak is its own."""
    yield [f"A slice of {side} x {side} x 50", "Time", "Peak memory, GB"]
    command = [sys.executable, "-c", f"import speed; speed.print_slice_costs({side})"]
    lines = subprocess.check_output(command, cwd=Path(__file__).parent, text=True).splitlines()
    for model, line in zip(MODELS, lines, strict=True):
        taken, peak = map(float, line.split())
        yield [f'`model="{model}"`', f"{taken:.2f} s", f"{peak:.2f}"]
    voxel = literal_seconds(population(1, noise=0))
    hours = f"{voxel * side**2 / 3600:.0f} hours, extrapolated"
    yield [f"The literal per-voxel filter in NumPy, at {voxel:.1f} s a voxel", hours, ""]


def online_rows(side: int) -> Iterator[list[str]]:
    """From handing over a frame until the flow's mean and standard deviation are there."""
    yield [f"`OnlineFilter`, {side} x {side}", "Median per frame, s", "Slowest frame, s"]
    study = slice_study(side)
    for model in MODELS:
        maps(slice_study(32), model)  # loads the compiled loops
        online, taken = OnlineFilter(settings=Settings(model=model)), []
        for count, frame in enumerate(zip(study.curves, study.times, study.aif, strict=True), 1):
            start = time.perf_counter()
            online.add(*frame)
            if count % ONLINE_STRIDE == 0:
                _ = online.posterior.cbf.mean, online.posterior.cbf.std
                taken.append(time.perf_counter() - start)
        yield [model, f"{np.median(taken):.2f}", f"{max(taken):.2f}"]

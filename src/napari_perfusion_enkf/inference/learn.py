"""The first pass over a scan, which finds its noise and, for the adaptive model, its prior."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..core.errors import InputError
from ..core.progress import Progress, Steps
from ..core.settings import Settings
from ..parallel.threads import serial_blas, thread_count
from .adaptive.bank import GRID, Bank, Responses
from .adaptive.model import AdaptiveModel
from .adaptive.neighbours import Features, Grouping, Surroundings
from .adaptive.training import Sample, train
from .forward import lag_grid
from .model import Model
from .noise import NoiseModel, RawNoise
from .paper.model import PaperModel
from .scan import Scan, usable_curves

_CURVES_KEPT = 200_000
_SAME_TIME = 0.25  # s
_LONGEST_KERNEL = 120.0  # s; adaptive residues have died away by then


@dataclass(frozen=True, eq=False)
class _Excerpt:
    """Some curves (t, n) of one part, in random order, and what their neighbours showed."""

    times: np.ndarray
    curves: np.ndarray
    noise: RawNoise
    surroundings: Surroundings | None


def learn(scan: Scan, settings: Settings) -> Steps[Model]:
    """Fit the chosen model to the scan."""
    if settings.model == "paper":
        return _learn_paper(scan, settings)
    return _learn_adaptive(scan, settings)


def _sampled_parts(scan: Scan) -> np.ndarray:
    """8 to 32 evenly spread parts, fewer where they are large."""
    count = int(np.clip(3e6 * len(scan.times) / math.prod(scan.shape), 8, 32))
    return np.unique(((np.arange(count) + 0.5) * len(scan.times) / count).astype(int))


def _read(scan: Scan) -> Iterator[tuple[Progress, np.ndarray, np.ndarray, np.ndarray]]:
    """Progress, times, curves and mask of the sampled parts; of any others if those are empty."""
    parts, found = _sampled_parts(scan), False
    for done, part in enumerate(np.r_[parts, np.setdiff1d(np.arange(len(scan.times)), parts)]):
        if found and done >= len(parts):
            return
        curves, mask = usable_curves(*scan.read(int(part)))
        if mask.any():
            found = True
            progress = Progress("Sampling the scan", min(done + 1, len(parts)), len(parts))
            yield progress, scan.times[part], curves, mask
    if not found:
        raise InputError("No curve in the mask is free of NaN and infinite values.")


def _noise_model(raw: list[RawNoise], scan: Scan, settings: Settings) -> NoiseModel:
    if settings.noise_variance is None:
        return NoiseModel.learn(raw, scan.aif)
    return NoiseModel(settings.noise_variance, settings.noise_variance, given=True)


def _by_timing(excerpts: list[_Excerpt]) -> list[list[_Excerpt]]:
    """Sets of excerpts measured at so nearly the same times that one bank can learn from them."""
    sets: list[list[_Excerpt]] = []
    for excerpt in sorted(excerpts, key=lambda excerpt: excerpt.times.mean()):
        near = (s for s in sets if np.abs(s[0].times - excerpt.times).max() < _SAME_TIME)
        if (found := next(near, None)) is None:
            sets.append([excerpt])
        else:
            found.append(excerpt)
    return sets


def _learn_paper(scan: Scan, settings: Settings) -> Steps[Model]:
    raw = []
    for progress, times, curves, mask in _read(scan):
        with serial_blas():
            raw.append(RawNoise.of(curves, times, scan.aif, mask))
        yield progress
    times = scan.times[0]
    lags = lag_grid(times, settings.kernel_duration or times[-1] - times[0], settings.substeps)
    reach = max(times[-1] - scan.aif.times[scan.aif.values.argmax()], lags[1])
    noise = _noise_model(raw, scan, settings)
    return PaperModel(settings, scan.aif, scan.baseline_frames, noise, lags, float(reach))


def _learn_adaptive(scan: Scan, settings: Settings) -> Steps[Model]:
    rng, free_offset = np.random.default_rng(settings.seed), scan.baseline_frames > 0
    first, last = float(scan.times.min()), float(scan.times.max())
    lags = lag_grid(scan.times[0], min(last - first + 5, _LONGEST_KERNEL), settings.substeps)
    with serial_blas():
        responses = Responses.of(scan.aif, first, last, lags)
        features = Features.of(responses, first, last, free_offset)

    excerpts, voxels, sampled = [], 0, len(_sampled_parts(scan))
    for progress, times, curves, mask in _read(scan):
        voxels += curves.shape[1] * len(scan.times) // sampled
        kept = rng.permutation(curves.shape[1])[: _CURVES_KEPT // sampled]
        with serial_blas():
            around = None
            if settings.spatial and mask.ndim == 2:
                around = Surroundings.of(features.measure(curves, times), mask).take(kept)
            raw = RawNoise.of(curves, times, scan.aif, mask).take(kept)
        excerpts.append(_Excerpt(times, curves.take(kept, axis=1), raw, around))
        yield progress

    noise = _noise_model([excerpt.noise for excerpt in excerpts], scan, settings)
    surroundings = [e.surroundings for e in excerpts if e.surroundings is not None]
    with serial_blas():
        grouping = Grouping.learn(Surroundings.joined(surroundings), rng) if surroundings else None

    samples = []
    for alike in _by_timing(excerpts):
        times = np.mean([excerpt.times for excerpt in alike], axis=0)
        curves = np.hstack([excerpt.curves for excerpt in alike])
        group = np.zeros(curves.shape[1], int)
        with serial_blas():
            bank = Bank.of(responses, times, np.arange(math.prod(GRID)), free_offset)
            if grouping is not None:
                group = np.concatenate(
                    [grouping.assign(e.surroundings) for e in alike if e.surroundings]
                )
        variance = np.concatenate([noise.shrink(excerpt.noise) for excerpt in alike])
        order = rng.permutation(len(group))
        if (group >= 0).any():
            samples.append(
                Sample(bank, times, curves, variance, group).take(order[group[order] >= 0])
            )
        yield Progress("Building the bank")

    groups = 1 if grouping is None else len(grouping.centres)
    threads = thread_count(settings.threads)
    priors = yield from train(samples, groups, max(voxels, 1), scan.aif, threads)
    return AdaptiveModel(
        settings,
        scan.aif,
        scan.baseline_frames,
        noise,
        float(lags[1]),
        responses,
        priors,
        features,
        grouping,
    )

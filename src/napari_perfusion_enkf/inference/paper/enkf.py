"""Zaspel's stochastic ensemble Kalman filter, run once for all voxels.

Every voxel uses the same random draws and the model is linear, so gains and deviations do not
depend on the measurements. The ensemble of a voxel with curve y is exactly Z + W y, where Z is the
ensemble filtered on zeros and W follows the same updates.

Symbols, after the paper: h is a row of the forward map, u the Kalman gain. The state is a kernel's
coordinates in a factor of the covariance, one member per row.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack, toeplitz

from ...parallel.compiling import compiled
from ...parallel.threads import map_threads

_DRAWS_KEPT = 40_000_000  # float32 values, reused for every noise level and slice


@lru_cache(maxsize=2)
def correlation_factor(lags: int, step: float, length: float) -> np.ndarray:
    """(lags, rank) B with B B' the Gaussian correlation, to 1e-12; it is numerically singular."""
    correlation = toeplitz(np.exp(-0.5 * (step * np.arange(lags) / length) ** 2))
    pivoted, order, rank, _ = lapack.dpstrf(correlation.T, tol=1e-12, lower=1, overwrite_a=1)
    return np.tril(pivoted[:, :rank])[np.argsort(order)]


def standard_draws(seed: int, stream: int, members: int, rank: int) -> np.ndarray:
    """(members, rank + 1) normal draws of one frame: the state's, then the observation's."""
    return np.random.default_rng([seed, stream]).standard_normal((members, rank + 1), np.float32)


@lru_cache(maxsize=1)
def _kept_draws(seed: int, frames: int, members: int, rank: int, threads: int) -> list[np.ndarray]:
    return map_threads(lambda i: standard_draws(seed, i, members, rank), range(frames), threads)


def frame_draws(
    seed: int, frames: int, members: int, rank: int, threads: int
) -> Iterator[np.ndarray]:
    """Each frame's draws in turn."""
    if frames * members * rank <= _DRAWS_KEPT:
        yield from _kept_draws(seed, frames, members, rank, threads)
        return
    for start in range(0, frames, threads):
        batch = range(start, min(start + threads, frames))
        yield from map_threads(lambda i: standard_draws(seed, i, members, rank), batch, threads)


@compiled(reorder_sums=True)
def _assimilate(
    state: np.ndarray, draws: np.ndarray, step: float, h: np.ndarray, variance: float
) -> tuple[np.ndarray, float, float]:
    """Forecast, then analyse a measurement of zero, in place.

    Returns the gain, and the mean and variance of the predicted measurement, noise included.
    """
    members, rank = state.shape
    predicted = np.empty(members)
    mean = 0.0
    for m in range(members):
        total = 0.0
        for r in range(rank):
            state[m, r] += step * draws[m, r]
            total += h[r] * state[m, r]
        predicted[m] = total
        mean += total / members

    u = np.zeros(rank)
    spread = variance
    for m in range(members):
        deviation = predicted[m] - mean
        weight = deviation / (members - 1)
        spread += weight * deviation
        for r in range(rank):
            u[r] += weight * state[m, r]
    for r in range(rank):
        u[r] /= spread

    for m in range(members):
        excess = predicted[m] + np.sqrt(variance) * draws[m, rank]
        for r in range(rank):
            state[m, r] -= u[r] * excess
    return u, mean, spread


@dataclass(frozen=True)
class SharedEnsemble:
    """The final ensemble of any curve y (t,) is `on_zeros + response @ y`.

    Attributes
    ----------
    on_zeros, response
        Z (members, rank) and W (rank, t).
    whitener, offset
        (t, t) and (t,): `whitener @ y - offset` are the innovations over their standard deviations.
    """

    on_zeros: np.ndarray
    response: np.ndarray
    whitener: np.ndarray
    offset: np.ndarray


def filter_ensemble(
    forward: np.ndarray,
    steps: np.ndarray,
    variance: float,
    draws: Iterator[np.ndarray],
    members: int,
) -> SharedEnsemble:
    """Assimilate every frame, starting from zero.

    `forward` (t, rank) maps the state to the frames, and `steps` (t,) is the standard deviation of
    the random walk before each frame, the first being the prior's.
    """
    frames, rank = forward.shape
    state, response = np.zeros((members, rank)), np.zeros((rank, frames))
    whitener, offset = np.eye(frames), np.empty(frames)
    for i, (h, step, drawn) in enumerate(zip(forward, steps, draws, strict=True)):
        u, mean, spread = _assimilate(state, drawn, step, h, variance)
        whitener[i] -= h @ response
        response += np.outer(u, whitener[i])
        whitener[i] /= np.sqrt(spread)
        offset[i] = mean / np.sqrt(spread)
    return SharedEnsemble(state, response, whitener, offset)

"""The paper's filter written out plainly, voxel by voxel: the truth for tests and timings."""

from collections.abc import Iterable

import numpy as np
from scipy.interpolate import CubicSpline


def forward_rows(times: np.ndarray, aif: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """(t, lags) rectangle rule for the convolution with the AIF's spline."""
    spline = CubicSpline(times, aif)
    entered = times[:, None] - lags
    return lags[1] * np.where(entered > times[0] - 1e-9, spline(entered), 0)


def covariance(lags: np.ndarray, alpha: float, length: float) -> np.ndarray:
    """(lags, lags) Sigma."""
    return alpha * np.exp(-((lags[:, None] - lags) ** 2) / (2 * length**2))


def literal_enkf(
    curve: np.ndarray,
    times: np.ndarray,
    forward: np.ndarray,
    draws: Iterable[tuple[np.ndarray, np.ndarray]],
    sigma_0: float,
    variance: float,
) -> np.ndarray:
    """One voxel's final ensemble (members, lags).

    For each frame, `draws` gives (members, lags) from N(0, Sigma) and (members,) from N(0, 1).
    """
    for i, (state_noise, observation_noise) in enumerate(draws):
        if i == 0:
            kernels = sigma_0 * state_noise
        else:
            kernels = kernels + np.sqrt(times[i] - times[i - 1]) * state_noise
        spread = np.cov(kernels, rowvar=False)
        h = forward[i]
        gain = spread @ h / (h @ spread @ h + variance)
        perturbed = kernels @ h + np.sqrt(variance) * observation_noise
        kernels = kernels - np.outer(perturbed - curve[i], gain)
    return kernels


def exact_kalman(
    curve: np.ndarray,
    times: np.ndarray,
    forward: np.ndarray,
    sigma: np.ndarray,
    sigma_0: float,
    variance: float,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Final mean (lags,) and covariance (lags, lags), and the innovations' reduced chi-square."""
    mean, spread, chi_square = np.zeros(len(sigma)), sigma_0**2 * sigma, 0.0
    for value, h, elapsed in zip(curve, forward, np.diff(times, prepend=times[0]), strict=True):
        spread = spread + elapsed * sigma
        innovation, expected = value - h @ mean, h @ spread @ h + variance
        gain = spread @ h / expected
        mean = mean + gain * innovation
        spread = spread - np.outer(gain, h @ spread)
        chi_square += innovation**2 / expected
    return mean, spread, chi_square / len(curve)

"""Curves with known perfusion, simulated independently of the package's forward map."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.interpolate import make_interp_spline
from scipy.linalg import circulant
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve, lfilter

STEP = 0.02  # s
Shape = Callable[[np.ndarray], np.ndarray]

# Share of the contrast agent still in the tissue at age / MTT. Each has unit area.
RESIDUES: dict[str, Shape] = {
    "exponential": lambda age: np.exp(-age),
    "box": lambda age: 1.0 * (age < 1),
    "lognormal": stats.lognorm(0.6, scale=np.exp(-0.18)).sf,
    "gaussian": lambda age: np.exp(-np.pi / 4 * age**2),
    "cosine": lambda age: np.cos(np.pi / 4 * np.minimum(age, 2)) ** 2,
    "wald": stats.invgauss(0.3, scale=1 / 0.3).sf,
    "lorentzian": lambda age: 1 / (1 + (np.pi / 4 * age) ** 2) ** 2,
    "two pools": lambda age: 0.85 * np.exp(-age / 0.8) + 0.15 * np.exp(-age * 0.15 / 0.32),
}


def bolus(times: np.ndarray, width: float = 1.5) -> np.ndarray:
    """An AIF in HU with recirculation; `width` 1 is sharp (5 s at half height), 2.5 broad."""
    first = stats.gamma(5, loc=6, scale=width)
    again = stats.gamma(4, loc=12 + 6 * width, scale=3)
    return 350 * (first.pdf(times) / first.pdf(6 + 4 * width) + 0.12 * again.cdf(times))


@dataclass(frozen=True)
class Study:
    """`curves` (t, ...) in HU, and the `truth` (...) of cbf, cbv, mtt and delay."""

    curves: np.ndarray
    times: np.ndarray
    aif: np.ndarray
    truth: dict[str, np.ndarray]


def tissue_curves(
    truth: dict[str, np.ndarray],
    times: np.ndarray,
    residues: Sequence[str] = ("exponential",),
    width: float = 1.5,
    dispersion: float = 0.0,
) -> np.ndarray:
    """(t, n) noise-free curves; voxels take the `residues` in turn. `dispersion` is in seconds."""
    grid = np.arange(0, times[-1] + 5, STEP)
    inflow = bolus(grid, width)
    if dispersion:
        kept = np.exp(-STEP / dispersion)
        inflow = lfilter([1 - kept], [1, -kept], inflow)
    curves = np.empty((len(times), truth["cbf"].size))
    voxels = zip(*(truth[name].ravel() for name in ("cbf", "mtt", "delay")), strict=True)
    for j, (flow, transit, delay) in enumerate(voxels):
        residue = RESIDUES[residues[j % len(residues)]]((grid + STEP / 2) / transit)
        response = STEP * flow / 6000 * fftconvolve(inflow, residue)[: len(grid)]
        curves[:, j] = np.interp(times - delay, grid + STEP / 2, response)
    return curves


def population(
    voxels: int = 3000,
    noise: float = 1.0,
    residues: Sequence[str] = ("exponential",),
    *,
    seed: int = 0,
    times: np.ndarray | None = None,
    width: float = 1.5,
    dispersion: float = 0.0,
    delayed: bool = True,
) -> Study:
    """Unrelated voxels: two thirds healthy, the rest slow and late."""
    rng = np.random.default_rng(seed)
    times = np.arange(50.0) if times is None else times
    ill = rng.random(voxels) < 1 / 3
    cbv = np.where(ill, 1.8, 2.8) * rng.lognormal(0, 0.35, voxels)
    mtt = np.where(ill, 10.0, 4.5) * rng.lognormal(0, 0.25, voxels)
    delay = np.where(ill, rng.uniform(2, 8, voxels), rng.normal(0.5, 0.7, voxels)) * delayed
    truth = {"cbf": 60 * cbv / mtt, "cbv": cbv, "mtt": mtt, "delay": delay}
    curves = tissue_curves(truth, times, residues, width, dispersion)
    return Study(curves + rng.normal(0, noise, curves.shape), times, bolus(times, width), truth)


def lesion_image(
    size: int = 64, noise: float = 1.0, residue: str = "exponential", seed: int = 0
) -> Study:
    """A square of smoothly varying tissue with a sharp-edged, slow and late lesion."""
    rng = np.random.default_rng(seed)
    texture = gaussian_filter(rng.normal(size=(3, size, size)), (0, 2.5, 2.5))
    texture /= texture.std()
    lesion = (
        np.hypot(*(np.indices((size, size)) / size - np.reshape([0.55, 0.6], (2, 1, 1)))) < 0.25
    )
    cbv = np.where(lesion, 1.8, 2.8) * np.exp(0.3 * texture[0])
    mtt = np.where(lesion, 10.0, 4.5) * np.exp(0.15 * texture[1])
    truth = {"cbf": 60 * cbv / mtt, "cbv": cbv, "mtt": mtt, "delay": 5 * lesion + 0.3 * texture[2]}
    times = np.arange(50.0)
    curves = tissue_curves(truth, times, [residue]).reshape(-1, size, size)
    return Study(curves + rng.normal(0, noise, curves.shape), times, bolus(times), truth)


def resampled(study: Study) -> tuple[float, np.ndarray, np.ndarray]:
    """The step in seconds, the AIF and the curves on even frames, which deconvolution needs."""
    step = float(np.diff(study.times).min())
    even = np.arange(study.times[0], study.times[-1] + step / 2, step)
    aif, curves = (make_interp_spline(study.times, v, 1)(even) for v in (study.aif, study.curves))
    return step, aif, curves


def truncated_svd(study: Study, cut: float = 0.1) -> np.ndarray:
    """Flow by block-circulant SVD, without singular values below `cut` of the largest."""
    step, aif, curves = resampled(study)
    inverse = np.linalg.pinv(step * circulant(np.r_[aif, 0 * aif]), cut)[:, : len(aif)]
    return 6000 * np.tensordot(inverse, curves, 1).max(0)

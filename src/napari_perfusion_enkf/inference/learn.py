"""The first pass over a scan, which finds its noise and, for the adaptive model, its prior."""

import numpy as np

from ..progress import Progress, Steps
from ..settings import Settings
from .forward import lag_grid
from .model import Model
from .noise import NoiseModel, RawNoise
from .paper import PaperModel
from .scan import Scan, usable_curves
from .threads import serial_blas


def learn(scan: Scan, settings: Settings) -> Steps[Model]:
    """Fit the chosen model to the scan."""
    samples = []
    parts = np.unique(np.linspace(0, len(scan.times) - 1, 32).round().astype(int))
    for done, part in enumerate(parts):
        yield Progress("Learning", done, len(parts))
        curves, mask = usable_curves(*scan.read(part))
        with serial_blas():
            raw = RawNoise.of(curves, scan.times[part], scan.aif)
        samples.append((raw, raw.surroundings(mask) if mask.ndim == 2 else None))
    noise = NoiseModel.learn(samples, scan.aif)
    if settings.noise_variance is not None:
        noise = NoiseModel(settings.noise_variance, settings.noise_variance, given=True)
    times = scan.times[0]
    lags = lag_grid(times, settings.kernel_duration or times[-1] - times[0], settings.substeps)
    reach = max(times[-1] - scan.aif.times[scan.aif.values.argmax()], lags[1])
    return PaperModel(settings, scan.aif, scan.baseline_frames, noise, lags, float(reach))

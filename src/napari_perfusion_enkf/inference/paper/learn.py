"""The paper's prior is fixed, so all that it takes from a scan is the noise."""

import numpy as np

from ...core.progress import Steps
from ...core.settings import Settings
from ...parallel.threads import thread_count
from ..forward import lag_grid
from ..model import Voxels
from ..noise import NoiseModel, RawNoise
from ..sampling import SAMPLED_VOXELS, even_sample, sample_parts
from ..scan import Scan, UsablePart
from .model import PaperModel


def learn_paper(scan: Scan, settings: Settings) -> Steps[PaperModel]:
    def digest(part: UsablePart) -> tuple[RawNoise, np.ndarray, np.ndarray, int]:
        (some,) = even_sample([part.is_tissue], SAMPLED_VOXELS, settings.seed)
        return RawNoise.of(part, scan.aif), some, part.curves[:, some], int(part.is_tissue.sum())

    parts = yield from sample_parts(scan, digest, thread_count(settings.threads))
    noise = NoiseModel.learn([raw for raw, *_ in parts.values()], scan.aif, settings)
    total, sample = sum(count for *_, count in parts.values()), []
    for index, (raw, some, curves, count) in parts.items():
        kept = np.linspace(0, len(some) - 1, min(SAMPLED_VOXELS * count // max(total, 1), count))
        voxels = Voxels(curves, scan.times[index], noise.shrink(raw.take(some)))
        sample.append(voxels.take(kept.astype(int)))
    times = scan.times[0]
    lags = lag_grid(times, settings.kernel_duration or times[-1] - times[0], settings.substeps)
    reach = float(max(times[-1] - scan.aif.times[scan.aif.values.argmax()], lags[1]))
    return PaperModel(settings, scan.aif, scan.baseline_frames, noise, tuple(sample), lags, reach)

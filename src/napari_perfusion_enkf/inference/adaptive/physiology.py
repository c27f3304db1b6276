"""The broad prior: what is assumed of brain tissue before any curve has been seen."""

import numpy as np

from .grid import DELAY_STEPS, DELAYS, TRANSIT_STEPS, TRANSITS, VOLUME_RATIO
from .shapes import SHAPES

# Blood per tissue. The range also allows for DSC, whose AIF is often scaled wrongly.
VOLUMES = np.exp(np.arange(np.log(1.5e-4), np.log(4), np.log(VOLUME_RATIO)))


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum()


def _bell(values: np.ndarray, middle: float, width: float) -> np.ndarray:
    return _normalised(np.exp(-0.5 * (np.log(values / middle) / width) ** 2))


SHAPE_PRIOR = _normalised(np.array([shape.weight for shape in SHAPES]))

# Transit takes 2.5 to 17 s in nine voxels of ten, and much less in a vessel.
_TRANSIT_PRIOR = _normalised(TRANSIT_STEPS * (_bell(TRANSITS, 6.5, 0.55) + 2e-4))
# Most tissue fills just after the artery, some much later, and little before it.
_DELAY_PRIOR = _normalised(
    DELAY_STEPS * np.exp(np.minimum(DELAYS, 0) / 1.5) / (1 + ((DELAYS - 1) / 3) ** 2)
)
CELL_PRIOR = np.outer(_TRANSIT_PRIOR, _DELAY_PRIOR)  # (transits, delays)

# Living tissue, with room for fluid, dead tissue and vessels.
VOLUME_PRIOR = 0.85 * _bell(VOLUMES, 0.027, 0.7) + 0.15 * _bell(VOLUMES, 0.005, 2.2)

# (shapes, transits): were transit as quick as the dispersion, the two could swap roles.
ALLOWED = np.array([1.5 * shape.dispersion <= TRANSITS for shape in SHAPES])

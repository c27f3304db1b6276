"""How blood reaches and passes the realistic head's tissue, in health and in its lesions."""

from dataclasses import dataclass

import numpy as np

from .anatomy import lesion_ellipsoids
from .bolus import DISPERSIONS, STEP, TRANSIT_TIMES

Place = tuple[np.ndarray, np.ndarray, float]  # x (x,), y (y, 1) and z of a slice, in mm

# Of grey and of white matter. Their volumes are 4 and 2 ml/100 ml.
_FLOW = np.reshape([60.0, 23.0], (2, 1, 1))  # ml/100 ml/min
_TRANSIT = np.reshape([4.0, 5.2], (2, 1, 1))  # s
_ARRIVAL = np.reshape([0.4, 0.9], (2, 1, 1))  # s after the large arteries
# Normal variation: the standard deviation, and the wavelength in mm.
_FLOW_VARIATION = (0.12, 45.0)  # of the logarithm
_TRANSIT_VARIATION = (0.08, 45.0)  # of the logarithm
_ARRIVAL_VARIATION = (0.35, 90.0)  # s

# Healthy, at the depth of the penumbra, and in the core. Dilated vessels keep up the penumbra's
# volume, while the core's collapses.
_RELATIVE_FLOW = (1, 0.5, 0.14)
_RELATIVE_VOLUME = (1, 1.05, 0.42)
_RELATIVE_DELAY = (0, 1, 1.5)
_DISPERSION = (0, 1.5, DISPERSIONS[-1])  # s
_EDGE = 10.0  # mm over which a lesion sets in; a small lesion takes its own radius
_OUTLINE_VARIATION = (0.08, 35.0)  # of the radius
_WAVES = 24


@dataclass(frozen=True, eq=False)
class Circulation:
    """The perfusion of one slice. Arrays are (2, y, x), for grey and white matter, or (y, x).

    Attributes
    ----------
    flow
        In ml/100 ml/min of that tissue.
    transit
        Index into `TRANSIT_TIMES`.
    arrival
        Seconds after the large arteries, `delay` included.
    delay, dispersion
        (y, x) seconds that the detour around the occlusion adds, in vessels too.
    severity
        (y, x) from 0 when healthy, through 1 in the penumbra, to 2 in the core.
    """

    flow: np.ndarray
    transit: np.ndarray
    arrival: np.ndarray
    delay: np.ndarray
    dispersion: np.ndarray
    severity: np.ndarray

    @classmethod
    def at(cls, place: Place, lesion: float, delay: float, seed: int) -> "Circulation":
        rng = np.random.default_rng([seed, 4])
        severity = _severity(place, lesion, smooth_field(place, *_OUTLINE_VARIATION, rng))
        flow, volume, lateness, dispersion = (
            np.interp(severity, (0, 1, 2), levels)
            for levels in (_RELATIVE_FLOW, _RELATIVE_VOLUME, _RELATIVE_DELAY, _DISPERSION)
        )
        transit = _TRANSIT * volume / flow * np.exp(smooth_field(place, *_TRANSIT_VARIATION, rng))
        rows = np.interp(transit, TRANSIT_TIMES, np.arange(len(TRANSIT_TIMES)))
        arrival = (_ARRIVAL + smooth_field(place, *_ARRIVAL_VARIATION, rng)).clip(0)
        return cls(
            flow=_FLOW * flow * np.exp(smooth_field(place, *_FLOW_VARIATION, rng)),
            transit=np.rint(rows).astype(int),
            arrival=STEP * np.rint((arrival + delay * lateness) / STEP),
            delay=delay * lateness,
            dispersion=dispersion,
            severity=severity,
        )


def smooth_field(
    place: Place, spread: float, wavelength: float, rng: np.random.Generator
) -> np.ndarray:
    """(y, x) slice of a random field of mean 0. As a sum of waves, it is the same on any grid."""
    x, y, z = place
    kx, ky, kz = rng.normal(0, 2 * np.pi / wavelength / np.sqrt(3), (3, _WAVES))
    phases = rng.uniform(0, 2 * np.pi, _WAVES) + kz * z
    waves = np.exp(1j * (ky * y + phases)) @ np.exp(1j * np.outer(kx, x))
    return spread * np.sqrt(2 / _WAVES) * waves.real


def _severity(place: Place, size: float, outline: np.ndarray) -> np.ndarray:
    severity = np.zeros(outline.shape)
    for _, centre, half_axes in lesion_ellipsoids(size):
        squares = (((p - c) / h) ** 2 for p, c, h in zip(place, centre, half_axes, strict=True))
        radius = np.sqrt(sum(squares)) + outline
        depth = (0.5 + (1 - radius) * max(half_axes.min() / _EDGE, 1)).clip(0, 1)
        severity += depth**2 * (3 - 2 * depth)  # the core lies within the stroke, and adds to it
    return severity

"""A curve as it looks further up or down the blood's path."""

from collections.abc import Iterable

import numpy as np
from scipy.interpolate import CubicSpline

from ..core.curve import Curve

# Equally likely values of a skewed transit time with mean 0 and a spread of about 1.
_TRANSITS = -np.log1p(-(np.arange(12) + 0.5) / 12) - 1


def resampled(curve: Curve, times: np.ndarray) -> np.ndarray:
    """The curve's cubic spline at `times` (any shape), level beyond its ends."""
    return CubicSpline(curve.times, curve.values)(np.clip(times, *curve.times[[0, -1]]))


def passages(
    curve: Curve, times: np.ndarray, delays: np.ndarray, spreads: Iterable[float] = (0.0,)
) -> np.ndarray:
    """(spreads x delays, t): the curve at `times`, late and spread out, with its area kept."""
    lags = delays[:, None] + np.multiply.outer(list(spreads), _TRANSITS)[:, None]
    # Straight lines through a fine spline are as good as the spline, and much quicker.
    fine = np.linspace(curve.times[0], curve.times[-1], 8 * len(curve.times))
    shifted = np.interp(times - lags[..., None], fine, resampled(curve, fine))
    return shifted.mean(-2).reshape(-1, len(times))

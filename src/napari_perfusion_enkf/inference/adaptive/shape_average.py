"""Averages over the residue shapes that an image allows, instead of choosing one.

At a scanner's noise several shapes fit equally well, though their flows differ by a fifth. The
best of them would change with the smallest change in the AIF. So one of them does the filtering,
and its transit times are shifted to the average that all of them imply.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from ...core.curve import AifError
from .bank import DELAY_STEPS, GRID, TRANSIT_STEPS, TRANSITS, member_parameters
from .likelihoods import Examined
from .physiology import SHAPE_PRIOR
from .shapes import CENTROID

_CLEAR = 20  # signal-to-noise ratio; a fainter class is shaped by the noise that sorted it
_ON_TIME, _SLOW = 1.0, 3.0  # s after the median; what lies between is often a mixture of the two
_SAME_DELAY, _DELAY_RANGE = 0.6, 10.0  # s: the spread of a slow class's delay in the two cases
_NO_DELAY, _USUAL_DELAYS = 0.05, 3.0  # s: the same for all tissue's, behind a supplied AIF
_LEAST_DELAY = 0.2  # s that blood needs from a visible artery to the capillaries, give or take all
_LATE_ARTERY = 0.02  # chance that the artery lags behind most tissue all the same
_STRAY = 0.05  # share of classes that look delayed all the same, such as those on a lesion's edge
_BETWEEN_SHAPES = 0.01  # in log transit time: the true shape lies between those of the bank
_NEAR = 0.1  # in log transit time: how near the average the shape for filtering should be
_LEVELS = np.linspace(0.1, 0.9, 17)  # quantiles; a lone far-off shape should not set the interval


@dataclass(frozen=True, eq=False)
class AveragedShape:
    """The `shape` to filter with, and mean `shift` and `error` of the log of its transit times.

    With that shape, tissue on time has this `delay` in seconds. `slow` indexes the slow curves.
    """

    shape: int
    shift: float
    error: float
    delay: float
    slow: np.ndarray


def _normal(values: np.ndarray, std: float) -> np.ndarray:
    return np.exp(-0.5 * (values / std) ** 2) / (std * np.sqrt(2 * np.pi))


def average_shapes(seen: Examined, measured: AifError | None) -> AveragedShape:
    """From the mean curves of some classes of tissue, compared with all shapes.

    Tissue that is on time always counts. Slow tissue shows the shape far better, but only if the
    bolus was not delayed and dispersed on its way there: that case and the other get even odds.

    The shapes also imply different delays. Tissue fills after an artery that was `measured` in the
    images. A supplied AIF may be on any clock, or be the tissue's very own inflow.
    """
    clear = seen.snr >= min(_CLEAR, seen.snr.max())
    found, power = seen.likelihoods.take(clear), seen.snr[clear] ** 2
    _, transit, delay = member_parameters(found.cells)
    lateness = (delay + CENTROID * transit) @ found.broad_posterior()
    order = np.argsort(lateness)
    median = lateness[order][np.searchsorted(np.cumsum(power[order]), power.sum() / 2)]
    on_time, slow = lateness < median + _ON_TIME, lateness > median + _SLOW

    # The prior is flat, for one that counted once per class would outweigh the curves.
    _, row, column = np.unravel_index(found.cells, GRID)
    joint = (found.values + 1e-30) * (TRANSIT_STEPS[row] * DELAY_STEPS[column])[:, None]
    evidence = joint.sum(1)  # (shapes, classes)
    log_transits, delays = (
        np.average(values @ joint / evidence, axis=1, weights=power * on_time)
        for values in (np.log(transit), delay)
    )
    # The best fit, not the evidence: that would favour shapes whose curves all look alike.
    scores = np.log(found.values.max(1) + 1e-30) @ on_time
    undelayed = np.einsum("sc,scn->sn", _normal(delay - delays[:, None], _SAME_DELAY), joint)
    delayed = SHAPE_PRIOR @ evidence / _DELAY_RANGE
    odds = np.log((1 - _STRAY) * undelayed / delayed + _STRAY) @ slow
    if measured is not None:
        after = ndtr((delays - _LEAST_DELAY) / np.hypot(_LEAST_DELAY, measured.timing))
        scores += np.log(after + _LATE_ARTERY)
    elif slow.any():
        odds += np.log(0.5 + 0.5 * _USUAL_DELAYS * _normal(delays, _NO_DELAY))
    weights = softmax(np.log(SHAPE_PRIOR) + scores + np.logaddexp(0, odds))

    grid = np.linspace(np.log(TRANSITS[0]), np.log(TRANSITS[-1]), 500)
    below = ndtr((grid[:, None] - log_transits) / _BETWEEN_SHAPES) @ weights
    quantiles = np.interp(_LEVELS, below, grid)
    shifts = quantiles.mean() - log_transits
    shape = int(np.argmax(weights * np.exp(-0.5 * (shifts / _NEAR) ** 2)))
    error, is_slow = float(quantiles.std() / ndtri(_LEVELS).std()), np.flatnonzero(clear)[slow]
    return AveragedShape(
        shape, float(shifts[shape]), error, float(delays[shape]), seen.index[is_slow]
    )

"""Averages over the residue shapes that an image allows, instead of choosing one.

At a scanner's noise several shapes fit equally well, though their flows differ by a fifth. The
best of them would change with the smallest change in the AIF. So one of them does the filtering,
and its transit times are shifted to the average that all of them imply.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, softmax

from ...core.curve import AifError
from .bank import Bank
from .filters import Observed
from .grid import CELLS, DELAY_STEPS, GRID, TRANSIT_STEPS, TRANSITS, member_parameters
from .likelihoods import Examined, Likelihoods
from .physiology import SHAPE_PRIOR
from .responses import Dispersion, Responses
from .shapes import CENTROID

SMOOTH_GRID = 1.7  # deviations this much wider leave no ripple between the bank's grid points

_CLEAR = 20  # signal-to-noise ratio; a fainter class is shaped by the noise that sorted it
_EARLIER = 0.3  # share of the classes' power before normal tissue; a lesion may hold half of it
# Seconds from normal tissue. Earlier classes are small arteries, and those between are mixtures.
_ON_TIME, _SLOW = 1.0, 3.0
_LEAST_DELAY, _ITS_ERROR = 0.1, 0.2  # s that blood needs from a visible artery to the capillaries
_LATE_ARTERY = 0.02  # chance that the artery lags behind most tissue all the same
_NORMAL_DELAYS = 0.5  # s by which healthy tissue differs; only later tissue is dispersed
_DISPERSIONS = np.array([0.0, 0.15, 0.3, 0.45])  # shares of the delay; equally likely
_ALIKE = 5  # slow classes come from one lesion and share its errors, so this many count as one
_RULED_OUT = 1e-4  # posterior probability of a shape that slow classes are not asked about
# Standard deviation and range, in seconds, of a delay that is none and of one that is free:
_SLOW_DELAY = 0.6, 10.0  # a slow class's, after the tissue that is on time
_USUAL_DELAY = 0.05, 3.0  # that tissue's, after a supplied AIF
_STRAY = 0.05  # share of classes that look delayed all the same, such as those on a lesion's edge
_BETWEEN_SHAPES = 0.01  # in log transit time; only makes the distribution smooth
_NEAR = 0.1  # in log transit time: how near the average the shape for filtering should be
_LEVELS = np.linspace(0.1, 0.9, 17)  # quantiles; a lone far-off shape should not set the interval


@dataclass(frozen=True)
class AveragedShape:
    """The `shape` to filter with, and the `dispersion` that late tissue adds to it.

    Over all shapes, log transit times differ from its own by `shift` +- `error`.
    """

    shape: int
    dispersion: Dispersion
    shift: float
    error: float


def average_shapes(
    seen: Examined, power: np.ndarray, responses: Responses, measured: AifError | None
) -> AveragedShape:
    """From the mean curves of some classes of tissue, compared with all shapes.

    `power` (classes,) says how much of the scan each stands for. `measured` is the error of an AIF
    from the images, and None for a supplied one.
    """
    clear = power >= min(_CLEAR**2, power.max())
    found, power = seen.likelihoods.take(clear), power[clear]
    _, transit, delay = member_parameters(found.cells)
    lateness = (delay + CENTROID * transit) @ found.broad_posterior()
    order = np.argsort(lateness)
    normal = lateness[order][np.searchsorted(np.cumsum(power[order]), _EARLIER * power.sum())]
    on_time, slow = np.abs(lateness - normal) < _ON_TIME, lateness > normal + _SLOW

    # The prior is flat, for one that counted once per class would outweigh the curves.
    _, row, column = np.unravel_index(found.cells, GRID)
    cells = (found.values + 1e-30) * (TRANSIT_STEPS[row] * DELAY_STEPS[column])[:, None]
    cells /= cells.sum(1, keepdims=True)  # (shapes, cells, classes)
    log_transits, delays = (
        np.average(values @ cells, axis=1, weights=power * on_time)
        for values in (np.log(transit), delay)
    )
    # The best fit, not the evidence: that would favour shapes whose curves all look alike.
    scores = np.log(SHAPE_PRIOR) + found.best_fits() @ on_time
    usual = responses.dispersion.usual
    if measured is not None:
        after = ndtr((delays + usual - _LEAST_DELAY) / np.hypot(_ITS_ERROR, measured.timing))
        scores += np.log(after + _LATE_ARTERY)

    onset = float(softmax(scores) @ delays) + _NORMAL_DELAYS
    joint = scores[:, None] + np.zeros(len(_DISPERSIONS))
    if slow.any():
        curves = seen.curves.take(np.flatnonzero(clear)[slow])
        plausible = np.flatnonzero(softmax(scores) > _RULED_OUT)
        joint += _slow_scores(
            curves,
            plausible,
            found.cells[delay + CENTROID * transit > normal + _ON_TIME],
            responses,
            onset,
        )
        # Slow tissue that is not late pins the shape down further. That case gets even odds.
        same = _density_ratio(delay - delays[:, None], *_SLOW_DELAY)
        odds = np.log((1 - _STRAY) * np.einsum("sc,scn->sn", same, cells) + _STRAY) @ slow
        if measured is None:  # and a supplied AIF may then be the tissue's very own inflow
            odds += np.log((1 + _density_ratio(delays, *_USUAL_DELAY)) / 2)
        joint[:, 0] += np.logaddexp(0, odds + np.log(len(_DISPERSIONS)))
    weights = softmax(logsumexp(joint, axis=1))

    grid = np.linspace(np.log(TRANSITS[0]), np.log(TRANSITS[-1]), 1000)
    below = ndtr((grid[:, None] - log_transits) / _BETWEEN_SHAPES) @ weights
    quantiles = np.interp(_LEVELS, below, grid)
    shifts = quantiles.mean() - log_transits
    shape = int(np.argmax(weights * np.exp(-0.5 * (shifts / _NEAR) ** 2)))
    chances = softmax(joint[shape])
    share = float(chances @ _DISPERSIONS)
    return AveragedShape(
        shape,
        Dispersion(usual, share, onset, float(np.sqrt(chances @ (_DISPERSIONS - share) ** 2))),
        float(shifts[shape]),
        float(quantiles.std() / ndtri(_LEVELS).std()),
    )


def _slow_scores(
    curves: Observed, shapes: np.ndarray, cells: np.ndarray, responses: Responses, onset: float
) -> np.ndarray:
    """(all shapes, dispersions) log likelihoods of slow classes; -inf but for `shapes`."""
    scores = np.full((GRID[0], len(_DISPERSIONS)), -np.inf)
    members = (CELLS * shapes[:, None] + cells).ravel()
    for column, share in enumerate(_DISPERSIONS.tolist()):
        dispersed = replace(
            responses, dispersion=Dispersion(responses.dispersion.usual, share, onset)
        )
        bank = Bank.of(dispersed, curves.bank.basis, members, SMOOTH_GRID)
        found = Likelihoods.of(replace(curves, bank=bank), shapes, cells, threads=1)
        scores[shapes, column] = found.best_fits().sum(1) / _ALIKE
    return scores


def _density_ratio(values: np.ndarray, std: float, span: float) -> np.ndarray:
    """A normal density around zero, over a uniform one."""
    return span * np.exp(-0.5 * (values / std) ** 2) / (std * np.sqrt(2 * np.pi))

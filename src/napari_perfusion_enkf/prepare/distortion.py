"""Two distortions of a measured AIF, which typical tissue's curve reveals and so undoes.

An MR voxel at an artery's rim mixes signals that fall by very different amounts, so it flattens
the peak. Motion blurs a thin artery, which leaves a step in its curve. Tissue suffers from
neither, and its curve must be the true AIF convolved with a residue function. Each amount of
distortion is weighed by how closely any mixture of ordinary residue functions can then match it.
"""

import numpy as np
from scipy.optimize import nnls

from ..core.curve import Curve
from .bolus import Bolus
from .passage import passages
from .tissue import Tissue

_LAGS = np.arange(-2.0, 40.0, 0.25)  # s
_DELAYS = (-1.5, -0.5, 0.0, 0.5, 1.0, 2.0, 4.0, 6.0, 8.0)  # s
_TRANSIT_TIMES = (1.5, 3.0, 5.0, 8.0, 13.0)  # s
_RESIDUES = np.array(
    [
        (delay <= _LAGS) * np.exp(-(((_LAGS - delay).clip(0) / transit) ** power))
        for delay in _DELAYS
        for transit in _TRANSIT_TIMES
        for power in (1, 2)
    ]
)
# A curve y of height 1 is straightened to (exp(bend y) - 1) / bend. Each list is followed by its
# prior standard deviation.
_BENDS, _USUAL_BEND = np.arange(0, 2.5, 0.125), 1.5
_STEPS, _USUAL_STEP = np.arange(-8, 9) * 0.008, 0.03  # shares of the AIF's height
_EVIDENCE = 8  # independent values that a smooth misfit is worth
_FORM_ERROR = 0.4  # of the correction: a real distortion has only roughly these forms
_CLOSE, _HOPELESS = 0.002, 0.02  # misfits, as shares of tissue's peak


def undistorted(
    aif: Curve, tissue: Tissue, saturates: bool, motion: np.ndarray
) -> tuple[Curve, np.ndarray]:
    """The AIF put right, and (n, t) other corrections whose squares add up to its variance.

    `motion` (k, t) holds the time courses of the head's motion, the largest first.
    """
    unchanged = aif, np.empty((0, len(aif.times)))
    if not tissue.has_bolus or not (saturates or len(motion)):
        return unchanged
    height, arrival = aif.values.max(), Bolus.of(aif.values).arrival
    bends = _BENDS if saturates else np.zeros(1)
    steps, course = _STEPS if len(motion) else np.zeros(1), np.zeros(len(aif.times))
    if len(motion):
        course[arrival:] = (motion[0, arrival:] - motion[0, :arrival].mean()) / np.ptp(motion[0])

    times, target = tissue.curve.times, tissue.curve.values / tissue.curve.values.max()
    bend, step = (grid.reshape(-1, 1) for grid in np.meshgrid(bends.clip(1e-6), steps))
    trials = np.expm1(bend * (aif.values / height + step * course)) / bend
    designs = (_RESIDUES @ passages(Curve(aif.times, trial), times, _LAGS) for trial in trials)
    target -= target.mean()  # tissue's baseline has an error of its own
    misfits = np.array([nnls(d.T - d.mean(1), target, maxiter=5000)[1] for d in designs])
    misfits /= np.sqrt(len(times))
    if misfits.min() > _HOPELESS:  # not this tissue's input, or a scan too noisy to tell
        return unchanged
    cost = _EVIDENCE * np.log(misfits**2 + _CLOSE**2)
    cost += ((bend / _USUAL_BEND) ** 2 + (step / _USUAL_STEP) ** 2).ravel()
    weights = np.exp((cost.min() - cost) / 2)
    weights /= weights.sum()
    mean = weights @ trials
    spread = np.sqrt(weights)[:, None] * (trials - mean)
    others = np.vstack([spread, _FORM_ERROR * (mean - aif.values / height)])
    return Curve(aif.times, height * mean), height * others

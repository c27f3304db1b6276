"""Weights of a mixture on a grid, by expectation-maximisation (EM) with a smoothing step.

Plain EM would pile the weight on a few points, and intervals would come out too narrow.
"""

import math

import numpy as np

from ..compiled import single

_STEPS_PER_WIDTH = 4  # the blur's width follows the weights slowly, and is costly to set up
_ONE_SIGMA = 0.16, 0.84  # quantiles
# Silverman's rule in two dimensions, halved because EM repeats the blur. In steps of the grid:
_BANDWIDTH, _LEAST_SPREAD, _WIDEST = 0.5, 0.8, 1.5
_REACH = 5  # widths


class Smoother:
    """A blur that leaves `prior` as it is, so what curves cannot show drifts to the prior.

    As in a kernel density estimate, its width along an axis grows with the spread of `weights`
    along it and shrinks with the number of `curves`.
    """

    def __init__(self, weights: np.ndarray, prior: np.ndarray, curves: int) -> None:
        self._matrices = []
        for axis, size in enumerate(weights.shape):
            steps = np.arange(size)
            cumulative = weights.sum(tuple(a for a in range(weights.ndim) if a != axis)).cumsum()
            low, high = np.interp(_ONE_SIGMA, cumulative / (cumulative[-1] + 1e-30), steps)
            spread = max((high - low) / 2, _LEAST_SPREAD)
            width = min(_BANDWIDTH * spread * max(curves, 1) ** (-1 / 6), _WIDEST)
            distance = np.abs(steps[:, None] - steps) / width
            bell = np.exp(-0.5 * np.minimum(distance, _REACH) ** 2)
            self._matrices.append(bell * (distance < _REACH))
        self._prior = prior
        self._blurred_prior = self._blur(prior)

    def _blur(self, values: np.ndarray) -> np.ndarray:
        shape = values.shape
        for matrix in self._matrices:  # each product moves the first axis to the end
            values = values.reshape(len(matrix), -1).T @ matrix
        return values.reshape(shape)

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        return self._prior * self._blur(weights / self._blurred_prior)


def fit_weights(
    likelihood: np.ndarray,
    places: np.ndarray,
    start: np.ndarray,
    prior: np.ndarray,
    pseudo_counts: np.ndarray,
    steps: int,
) -> tuple[np.ndarray, float]:
    """Weights shaped like `start` that sum to 1, and their log likelihood.

    `likelihood` (c, n) is that of n curves at the grid's flat `places` (c,). `pseudo_counts`
    are in curves, and `prior` guides the smoothing.
    """
    curves, weights = likelihood.shape[1], start / start.sum()
    for step in range(steps):
        if step % _STEPS_PER_WIDTH == 0:
            smooth = Smoother(weights, prior, curves)
        current = weights.ravel()[places]
        gain = likelihood @ (1 / _evidence(current, likelihood)) / curves
        counts = np.zeros(weights.size)
        counts[places] = current * gain
        weights = smooth(counts.reshape(weights.shape)) * curves / (counts.sum() + 1e-300)
        weights += pseudo_counts
        weights /= weights.sum()
    return weights, math.fsum(np.log(_evidence(weights.ravel()[places], likelihood)))


def _evidence(weights: np.ndarray, likelihood: np.ndarray) -> np.ndarray:
    # The floors keep out denormal numbers, which are slow, and curves that nothing fits.
    return single(weights + 1e-12) @ likelihood + 1e-9

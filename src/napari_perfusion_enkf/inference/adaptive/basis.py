"""The few functions of time that tissue curves are made of, and some that hold only noise."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from ..compiled import energy, project, single

NOISE_ROWS = 4
_MAX_RANK = 32
_LEAST_POWER = 1e-6  # of the strongest function's; the rest adds under 0.1 % to any curve


@dataclass(frozen=True, eq=False)
class Basis:
    """An orthonormal basis for curves whose frames have been multiplied by `weights`.

    Attributes
    ----------
    times, weights
        (t,) the scan's common clock in seconds, and what makes each frame's noise the same.
    rows
        (rank, t) the functions, padded with zeros to a multiple of four for the compiled loop.
    noise_rows
        (NOISE_ROWS, t) the functions that are least like any tissue curve; zero if there are
        too few frames.
    free_offset
        All functions are orthogonal to a constant, so the baseline's error cannot enter.
    """

    times: np.ndarray
    weights: np.ndarray
    rows: np.ndarray
    noise_rows: np.ndarray
    free_offset: bool

    @classmethod
    def spanning(
        cls, curves: np.ndarray, times: np.ndarray, weights: np.ndarray, free_offset: bool
    ) -> "Basis":
        """The basis of typical `curves` (n, t)."""
        space = np.eye(len(times))[:, weights > 0]
        if free_offset:
            space = space @ np.linalg.svd(weights[None, weights > 0])[2][1:].T
        weighted = (curves * weights) @ space
        power, vectors = np.linalg.eigh(weighted.T @ weighted)
        functions = (space @ vectors[:, ::-1]).T
        rank = min(int(np.sum(power > _LEAST_POWER * power.max(initial=0))), _MAX_RANK)
        rows, noise_rows = (np.zeros((n, len(times))) for n in (_padded(rank), NOISE_ROWS))
        rows[:rank] = functions[:rank]
        if len(functions) >= 2 * NOISE_ROWS:
            noise_rows[:] = functions[-NOISE_ROWS:]
        return cls(times, weights, rows, noise_rows, free_offset)

    @cached_property
    def rank(self) -> int:
        return int(np.count_nonzero(self.rows.any(1)))

    @cached_property
    def derivative(self) -> np.ndarray:
        """(rank, rank) from a curve's coefficients to those of its slope, in 1/s."""
        kept = self.weights > 0
        times, rows, weights = self.times[kept], self.rows[:, kept], self.weights[kept]
        return single(rows * weights @ CubicSpline(times, (rows / weights).T)(times, 1))

    def coefficients(self, curves: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(rank, n) of curves (t, n). If their `times` differ, a spline brings them to ours."""
        rows = self.rows * self.weights
        if len(times) > 1 and not np.array_equal(times, self.times):
            rows = rows @ CubicSpline(times, np.eye(len(times)))(self.times.clip(*times[[0, -1]]))
        return project(single(rows), single(curves))

    def noise(self, curves: np.ndarray) -> np.ndarray:
        """(NOISE_ROWS, n) samples of the noise in the coefficients of curves (t, n)."""
        return project(single(self.noise_rows * self.weights), curves)

    def leftover(self, curves: np.ndarray) -> np.ndarray:
        """(n,) sums of squares of curves (t, n) that lie outside the basis."""
        constant = np.tile(self.weights / np.linalg.norm(self.weights), (self.free_offset, 1))
        explained = energy(project(single(np.vstack([self.rows, constant]) * self.weights), curves))
        weighted = curves if (self.weights == 1).all() else curves * single(self.weights[:, None])
        return np.maximum(energy(weighted) - explained, 0)

    @property
    def freedom(self) -> int:
        """The degrees of freedom of a curve's noise."""
        return int(np.count_nonzero(self.weights)) - self.free_offset


def _padded(rank: int) -> int:
    return 4 * math.ceil(max(rank, 1) / 4)

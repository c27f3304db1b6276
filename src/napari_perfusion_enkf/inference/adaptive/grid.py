"""The bank's members: one Gaussian prior for the kernel per residue shape, transit time and delay.

A member is a curve and three smooth deviations from it, which change its volume, transit time and
delay by a fraction of a step of the grid. Together the members cover the space without gaps.
"""

import numpy as np

from .shapes import SHAPES

VOLUME_RATIO = 1.22
TRANSITS = np.r_[0.5, 0.9, 1.35, 1.8, 2.2, 2.6 * 1.13 ** np.arange(15), 17, 20, 25, 32]  # s
# Finest where most tissue is, so that a scan without delays can learn as much.
DELAYS = np.r_[-5:-2:1, -2:-1:0.5, -1:1:0.25, 1:7:0.5, 7:13:0.75, 13:24:1.25]  # s
USUAL_TRANSIT = 5.0  # s
GRID = (len(SHAPES), len(TRANSITS), len(DELAYS))
CELLS = len(TRANSITS) * len(DELAYS)  # members per shape

WIDTH = 0.3  # a deviation's standard deviation, in grid steps
TRANSIT_STEPS = np.gradient(np.log(TRANSITS))
DELAY_STEPS = np.gradient(DELAYS)


def member_parameters(members: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each member's index into SHAPES, its transit time and its delay in seconds."""
    shape, transit, delay = np.unravel_index(members, GRID)
    return shape, TRANSITS[transit], DELAYS[delay]


def deviation_widths(members: np.ndarray) -> np.ndarray:
    """(n, 3) prior standard deviations of relative volume, log transit time and delay (s)."""
    _, transit, delay = np.unravel_index(members, GRID)
    volume = np.full(len(members), np.log(VOLUME_RATIO))
    return WIDTH * np.c_[volume, TRANSIT_STEPS[transit], DELAY_STEPS[delay]]

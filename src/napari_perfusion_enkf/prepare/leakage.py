"""DSC leakage correction after Boxerman, Schmainda and Weisskoff.

A leaky voxel's curve is K1 r(t) - K2 (the integral of r up to t), with r the curve of intact
tissue. Here r may also come late and spread out, or slow flow would be mistaken for a leak.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from ..curve import Curve
from .passage import passages

_DELAYS = np.arange(-3.0, 13)  # s
_SPREADS = (0.0, 2.0, 4.0)  # s
_SIGNIFICANCE = 3.0  # standard errors; a smaller K2 would only add noise


def without_leakage(curves: np.ndarray, times: np.ndarray, intact: Curve) -> np.ndarray:
    """`curves` (t, ...) at `times`, less their leakage term where it is significant."""
    flat = curves.reshape(len(times), -1)
    energy = np.einsum("tn,tn->n", flat, flat, dtype=float)
    least_residual = np.full(flat.shape[1], np.inf)
    choice, leak = np.zeros(flat.shape[1], int), np.zeros(flat.shape[1], np.float32)

    references = passages(intact, times, _DELAYS, _SPREADS)
    integrals = cumulative_trapezoid(references, times, initial=0)
    for index, (reference, integral) in enumerate(zip(references, integrals, strict=True)):
        # The constant takes up the error of the baseline.
        basis, triangle = np.linalg.qr(np.c_[np.ones(len(times)), reference, integral])
        if abs(triangle[2, 2]) < 1e-9:
            continue
        shares = basis.T.astype(np.float32) @ flat
        residual = np.maximum(energy - np.einsum("kn,kn->n", shares, shares), 0)
        significant = shares[2] ** 2 * (len(times) - 3) > _SIGNIFICANCE**2 * residual
        better = residual < least_residual
        least_residual[better], choice[better] = residual[better], index
        leak[better] = (significant * shares[2] / triangle[2, 2])[better]
    return curves - (integrals.astype(np.float32).T[:, choice] * leak).reshape(curves.shape)

"""The bank of Kalman filters as compiled loops that run across voxels.

A filter is a member at one volume v. Its state does not change in time, so assimilating the frames
one by one and all at once give the same posterior, and the product of its innovations' densities
is the density of the whole curve. Along the member's three axes that is three scalar updates:

    z = the curve along an axis, in units of the noise       e = z - g v centre, the innovation
    g = 1 / noise (times the voxel's scale, if it has one)    t = 1 + (g v strength)^2, its variance

The posterior of the standardised deviation has mean g v strength e / t and variance 1 / t.
"""

import numpy as np

from ...parallel.compiling import compiled

TILE = 64
PARTS = 5  # Gaussians that a voxel's posterior of one quantity is merged into
_CUTS = np.array([0.0, 0.05, 0.3, 0.7, 0.95, 2.0], np.float32)  # their shares of the probability

_OUTDONE = np.float32(36)  # a filter this far behind the best chi-square so far is passed over

f32 = np.float32


@compiled()
def _density(chi_square: np.float32) -> np.float32:
    """exp(-chi_square / 2) to 1e-5, in operations that vectorise."""
    power = min(chi_square, f32(160)) * f32(-0.72134752)
    whole = np.floor(power + f32(0.5))
    x = power - whole
    fraction = f32(1) + x * (
        f32(0.693121) + x * (f32(0.2402235) + x * (f32(0.0559220) + x * f32(0.0096664)))
    )
    return fraction * np.int32((np.int32(whole) + np.int32(127)) << np.int32(23)).view(np.float32)


@compiled()
def run_filters(
    data: np.ndarray,
    gain: np.ndarray,
    axes: np.ndarray,
    strengths: np.ndarray,
    centres: np.ndarray,
    rows: np.ndarray,
    volumes: np.ndarray,
    weights: np.ndarray,
    bins: np.ndarray,
    readouts: np.ndarray,
    slots: np.ndarray,
    joint: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Run f filters on n voxels.

    Parameters
    ----------
    data, gain
        (rank, n) curves in units of their noise, and g (n,).
    axes, strengths, centres
        As in `Bank`.
    rows, volumes, weights
        (f,) each filter's member, in rising order, its volume and its prior probability.
    bins, readouts
        (f, q) and (f, q, 4) for q quantities: filters in one bin are merged, and a quantity is
        readouts[0] + readouts[1:4] times the standardised deviations.
    slots, joint
        (f,) and (slots, n): each filter's prior times likelihood is added to its row of `joint`,
        unless that is empty.

    Returns
    -------
    evidence, least, mixtures
        The sum of `joint` (n,), the least chi-square of any filter (n,), capped where none
        fits, and weight, mean and variance (q, 3, PARTS, n) of each quantity's posterior.
    """
    rank, n = data.shape
    hopeless = f32(45 + 1.6 * rank)  # a correct filter exceeds this once in ten million times
    quantities = bins.shape[1]
    bin_count = bins.max() + 1 if quantities else 0
    evidence, least = np.empty(n, f32), np.empty(n, f32)
    mixtures = np.empty((quantities, 3, PARTS, n), f32)

    # Separate arrays of a fixed length let the compiler see that nothing overlaps.
    y = np.empty(rank * TILE, f32)
    g, energy, chi_square = np.empty(TILE, f32), np.empty(TILE, f32), np.empty(TILE, f32)
    total, best, cut = np.empty(TILE, f32), np.empty(TILE, f32), np.empty(TILE, f32)
    z = np.empty(4 * TILE, f32)
    state = np.empty(7 * TILE, f32)
    moments = np.empty((quantities, bin_count, 3 * TILE), f32)

    for start in range(0, n, TILE):
        count = min(TILE, n - start)
        for j in range(TILE):
            voxel = start + min(j, count - 1)
            g[j], energy[j], total[j], best[j], cut[j] = gain[voxel], 0, 0, hopeless, hopeless
            for r in range(rank):
                y[r * TILE + j] = data[r, voxel]
                energy[j] += data[r, voxel] * data[r, voxel]
        moments.fill(0)

        row, hopeful = -1, False
        for f in range(len(rows)):
            if rows[f] != row:
                row = rows[f]
                hopeful = _along_axes(y, energy, axes[row], cut, z)
            if not hopeful:
                continue
            v = volumes[f]
            s0, s1, s2 = v * strengths[row, 0], v * strengths[row, 1], v * strengths[row, 2]
            c0, c1, c2 = v * centres[row, 0], v * centres[row, 1], v * centres[row, 2]
            alive = np.int32(0)
            for j in range(TILE):
                a0, a1, a2 = g[j] * s0, g[j] * s1, g[j] * s2
                t0, t1, t2 = f32(1) + a0 * a0, f32(1) + a1 * a1, f32(1) + a2 * a2
                inverse = f32(1) / (t0 * t1 * t2)
                p0, p1, p2 = t1 * t2 * inverse, t0 * t2 * inverse, t0 * t1 * inverse
                e0, e1 = z[j] - g[j] * c0, z[TILE + j] - g[j] * c1
                e2 = z[2 * TILE + j] - g[j] * c2
                chi_square[j] = z[3 * TILE + j] + e0 * e0 * p0 + e1 * e1 * p1 + e2 * e2 * p2
                alive |= np.int32(chi_square[j] < cut[j])
                state[j] = inverse
                state[TILE + j], state[4 * TILE + j] = a0 * e0 * p0, p0
                state[2 * TILE + j], state[5 * TILE + j] = a1 * e1 * p1, p1
                state[3 * TILE + j], state[6 * TILE + j] = a2 * e2 * p2, p2
            if not alive:
                continue
            weight = weights[f]
            for j in range(TILE):
                x = chi_square[j]
                w = weight * np.sqrt(state[j]) * _density(x) * f32(x < cut[j])
                best[j] = x if x < best[j] else best[j]
                cut[j] = x + _OUTDONE if x + _OUTDONE < cut[j] else cut[j]
                total[j] += w
                state[j] = w
            if joint.size:
                target = joint[slots[f], start : start + count]
                for j in range(count):
                    target[j] += state[j]
            for q in range(quantities):
                base, l0 = readouts[f, q, 0], readouts[f, q, 1]
                l1, l2 = readouts[f, q, 2], readouts[f, q, 3]
                sums = moments[q, bins[f, q]]
                for j in range(TILE):
                    mean = (
                        base
                        + l0 * state[TILE + j]
                        + l1 * state[2 * TILE + j]
                        + l2 * state[3 * TILE + j]
                    )
                    spread = (
                        l0 * l0 * state[4 * TILE + j]
                        + l1 * l1 * state[5 * TILE + j]
                        + l2 * l2 * state[6 * TILE + j]
                    )
                    sums[j] += state[j]
                    sums[TILE + j] += state[j] * mean
                    sums[2 * TILE + j] += state[j] * (mean * mean + spread)

        for j in range(count):
            evidence[start + j], least[start + j] = total[j], best[j]
        for q in range(quantities):
            _merge(moments[q], total, mixtures[q], start, count)
    return evidence, least, mixtures


@compiled()
def _along_axes(
    y: np.ndarray, energy: np.ndarray, axes: np.ndarray, cut: np.ndarray, z: np.ndarray
) -> bool:
    """Fill z with the tile's three coordinates and the energy left over; can any voxel fit?"""
    for j in range(3 * TILE):
        z[j] = 0
    for r in range(0, axes.shape[1], 4):
        a0, a1, a2, a3 = axes[0, r], axes[0, r + 1], axes[0, r + 2], axes[0, r + 3]
        b0, b1, b2, b3 = axes[1, r], axes[1, r + 1], axes[1, r + 2], axes[1, r + 3]
        c0, c1, c2, c3 = axes[2, r], axes[2, r + 1], axes[2, r + 2], axes[2, r + 3]
        rows = y[r * TILE :]
        for j in range(TILE):
            y0, y1, y2, y3 = rows[j], rows[TILE + j], rows[2 * TILE + j], rows[3 * TILE + j]
            z[j] = z[j] + a0 * y0 + a1 * y1 + a2 * y2 + a3 * y3
            z[TILE + j] = z[TILE + j] + b0 * y0 + b1 * y1 + b2 * y2 + b3 * y3
            z[2 * TILE + j] = z[2 * TILE + j] + c0 * y0 + c1 * y1 + c2 * y2 + c3 * y3
    hopeful = np.int32(0)
    for j in range(TILE):
        left = (
            energy[j] - z[j] * z[j] - z[TILE + j] * z[TILE + j] - z[2 * TILE + j] * z[2 * TILE + j]
        )
        z[3 * TILE + j] = left
        hopeful |= np.int32(left < cut[j])
    return hopeful != 0


@compiled()
def _merge(
    moments: np.ndarray, total: np.ndarray, mixture: np.ndarray, start: int, count: int
) -> None:
    """Merge neighbouring bins into PARTS Gaussians, which keeps mean and variance exactly."""
    passed = np.zeros(TILE, f32)
    sums = np.zeros((PARTS, 3 * TILE), f32)
    for b in range(len(moments)):
        for part in range(PARTS):
            low, high = _CUTS[part], _CUTS[part + 1]
            for j in range(TILE):
                middle = passed[j] + f32(0.5) * moments[b, j]
                inside = f32((middle >= low * total[j]) & (middle < high * total[j]))
                sums[part, j] += inside * moments[b, j]
                sums[part, TILE + j] += inside * moments[b, TILE + j]
                sums[part, 2 * TILE + j] += inside * moments[b, 2 * TILE + j]
        for j in range(TILE):
            passed[j] += moments[b, j]
    for part in range(PARTS):
        for j in range(count):
            weight = sums[part, j]
            mean = sums[part, TILE + j] / weight if weight > 0 else f32(1)
            square = sums[part, 2 * TILE + j] / weight if weight > 0 else f32(2)
            mixture[0, part, start + j] = weight / total[j]
            mixture[1, part, start + j] = mean
            mixture[2, part, start + j] = max(square - mean * mean, f32(0))

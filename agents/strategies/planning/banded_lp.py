"""The cheapest heating of a two-capacity house (Alahäivälä, 2017, equations 3.3-3.8), by an interior-point method.

With e the heating over its rating, and y the air's distance from the set-point at each period's end:

    minimise  sum(price e) + M sum(s) + M sum(t)      subject to
    0 <= e <= 1,      |y| <= swing + s,      each block's sum(y) + t >= 0,      s, t >= 0

The house is a filter of second order, so a sequence w exists with e[k] = w[k] - a1 w[k-1] + a2 w[k-2] and
y[k] = free[k] + b0 w[k] + b1 w[k-1]. In w, Newton's matrix has five diagonals and one dense term per block, so the
cost of a predictor-corrector step grows only as the horizon does. Every iterate is a feasible plan.
"""

import numpy as np

from gridflock.engine.arrays import FloatArray, IntArray, kernel

PENALTY = 100.0  # M: a kelvin of discomfort, against a period at full power and the highest price
_TOLERANCE, _MOST_STEPS = 1e-6, 40
_DAMPING = 1e-6  # keeps the banded part regular where only a block's mean decides the heating
# Rows of the slacks and their multipliers. The last two have an entry per block, the others one per period.
_ON, _OFF, _COLD, _WARM, _S, _MEAN, _T = range(7)

Filter = tuple[float, float, float, float]  # a1, a2, b0 and b1
Workspace = tuple[FloatArray, FloatArray, FloatArray, FloatArray]


def workspace(periods: int, blocks: int) -> Workspace:
    """Arrays that `cheapest_heating` reuses from house to house."""
    return (
        np.zeros((6, 7, periods)),
        np.zeros((8, periods + 2)),
        np.zeros((blocks, periods + 2)),
        np.zeros((blocks, blocks + 1)),
    )


@kernel
def _substitute(band: FloatArray, x: FloatArray, count: int) -> None:
    """Solve L D L' x = x, where `band` holds 1 / D and the two diagonals of L below its own."""
    one = two = 0.0
    for k in range(count):
        one, two = x[k] - band[1, k] * one - band[2, k] * two, one
        x[k] = one
    one = two = 0.0
    for k in range(count - 1, -1, -1):
        one, two = x[k] * band[0, k] - band[1, k + 1] * one - (band[2, k + 2] * two), one
        x[k] = one


@kernel
def _block_sums(house: Filter, block_of: IntArray, w: FloatArray, sums: FloatArray, blocks: int) -> None:
    """What a sequence w adds to each block's sum of y."""
    for b in range(blocks):
        sums[b] = 0.0
    for k in range(len(block_of)):
        sums[block_of[k]] += house[2] * w[k] + (house[3] * w[k - 1] if k else 0.0)


@kernel
def _factorise(
    house: Filter, block_of: IntArray, weight: FloatArray, band: FloatArray, spikes: FloatArray, small: FloatArray
) -> None:
    """Factorise Newton's matrix: its banded part, and the small system for the blocks (Woodbury's identity)."""
    (a1, a2, b0, b1), count, blocks = house, len(block_of), len(small)
    of_e, of_y = band[3], band[4]
    for k in range(count):
        cold, warm, s = weight[_COLD, k], weight[_WARM, k], weight[_S, k]
        of_e[k], of_y[k] = (
            weight[_ON, k] + weight[_OFF, k] + _DAMPING,
            (4 * cold * warm + s * (cold + warm)) / (cold + warm + s),
        )
    pivot_1 = pivot_2 = 0.0
    for k in range(count):
        diagonal = of_e[k] + a1 * a1 * of_e[k + 1] + a2 * a2 * of_e[k + 2] + b0 * b0 * of_y[k] + b1 * b1 * of_y[k + 1]
        far = a2 * of_e[k] * band[0, k - 2] if k > 1 else 0.0
        near = -a1 * (of_e[k] + a2 * of_e[k + 1]) + b0 * b1 * of_y[k]
        near = (near - far * pivot_2 * band[1, k - 1]) * band[0, k - 1] if k else 0.0
        pivot_1, pivot_2 = max(diagonal - near * near * pivot_1 - far * far * pivot_2, 1e-14 * diagonal), pivot_1
        band[0, k], band[1, k], band[2, k] = 1 / pivot_1, near, far
    for b in range(blocks):
        for k in range(count):
            spikes[b, k] = b0 * (block_of[k] == b) + (b1 if k + 1 < count and block_of[k + 1] == b else 0.0)
        _substitute(band, spikes[b], count)
        _block_sums(house, block_of, spikes[b], small[b], blocks)
        small[b, b] += 1 / weight[_MEAN, b] + 1 / weight[_T, b]
    for b in range(blocks):
        for row in range(b + 1, blocks):
            small[row, b] /= small[b, b]
            for column in range(b + 1, blocks):
                small[row, column] -= small[row, b] * small[b, column]


@kernel
def _direction(
    house: Filter,
    block_of: IntArray,
    price: FloatArray,
    weight: FloatArray,
    aim: FloatArray,
    band: FloatArray,
    spikes: FloatArray,
    small: FloatArray,
    change: FloatArray,
) -> None:
    """Fill in Newton's change of the slacks. `aim` is the wanted product of slack and multiplier, over the slack."""
    (a1, a2, b0, b1), count, blocks = house, len(block_of), len(small)
    by_e, by_y, w = band[5], band[6], band[7]
    for b in range(blocks):
        change[_T, b] = (aim[_MEAN, b] + aim[_T, b] - PENALTY) / (weight[_MEAN, b] + weight[_T, b])
    for k in range(count):
        b, cold, warm = block_of[k], weight[_COLD, k], weight[_WARM, k]
        change[_S, k] = (aim[_COLD, k] + aim[_WARM, k] + aim[_S, k] - PENALTY) / (cold + warm + weight[_S, k])
        by_e[k] = aim[_ON, k] - aim[_OFF, k] - price[k]
        by_y[k] = aim[_COLD, k] - aim[_WARM, k] - (cold - warm) * change[_S, k]
        by_y[k] += aim[_MEAN, b] - weight[_MEAN, b] * change[_T, b]
    for k in range(count):
        w[k] = by_e[k] - a1 * by_e[k + 1] + a2 * by_e[k + 2] + b0 * by_y[k] + b1 * by_y[k + 1]
    _substitute(band, w, count)
    sums = change[_MEAN]
    _block_sums(house, block_of, w, sums, blocks)
    for b in range(blocks):
        for column in range(b):
            sums[b] -= small[b, column] * sums[column]
    for b in range(blocks - 1, -1, -1):
        for column in range(b + 1, blocks):
            sums[b] -= small[b, column] * sums[column]
        sums[b] /= small[b, b]
        for k in range(count):
            w[k] -= sums[b] * spikes[b, k]
    one = two = 0.0
    for k in range(count):
        e, y, cold, warm = w[k] - a1 * one + a2 * two, b0 * w[k] + b1 * one, weight[_COLD, k], weight[_WARM, k]
        s = change[_S, k] - (cold - warm) * y / (cold + warm + weight[_S, k])
        change[_ON, k], change[_OFF, k], change[_COLD, k], change[_WARM, k], change[_S, k] = e, -e, s + y, s - y, s
        one, two = w[k], one
    for b in range(blocks):
        sums[b] *= 1 / weight[_MEAN, b] + 1 / weight[_T, b]  # summing the change of y instead would lose its digits
        change[_T, b] -= weight[_MEAN, b] * sums[b] / (weight[_MEAN, b] + weight[_T, b])
        sums[b] += change[_T, b]


@kernel
def _step_lengths(work: FloatArray, count: int, blocks: int) -> tuple[float, float]:
    """Fill in the multipliers' change, and return how far the slacks and they can move and stay positive."""
    slack, dual, weight, aim, change, dual_change = work[0], work[1], work[2], work[3], work[4], work[5]
    primal_rate = dual_rate = 0.0
    for row in range(7):
        for k in range(count if row < _MEAN else blocks):
            dual_change[row, k] = aim[row, k] - dual[row, k] - weight[row, k] * change[row, k]
            if -change[row, k] > primal_rate * slack[row, k]:
                primal_rate = -change[row, k] / slack[row, k]
            if -dual_change[row, k] > dual_rate * dual[row, k]:
                dual_rate = -dual_change[row, k] / dual[row, k]
    return 1 / max(primal_rate / 0.995, 1.0), 1 / max(dual_rate / 0.995, 1.0)


@kernel
def _begin(
    house: Filter,
    block_of: IntArray,
    free: FloatArray,
    swing: float,
    carried: float,
    slack: FloatArray,
    dual: FloatArray,
) -> None:
    """A point well inside: half power, and more discomfort allowed for than that brings."""
    (a1, a2, b0, b1), blocks = house, block_of[-1] + 1
    one = two = 0.0
    for k in range(len(free)):
        slack[_MEAN, k] = 0.0 if k else carried
        for row in range(7):
            dual[row, k] = PENALTY / (3 if row < _MEAN else 2)
    for k in range(len(free)):
        one, two = 0.5 + a1 * one - a2 * two, one
        y = free[k] + b0 * one + b1 * two
        s = max(abs(y) - swing, 0.0) + 1
        slack[_ON, k], slack[_OFF, k], slack[_COLD, k], slack[_WARM, k], slack[_S, k] = (
            0.5,
            0.5,
            swing + s + y,
            swing + s - y,
            s,
        )
        slack[_MEAN, block_of[k]] += y
    for b in range(blocks):
        slack[_T, b] = max(-slack[_MEAN, b], 0.0) + 1
        slack[_MEAN, b] += slack[_T, b]


@kernel
def cheapest_heating(
    house: Filter,
    block_of: IntArray,
    price: FloatArray,
    free: FloatArray,
    swing: float,
    carried: float,
    space: Workspace,
    heating: FloatArray,
) -> float:
    """Fill in `heating`, and return the sum of s and t; or -1 if the method did not converge.

    No price is larger than 1. `carried` is the first block's sum of y so far.
    """
    (work, band, spikes, small), count, blocks = space, len(price), block_of[-1] + 1
    slack, dual, weight, aim, change, dual_change = work[0], work[1], work[2], work[3], work[4], work[5]
    _begin(house, block_of, free, swing, carried, slack, dual)
    infeasible, converged = PENALTY, False
    for _ in range(_MOST_STEPS):
        gap = 0.0
        for row in range(7):
            for k in range(count if row < _MEAN else blocks):
                gap += slack[row, k] * dual[row, k]
                weight[row, k], aim[row, k] = dual[row, k] / slack[row, k], 0.0
        converged = max(gap / count, infeasible / 100) < 100 * _TOLERANCE  # near enough, should rounding stop it
        if max(gap / count, infeasible / 100) < _TOLERANCE:
            break
        _factorise(house, block_of, weight, band, spikes, small)
        _direction(house, block_of, price, weight, aim, band, spikes, small, change)
        forward, back = _step_lengths(work, count, blocks)
        reached = 0.0
        for row in range(7):
            for k in range(count if row < _MEAN else blocks):
                reached += (slack[row, k] + forward * change[row, k]) * (dual[row, k] + back * dual_change[row, k])
        centre = max(reached * (reached / gap) * (reached / gap), 0.1 * _TOLERANCE * count) / (5 * count + 2 * blocks)
        for row in range(7):
            for k in range(count if row < _MEAN else blocks):
                aim[row, k] = (centre - change[row, k] * dual_change[row, k]) / slack[row, k]
        _direction(house, block_of, price, weight, aim, band, spikes, small, change)
        forward, back = _step_lengths(work, count, blocks)
        if not forward + back > 0 or not np.isfinite(change[_ON, 0]):
            break
        infeasible *= 1 - back
        for row in range(7):
            for k in range(count if row < _MEAN else blocks):
                slack[row, k] += forward * change[row, k]
                dual[row, k] += back * dual_change[row, k]
    discomfort = 0.0
    for k in range(count):
        heating[k] = slack[_ON, k]
        discomfort += slack[_S, k] + (slack[_T, k] if k < blocks else 0.0)
    return discomfort if converged else -1.0

"""Cars in bins of their charging-requirement index, and the rates for those bins (Liu, 2016, chapter 5).

The index is the time that a car needs at full power over the time that it has left. At a rate v it moves by

    index' = (index left - v step) / (left - step)

Bin j of n holds the indices from (j - 1)/n to j/n, and bin 0 the cars that are full or away. If the indices are even
within a bin, and kappa is the mean of step / left, the shares that move up and down by one bin in a step are

    up = n kappa max(0, j/n - v),    down = n kappa max(0, v - (j - 1)/n)
"""

from typing import NamedTuple

import numpy as np

from gridflock.engine.arrays import FloatArray, IntArray

# The source gives no weights. These are largest at both ends, as it says; an error counts as a share of all ratings.
_SPREAD_WEIGHTS = (1, 0.5, 0.2, 0.1, 0.05, 0.05, 0.1, 0.2, 0.5, 1)
_TRACKING_WEIGHT = 900.0
_ITERATIONS, _HALVINGS = 40, 24


class Controller(NamedTuple):
    """What an optimisation of the rates takes into account."""

    spreads: bool  # whether it keeps cars away from the first bin and the last
    ordered: bool  # whether a more urgent bin has at least the rate of a less urgent one
    idle_first_bin: bool
    steady_start: bool  # whether the search begins at the bins' own pace, or at one half for all


def bins_of(index: FloatArray, bins: int) -> IntArray:
    """Each car's bin. One that cannot finish is in the last."""
    return np.where(index > 0, np.minimum(index * bins, bins - 1).astype(np.int64) + 1, 0)


def moves(rates: FloatArray, kappa: FloatArray | float) -> tuple[FloatArray, FloatArray]:
    """The shares of bins 1 to n that move up, and down, in one step."""
    n = rates.shape[-1]
    pace, tops = np.minimum(n * kappa, 1), np.arange(1, n + 1) / n
    return pace * np.maximum(tops - rates, 0), pace * np.maximum(rates - tops + 1 / n, 0)


def predict(shares: FloatArray, rates: FloatArray, kappa: FloatArray) -> FloatArray:
    """The shares of bins 0 to n, now and after each row of rates. The last bin's rate must be 1."""
    path = np.tile(shares, (len(rates) + 1, 1))
    for k, (up, down) in enumerate(zip(*moves(rates, kappa), strict=True)):
        rising, falling = up * path[k, 1:], down * path[k, 1:]
        path[k + 1] = path[k]
        path[k + 1, 1:] -= rising + falling
        path[k + 1, 2:] += rising[:-1]
        path[k + 1, :-1] += falling
    return path


def cost(
    rates: FloatArray, shares: FloatArray, kappa: FloatArray, target: FloatArray, weights: FloatArray
) -> tuple[float, FloatArray]:
    """Squared errors of power plus weighted norms of the shares, with bin 0 counted into bin 1; and the gradient."""
    n, path, (up, down) = len(kappa), predict(shares, rates, kappa), moves(rates, kappa)
    errors, merged = np.sum(path[:-1, 1:] * rates, axis=1) - target, path[1:, 1:].copy()
    merged[:, 0] += path[1:, 0]
    norms = np.sqrt(np.sum(weights * merged**2, axis=1))
    pull = (weights * merged / np.maximum(norms, 1e-12)[:, None])[:, [0, *range(n)]]
    pace, gradient, later = np.minimum(n * kappa, 1), np.empty_like(rates), np.zeros(n + 1)
    for k in reversed(range(len(rates))):
        later += pull[k]  # the slope of the cost in the shares after step k
        fall = later[:-1] - later[1:]
        rise, slope = np.append(-fall[1:], 0), 2 * _TRACKING_WEIGHT * errors[k]
        gradient[k] = path[k, 1:] * (slope + pace * (fall * (down[k] > 0) - rise * (up[k] > 0)))
        later[1:] += slope * rates[k] + up[k] * rise + down[k] * fall
    return float(_TRACKING_WEIGHT * np.sum(errors**2) + norms.sum()), gradient


def _start(shares: FloatArray, target: FloatArray, controller: Controller) -> FloatArray:
    """Ordered rates that meet each target if they can: a first guess, drawn towards 0 or 1."""
    n, first = len(shares) - 1, int(controller.idle_first_bin)
    steady = (np.arange(n) + 0.5) / n if controller.steady_start else np.full(n, 0.5)
    least, most = np.zeros(n), np.ones(n)
    steady[:first], most[:first], steady[-1], least[-1] = 0, 0, 1, 1
    powers = [float(np.sum(shares[1:] * rates)) for rates in (least, steady, most)]
    along = np.interp(target, powers, (-1, 0, 1))[:, None]
    return steady + along * np.where(along < 0, steady - least, most - steady)


def plan_rates(
    shares: FloatArray, kappa: FloatArray, target: FloatArray, controller: Controller
) -> tuple[FloatArray, bool]:
    """A row of rates for each step of a target, which is a share of all ratings; and whether the search was sound.

    The problem is not convex, so this is a local search, from rates that already meet the first step's target.
    """
    from scipy.optimize import minimize

    n, first = len(kappa), int(controller.idle_first_bin)
    start = _start(shares, target, controller)
    if not shares[1 + first : -1].any():
        return start, True
    weights = np.interp(np.linspace(0, 9, n), np.arange(10), _SPREAD_WEIGHTS) * controller.spreads
    rates, free = start.copy(), n - 1 - first

    def objective(x: FloatArray) -> tuple[float, FloatArray]:
        rates[:, first:-1] = x.reshape(-1, free)
        value, gradient = cost(rates, shares, kappa, target, weights)
        return value, gradient[:, first:-1].ravel()

    steps = np.kron(np.eye(len(target)), np.diff(np.eye(free), axis=0))
    order = [{"type": "ineq", "fun": lambda x: steps @ x, "jac": lambda _: steps}] * (controller.ordered and free > 1)
    x = start[:, first:-1].flatten()
    before, options = objective(x)[0], {"maxiter": _ITERATIONS, "ftol": 1e-7}
    found = minimize(
        objective, x, jac=True, bounds=[(0, 1)] * len(x), constraints=order, method="SLSQP", options=options
    )
    if not np.isfinite(found.x).all():
        return start, False
    best = np.clip(found.x.reshape(-1, free), 0, 1)
    best = np.maximum.accumulate(best, axis=1) if controller.ordered else best
    return (rates if objective(best)[0] <= before else start), True


def lowest_level(base: FloatArray, due: FloatArray, most: FloatArray) -> float:
    """The lowest level up to which a valley must be filled so that, by each interval's end, what is due has been drawn.

    All are powers; `due` is summed over the intervals so far, and `most` is what the cars can draw in each.
    """
    low, high = float(base.min()), float(np.max(base + most))
    for _ in range(_HALVINGS):
        level = (low + high) / 2
        enough = np.all(np.cumsum(np.clip(level - base, 0, most)) >= due * (1 - 1e-6))
        low, high = (low, level) if enough else (level, high)
    return high


def filled_path(
    base: FloatArray, due: FloatArray, wanted: FloatArray, most: FloatArray, level: float | None, ahead: int
) -> FloatArray:
    """The power of cars taken as one, which fill up to a level or else to the lowest for the intervals `ahead`.

    Their power, summed over the intervals so far, lies from `due` to `wanted`.
    """
    path, drawn = np.zeros(len(base)), 0.0
    for k in range(len(base)):
        if (room := min(most[k], wanted[k] - drawn)) > 0:
            view = slice(k, k + ahead)
            top = lowest_level(base[view], due[view] - drawn, most[view]) if level is None else level
            path[k] = min(max(top - base[k], due[k] - drawn, 0), room)
            drawn += path[k]
    return path

"""A price-maker's schedule of a set-point signal (Alahäivälä, 2017, equations 3.28-3.37), and the model it rests on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from gridflock.agents.strategies.planning.solver import Programme, gap_percent, solve
from gridflock.engine.arrays import FloatArray
from gridflock.markets.day_ahead import SupplyCurve

_RIDGE = 1e-4  # on regressors of unit size: outdoor temperature and its lag are nearly the same over a day or two
_MOST_STEPS = 12
_STANDARD_ERRORS = 5  # by which the signal's effect must stand out


class Regression(NamedTuple):
    """An ARX model: power[t] = sum(own[i] power[t-1-i]) + sum(inputs[j, i] input_j[t-i]) + constant.

    The first input is the signal.
    """

    own: FloatArray
    inputs: FloatArray
    constant: float
    explained: float  # the share of the variance, one period ahead

    def simulate(self, before: FloatArray, inputs: FloatArray) -> FloatArray:
        """The power that follows `before`. `inputs` has a row each, and begins as much earlier as it has lags."""
        driven = sum(np.convolve(row, taps, "valid") for row, taps in zip(inputs, self.inputs, strict=True))
        return self._recur(before, np.add(driven, self.constant))

    def _recur(self, before: FloatArray, driven: FloatArray) -> FloatArray:
        power, lags = np.append(before, driven), len(self.own)
        for t in range(lags, len(power)):
            power[t] += power[t - lags : t] @ self.own[::-1]
        return power[lags:]

    def effect(self, signals: FloatArray) -> FloatArray:
        """What a sequence of signals adds to the power."""
        return self._recur(0 * self.own, np.convolve(signals, self.inputs[0])[: len(signals)])


def identify(power: FloatArray, inputs: FloatArray, own_lags: int, input_lags: int) -> Regression | None:
    """Least squares over adjoining periods. None if it is unstable, or the signal has no clear effect."""
    lags, count = max(own_lags, input_lags), len(power)
    columns = [power[lags - i : count - i] for i in range(1, own_lags + 1)]
    columns += [row[lags - i : count - i] for row in inputs for i in range(input_lags + 1)]
    regressors, target = np.column_stack(columns), power[lags:]
    means, sizes = regressors.mean(axis=0), regressors.std(axis=0) + 1e-9
    scaled = (regressors - means) / sizes
    gram = np.einsum("ti,tj->ij", scaled, scaled) + _RIDGE * len(target) * np.eye(len(columns))
    weights = np.linalg.solve(gram, np.einsum("ti,t->i", scaled, target - target.mean())) / sizes
    constant = float(target.mean() - means @ weights)
    explained = 1 - np.var(target - regressors @ weights) / max(float(np.var(target)), 1e-12)
    model = Regression(weights[:own_lags], weights[own_lags:].reshape(len(inputs), -1), constant, float(explained))
    stable = np.all(np.abs(np.roots(np.append(1.0, -model.own))) < 1)
    doubt = np.sqrt((1 - explained) * np.var(target) * np.linalg.inv(gram)[own_lags, own_lags]) / sizes[own_lags]
    return model if stable and model.inputs[0, 0] > _STANDARD_ERRORS * doubt else None


def _segments(curve: SupplyCurve, lowest_mw: float, highest_mw: float) -> FloatArray:
    """Rows: where each part of the cost of a purchase begins and ends, its slope, and its value at zero.

    These are the curve's steps; or, where it has too many within reach, the chords of the cost over several of them.
    """
    inner = curve.edges_mw[1:-1][(curve.edges_mw[1:-1] > lowest_mw) & (curve.edges_mw[1:-1] < highest_mw)]
    if len(inner) < _MOST_STEPS:
        edges = np.array([lowest_mw, *inner, highest_mw])
        slopes = np.array([curve.at(mw) for mw in (edges[:-1] + edges[1:]) / 2])
        return np.array([edges[:-1], edges[1:], slopes, np.zeros(len(slopes))])
    edges = np.linspace(lowest_mw, highest_mw, _MOST_STEPS + 1)
    costs = edges * np.interp(edges, (curve.edges_mw[:-1] + curve.edges_mw[1:]) / 2, curve.price_eur_mwh)
    slopes = np.diff(costs) / np.diff(edges)
    return np.array([edges[:-1], edges[1:], slopes, costs[:-1] - slopes * edges[:-1]])


def schedule_signal(
    curves: Sequence[SupplyCurve],
    other_mw: FloatArray,
    free_mw: FloatArray,
    response_mw: FloatArray,
    rating_mw: float,
    after_eur_mwh: FloatArray,
    block: int,
    nodes: int,
) -> tuple[FloatArray, float] | None:
    """The signal that makes a day's purchase cheapest, and the gap in percent; None if the solver finds none.

    The fleet draws `free_mw` plus the signal's convolution with `response_mw`, which reaches into the periods after the
    day, whose prices are `after_eur_mwh`. The signal sums to zero over each block. Each period's purchase, with the
    rest of the aggregator's, lies on one step of its curve, and all of it is paid that step's price.
    """
    count = len(curves)
    effect = linalg.toeplitz(response_mw, np.zeros(count))
    reach_mw = np.abs(effect[:count]).sum(axis=1)
    lowest_mw = other_mw + np.clip(free_mw - reach_mw, np.minimum(free_mw, 0), None)
    highest_mw = other_mw + np.clip(free_mw + reach_mw, None, np.maximum(free_mw, rating_mw))
    parts = [_segments(*one) for one in zip(curves, lowest_mw, highest_mw, strict=True)]
    begins, ends, slopes, offsets = np.hstack(parts)
    steps, in_period = len(slopes), sparse.block_diag([np.ones((1, part.shape[1])) for part in parts])
    unit, blocks = sparse.eye_array(steps), np.arange(count) // block == np.arange(-(-count // block))[:, None]
    # The variables: the signal, the purchase on each step, and whether it lies on that step.
    matrix = sparse.block_array(
        [
            [sparse.csr_array(-effect[:count]), in_period, None],
            [None, None, in_period],
            [sparse.csr_array(blocks.astype(float)), None, None],
            [None, unit, sparse.diags_array(-begins)],
            [None, -unit, sparse.diags_array(ends)],
        ]
    )
    equal = np.concatenate([other_mw + free_mw, np.ones(count), np.zeros(len(blocks))])
    sizes = count, steps, steps
    programme = Programme(
        np.concatenate([after_eur_mwh @ effect[count:], slopes, offsets]),
        matrix,
        np.append(equal, np.zeros(2 * steps)),
        np.append(equal, np.full(2 * steps, np.inf)),
        np.repeat([-1.0, -np.inf, 0.0], sizes),
        np.repeat([1.0, np.inf, 1.0], sizes),
        np.repeat([False, False, steps > count], sizes),
    )
    best = solve(programme, nodes=nodes, gap=1e-3)
    return None if best is None else (np.clip(best.x[:count], -1, 1), gap_percent(best.cost, best.bound))

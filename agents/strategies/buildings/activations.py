"""The signals that a plan must withstand, and the worst of them (Vrettos, 2016, sections 9.4.1-9.4.4).

As everywhere in gridflock, a positive signal asks for less consumption; the source has the opposite sign.
"""

import math
from typing import NamedTuple

import numpy as np

from gridflock.agents.strategies.buildings.prospects import CELL_MS, CELLS_AN_HOUR, Horizon
from gridflock.engine.arrays import FloatArray, IntArray, kernel
from gridflock.engine.clock import HOUR_MS
from gridflock.engine.streams import Stream

_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly, however many are taken
_YEAR_H = 8760


class Admitted(NamedTuple):
    """Any signal from `lowest` to 1; or those whose means over windows are limited; or the paths of a history."""

    lowest: float = -1.0
    window_h: int = 0  # 0 for no limit
    least_mean: float = -1.0
    most_mean: float = 1.0
    hourly: FloatArray | None = None
    risk: float = 0.1


class Spent(NamedTuple):
    """The running window until now."""

    signal_h: float = 0.0  # the signal's integral, as far as it was heard
    heard_h: float = 0.0


def tilt_of(up: FloatArray, down: FloatArray) -> FloatArray:
    """Of unequal reserves, as a `Capacity` has it."""
    return (up - down) / np.maximum(up + down, 1e-9)


def energy_limits(signal: FloatArray, samples: int) -> tuple[float, float]:
    """The least and the greatest mean of any run of this many samples (eq. 9.54), with zero between them."""
    sums = np.append(0, np.cumsum(signal))
    means = (sums[samples:] - sums[:-samples]) / samples
    return min(float(means.min()), 0.0), max(float(means.max()), 0.0)


def sample_counts(hours: IntArray, risk: float) -> IntArray:
    """How many paths keep the chance of a breach in each hour of a plan, counted from 0, below `risk` (eq. 9.34)."""
    return np.ceil(np.round(2 * (hours + 2) / risk - 1, 9)).astype(np.int64)


def assumed_history(stream: Stream, filtered: bool) -> FloatArray:
    """A year of hourly means, for want of a record: an autoregression, or without the bias white noise. Assumed."""
    from scipy.signal import lfilter

    deviation, memory = (0.1, 0.0) if filtered else (0.22, 0.7)
    noise = deviation * math.sqrt(1 - memory**2) * stream.normal(np.arange(_YEAR_H))
    return np.clip(lfilter([1.0], [1.0, -memory], noise), -1, 1)


@kernel
def _knapsacks(
    rates_k_h: FloatArray,
    cell_h: FloatArray,
    edges: IntArray,
    budgets_h: FloatArray,
    lowest: float,
    signals: FloatArray,
) -> None:
    """In each window, from the lowest signal, raise the cells in the order of their effect until the budget is used."""
    span = 1 - lowest
    for side in range(2):
        for row in range(len(rates_k_h)):
            sign, rates = 1 - 2 * side, rates_k_h[row]
            for window in range(len(edges) - 1):
                wanted_h, idle_h = 0.0, budgets_h[2, window]
                for j in range(edges[window], edges[window + 1]):
                    wanted_h += span * cell_h[j] * (sign * rates[j] > 0)
                raised_h = min(max(wanted_h, budgets_h[0, window]), budgets_h[1, window])
                for j in range(edges[window], edges[window + 1]):
                    ahead_h = idle_h * (sign * rates[j] < 0)
                    for i in range(edges[window], edges[window + 1]):
                        ahead_h += cell_h[i] * (sign * rates[i] > sign * rates[j] or (rates[i] == rates[j] and i < j))
                    signals[side, row, j] = lowest + min(max((raised_h - span * ahead_h) / cell_h[j], 0.0), span)


class Adversary:
    """Finds the admitted signals that move a room the furthest."""

    def __init__(self, admitted: Admitted, horizon: Horizon) -> None:
        self.admitted, self._horizon = admitted, horizon
        self._hour_of, self._cell_h = horizon.hour_of, horizon.cell_h
        if (hourly := admitted.hourly) is not None:
            hours = np.arange(len(horizon.hours))
            self._counts = sample_counts(hours, admitted.risk)
            starts = (np.arange(self._counts[-1]) * _GOLDEN % 1 * len(hourly)).astype(np.int64)
            self._paths = np.maximum(hourly[(starts[:, None] + hours) % len(hourly)], admitted.lowest, dtype=float)

    def worst(
        self, response_k: FloatArray, ends: IntArray, up: FloatArray, down: FloatArray, spent: Spent
    ) -> FloatArray:
        """The warmest signal and the coldest, each with a row for some cells' `ends` and a column per cell.

        `response_k` has those rows, and `up` and `down` are the reserves in each cell.
        """
        if self.admitted.hourly is not None:
            return self._among_paths(response_k, ends, up, down)
        if self.admitted.window_h:
            return self._within_limits(-response_k * (up + 1e-9), spent)  # cells without reserve keep their order
        return np.where([response_k < 0, response_k > 0], 1.0, self.admitted.lowest)

    def _among_paths(self, response_k: FloatArray, ends: IntArray, up: FloatArray, down: FloatArray) -> FloatArray:
        hour_of = self._hour_of
        counts, firsts = self._counts[hour_of[ends]], np.flatnonzero(np.diff(hour_of, prepend=-1))
        paths = self._paths[: counts.max()]
        moved_k = np.add.reduceat(response_k * -up, firsts, axis=1) @ paths.T
        if not np.array_equal(up, down):
            moved_k += np.add.reduceat(response_k * (up - down), firsts, axis=1) @ np.minimum(paths, 0).T
        moved_k = np.where(np.arange(len(paths)) < counts[:, None], moved_k, moved_k[:, :1])
        return paths[np.array([moved_k.argmax(axis=1), moved_k.argmin(axis=1)])][:, :, hour_of]

    def _within_limits(self, effect_k: FloatArray, spent: Spent) -> FloatArray:
        (lowest, window_h, least_mean, most_mean, *_), horizon = self.admitted, self._horizon
        size, count = window_h * CELLS_AN_HOUR, len(self._cell_h)
        edges = np.arange(-(horizon.now_ms // CELL_MS % size), count + size, size)
        budgets_h = np.zeros((3, len(edges) - 1))  # the least and the most above the lowest signal, and time to spare
        budgets_h[2, -1] = (edges[-1] - count) / CELLS_AN_HOUR
        budgets_h[0], budgets_h[1] = (least_mean - lowest) * window_h, (most_mean - lowest) * window_h
        # Equation 9.46. While it was not heard, the signal may have been anything.
        unheard_h = horizon.now_ms / HOUR_MS % window_h - spent.heard_h
        budgets_h[:2, 0] -= spent.signal_h - lowest * spent.heard_h
        budgets_h[0, 0] -= (1 - lowest) * unheard_h
        signals = np.empty((2, *effect_k.shape))
        _knapsacks(effect_k / self._cell_h, self._cell_h, np.clip(edges, 0, count), budgets_h, lowest, signals)
        return signals

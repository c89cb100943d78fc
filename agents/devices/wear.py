"""A battery's wear, from rainflow cycles of its state of charge (Vrettos, 2016, equation 2.35, signs corrected).

The three-point rule counts each cycle as it closes, so no history is kept: only the turning points that are still open.
"""

from collections.abc import Sequence

import numpy as np

from gridflock.engine.arrays import FloatArray, IntArray, kernel

BINS = 20
_DEPTH = 32  # open turning points; beyond these, the innermost cycle is counted before it closes
_ROUNDING = 1e-5  # a range on a bin's upper edge belongs to that bin


@kernel
def _count(counts: FloatArray, i: int, span: float, cycles: float, smallest: float) -> None:
    if span > smallest:
        counts[i, min(max(int((span - _ROUNDING) * BINS), 0), BINS - 1)] += cycles


@kernel
def _follow(values: FloatArray, smallest: float, points: FloatArray, depth: IntArray, counts: FloatArray) -> None:
    for i in range(len(values)):
        n, value = depth[i], values[i]
        if value == points[i, n - 1]:
            continue
        if n > 1 and (value > points[i, n - 1]) == (points[i, n - 1] > points[i, n - 2]):
            n -= 1  # it goes on the same way, so the last point was no turning point
        elif n == _DEPTH:
            _count(counts, i, abs(points[i, n - 1] - points[i, n - 2]), 1.0, smallest)
            n -= 2
        while n > 1:
            span = abs(points[i, n - 1] - points[i, n - 2])
            if abs(value - points[i, n - 1]) < span:
                break
            _count(counts, i, span, 0.5 if n == 2 else 1.0, smallest)
            if n == 2:  # it holds the first point
                points[i, 0] = points[i, 1]
            n = max(n - 2, 1)
        points[i, n], depth[i] = value, n + 1


class Rainflow:
    """Counts the cycles of many signals between 0 and 1, in BINS equal bins of range. Tiny ones are left out."""

    def __init__(self, first: FloatArray, smallest: float = 0.0) -> None:
        self._smallest, self._depth = smallest, np.ones(len(first), dtype=np.int64)
        self._points, self._counts = np.zeros((len(first), _DEPTH)), np.zeros((len(first), BINS))
        self._points[:, 0] = first

    def add(self, values: FloatArray) -> None:
        """Take each signal's next value."""
        _follow(values, self._smallest, self._points, self._depth, self._counts)

    def counts(self) -> FloatArray:
        """A row per signal. Each range that is still open is half a cycle."""
        spans, counts = np.abs(np.diff(self._points)), self._counts.copy()
        rows, columns = np.nonzero((np.arange(1, _DEPTH) < self._depth[:, None]) & (spans > self._smallest))
        np.add.at(counts, (rows, np.clip(((spans[rows, columns] - _ROUNDING) * BINS).astype(int), 0, BINS - 1)), 0.5)
        return counts


def cycles_to_failure(span: FloatArray | float, curve: Sequence[float]) -> FloatArray:
    """C(R) = a1 + a2 exp(-a3 R) + a4 exp(-a5 R), for cycles whose range is the share R of the capacity."""
    return curve[0] + curve[1] * np.exp(-curve[2] * span) + curve[3] * np.exp(-curve[4] * span)


def life_used(counts: FloatArray, curve: Sequence[float]) -> FloatArray:
    """The share of each battery's life that its cycles have taken, each as if it lay in the middle of its bin."""
    return np.sum(counts / cycles_to_failure((np.arange(BINS) + 0.5) / BINS, curve), axis=1)

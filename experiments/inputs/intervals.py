"""Values that hold for intervals: their lengths, the gaps between them, and their means on a regular grid."""

from dataclasses import dataclass

import numpy as np

from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.series import Series
from gridflock.experiments.inputs.findings import HOUR_MS

_SLACK = 1.5  # a stamp may come this many steps after the last without leaving a gap
_CHUNK = 2**20


@dataclass(frozen=True)
class Intervals:
    """`values[k]` holds for `length_ms[k]` from `time_ms[k]`. There are no missing values, only gaps."""

    time_ms: IntArray
    length_ms: IntArray
    values: FloatArray
    step_ms: int

    @classmethod
    def of(cls, time_ms: IntArray, length_ms: IntArray, values: FloatArray, step_ms: int) -> "Intervals":
        every = cls(time_ms, length_ms, values, step_ms)
        missing = np.isnan(values)
        return every[~missing] if missing.any() else every

    def __getitem__(self, rows: slice | np.ndarray) -> "Intervals":
        return Intervals(self.time_ms[rows], self.length_ms[rows], self.values[rows], self.step_ms)

    @property
    def start_ms(self) -> int:
        return int(self.time_ms[0])

    @property
    def end_ms(self) -> int:
        return int(self.time_ms[-1]) + int(self.length_ms[-1])

    def around(self, start_ms: int, end_ms: int) -> "Intervals":
        """Those that touch a period, with the neighbours that its gaps are filled from."""
        first, last = np.searchsorted(self.time_ms, [start_ms, end_ms], "right")
        return self[max(first - 1, 0) : last + 1]

    def gaps(self) -> tuple[IntArray, IntArray]:
        """Where each gap begins and ends."""
        pieces = ((at, self[at : at + _CHUNK + 1]) for at in range(0, len(self.values), _CHUNK))
        rows = np.concatenate([at + np.flatnonzero(np.diff(p.time_ms) > p.length_ms[:-1]) for at, p in pieces])
        return self.time_ms[rows] + self.length_ms[rows], self.time_ms[rows + 1]

    def means(self, start_ms: int, step_ms: int, count: int, hold_after_ms: int) -> Series:
        """Means over a regular grid. A gap up to `hold_after_ms` long is a straight line; a longer one holds."""
        values = np.empty(count)
        for at in range(0, count, _CHUNK):
            edges = start_ms + step_ms * np.arange(at, min(at + _CHUNK, count) + 1)
            near = self.around(edges[0], edges[-1])
            inside = near.time_ms[(near.time_ms > edges[0]) & (near.time_ms < edges[-1])]
            if not ((inside - start_ms) % step_ms).any():
                values[at : at + _CHUNK] = near._at(edges[:-1], hold_after_ms)
                continue
            cuts = np.union1d(edges, inside)
            weighted = near._at(cuts[:-1], hold_after_ms) * (np.diff(cuts) / step_ms)
            values[at : at + _CHUNK] = np.add.reduceat(weighted, np.searchsorted(cuts, edges[:-1]))
        return Series(start_ms, step_ms, values)

    def _at(self, time_ms: IntArray, hold_after_ms: int) -> FloatArray:
        rows = np.maximum(np.searchsorted(self.time_ms, time_ms, "right") - 1, 0)
        values = self.values[rows]
        between = np.flatnonzero((time_ms >= self.time_ms[rows] + self.length_ms[rows]) & (rows < len(self.values) - 1))
        before = rows[between]
        reach_ms = self.time_ms[before + 1] - self.time_ms[before]
        share = (
            (time_ms[between] - self.time_ms[before]) / reach_ms * (reach_ms - self.length_ms[before] <= hold_after_ms)
        )
        values[between] += share * (self.values[before + 1] - self.values[before])
        return values


def sample_lengths(time_ms: IntArray, step_ms: int) -> IntArray:
    """How long each sample of a signal holds: until the next, or for one step before a gap."""
    length_ms: IntArray = np.full(len(time_ms), step_ms, np.int32 if step_ms < 2**30 else np.int64)
    for at in range(0, len(time_ms) - 1, _CHUNK):
        steps = np.diff(time_ms[at : at + _CHUNK + 1])
        length_ms[at : at + len(steps)] = np.where(steps <= _SLACK * step_ms, steps, step_ms)
    return length_ms


def interval_lengths(time_ms: IntArray, step_ms: int) -> IntArray:
    """The same for a file that may change its step on the way, as from hourly to quarter-hourly prices."""
    steps = np.diff(time_ms)
    heads = np.flatnonzero(np.append(True, steps[1:] != steps[:-1]))
    counts, sizes = np.diff(heads, append=len(steps)), steps[heads]
    # A few longer steps in a row are gaps; half a day of them is a step of its own.
    longer = (sizes <= HOUR_MS) & (counts * sizes >= 12 * HOUR_MS)
    steady = (sizes == step_ms) | np.where(sizes < step_ms, counts >= 3, longer)
    latest = np.maximum.accumulate(np.where(steady, np.arange(len(heads)), steady.argmax()))
    local_ms = np.repeat(sizes[latest], counts) if steady.any() else np.full(len(steps), step_ms)
    return np.append(np.where(steps <= _SLACK * local_ms, steps, local_ms), local_ms[-1])

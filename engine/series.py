"""A quantity over time, on a regular grid."""

from dataclasses import dataclass

import numpy as np

from gridflock.engine.arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Series:
    """`values[k]` holds from `start_ms + k * step_ms` (UTC, since 1970) until the next; the end values hold beyond."""

    start_ms: int
    step_ms: int
    values: FloatArray

    def at(self, time_ms: int) -> float:
        """The value that holds at one instant."""
        index = (time_ms - self.start_ms) // self.step_ms
        return float(self.values[min(max(index, 0), len(self.values) - 1)])

    def mean(self, time_ms: int, length_ms: int) -> float:
        """The mean over one interval."""
        if (time_ms - self.start_ms) % self.step_ms + length_ms <= self.step_ms:
            return self.at(time_ms)
        return float(self.means(time_ms, length_ms, 1)[0])

    def means(self, time_ms: int, length_ms: int, count: int) -> FloatArray:
        """Means over `count` adjoining intervals. Finer ones hold the value, coarser ones keep the integral."""
        edges = time_ms - self.start_ms + length_ms * np.arange(count + 1)
        first, last = edges[0] // self.step_ms, -(-edges[-1] // self.step_ms)
        cuts = np.union1d(edges, np.clip(np.arange(first, last) * self.step_ms, edges[0], None))
        weighted = self._holding(cuts[:-1]) * (np.diff(cuts) / length_ms)
        return np.add.reduceat(weighted, np.searchsorted(cuts, edges[:-1]))

    def _holding(self, offsets_ms: IntArray) -> FloatArray:
        return self.values[np.clip(offsets_ms // self.step_ms, 0, len(self.values) - 1)]

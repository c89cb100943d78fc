"""A quantity over time, on a regular grid."""

from dataclasses import dataclass

import numpy as np

from gridflock.engine.arrays import FloatArray, kernel


@kernel
def mean_over(values: FloatArray, step_ms: int, offset_ms: int, length_ms: int) -> float:
    """The mean of values that each hold for a step, over an interval that begins this long after the first."""
    mean, end_ms = 0.0, offset_ms + length_ms
    while offset_ms < end_ms:
        index = offset_ms // step_ms
        until_ms = min((index + 1) * step_ms, end_ms)
        mean += values[min(max(index, 0), len(values) - 1)] * ((until_ms - offset_ms) / length_ms)
        offset_ms = until_ms
    return mean


@kernel
def _means(values: FloatArray, step_ms: int, offset_ms: int, length_ms: int, count: int) -> FloatArray:
    means = np.zeros(count)
    for k in range(count):
        means[k] = mean_over(values, step_ms, offset_ms + k * length_ms, length_ms)
    return means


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
        return mean_over(self.values, self.step_ms, time_ms - self.start_ms, length_ms)

    def means(self, time_ms: int, length_ms: int, count: int) -> FloatArray:
        """Means over `count` adjoining intervals. Finer ones hold the value, coarser ones keep the integral."""
        return _means(self.values, self.step_ms, time_ms - self.start_ms, length_ms, count)

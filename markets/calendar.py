"""Delivery periods and the days that they are traded in."""

from bisect import bisect_right
from dataclasses import dataclass

import numpy as np

from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import HOUR_MS, MINUTE_MS, Clock
from gridflock.engine.series import Series


@dataclass(frozen=True)
class Calendar:
    """Periods are numbered from the local midnight before the run; a day has 23, 24 or 25 hours of them."""

    clock: Clock
    origin_ms: int
    period_ms: int
    day_starts: tuple[int, ...]  # the first period of each day, and one past the last

    @classmethod
    def of(cls, clock: Clock, period_ms: int) -> "Calendar":
        """The calendar of all days that a run touches."""
        midnights = clock.midnights()
        starts = tuple(-((midnights[0] - midnight) // period_ms) for midnight in midnights)
        return cls(clock, midnights[0], period_ms, starts)

    @property
    def days(self) -> int:
        """Number of days."""
        return len(self.day_starts) - 1

    @property
    def periods(self) -> int:
        """Number of periods in all days."""
        return self.day_starts[-1]

    @property
    def period_minutes(self) -> int:
        """Length of a period in minutes."""
        return self.period_ms // MINUTE_MS

    @property
    def period_h(self) -> float:
        """Length of a period in hours."""
        return self.period_ms / HOUR_MS

    @property
    def simulated_periods(self) -> range:
        """The periods that the run covers, in whole or in part."""
        return range(self.period_at(self.clock.start_ms), self.period_at(self.clock.end_ms - 1) + 1)

    def running(self, time_ms: int) -> int:
        """The period under way in a tick, or in the opening the run's first."""
        return self.period_at(max(time_ms, self.clock.start_ms))

    def period_at(self, time_ms: int) -> int:
        """The period that an instant lies in."""
        return (time_ms - self.origin_ms) // self.period_ms

    def start_ms(self, period: int) -> int:
        """When a period begins."""
        return self.origin_ms + period * self.period_ms

    def starts_ms(self, first: int, count: int) -> IntArray:
        """When adjoining periods begin."""
        return self.origin_ms + np.arange(first, first + count) * self.period_ms

    def means(self, by_minute: FloatArray, first: int, count: int) -> FloatArray:
        """Adjoining periods' means of a value for every minute; where the run covers only a part, that part's."""
        series = Series(self.origin_ms, MINUTE_MS, by_minute)
        means, simulated = series.means(self.start_ms(first), self.period_ms, count), self.simulated_periods
        for period in (simulated[0], simulated[-1]):
            if first <= period < first + count:
                means[period - first] = series.mean(*self.simulated(period))
        return means

    def periods_of(self, day: int) -> range:
        """The periods of a day."""
        return range(self.day_starts[day], self.day_starts[day + 1])

    def day_of(self, period: int) -> int:
        """The day that a period lies in."""
        return bisect_right(self.day_starts, period) - 1

    def simulated(self, period: int) -> tuple[int, int]:
        """Start and length of the part of a period that the run covers; the length is 0 when there is none."""
        begin = max(self.start_ms(period), self.clock.start_ms)
        return begin, max(min(self.start_ms(period + 1), self.clock.end_ms) - begin, 0)

    def simulated_h(self, period: int) -> float:
        """Hours of a period that the run covers."""
        return self.simulated(period)[1] / HOUR_MS

    def last_tick_before(self, gate_ms: int) -> int:
        """When the last tick begins in which an agent can still meet a gate."""
        return gate_ms - (gate_ms - self.clock.start_ms) % self.clock.step_ms

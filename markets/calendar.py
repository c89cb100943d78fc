"""Delivery periods and the days that they are traded in."""

from bisect import bisect_right
from dataclasses import dataclass

from gridflock.engine.clock import HOUR_MS, MINUTE_MS, Clock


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

    def period_at(self, time_ms: int) -> int:
        """The period that an instant lies in."""
        return (time_ms - self.origin_ms) // self.period_ms

    def start_ms(self, period: int) -> int:
        """When a period begins."""
        return self.origin_ms + period * self.period_ms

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

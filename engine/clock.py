"""Simulated time: whole milliseconds, UTC inside, with a time zone for daily habits."""

from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from functools import cached_property, lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.parameters import epoch_ms, to_ms

MINUTE_MS = 60_000
HOUR_MS = 3_600_000
DAY_MS = 86_400_000
_QUARTER_MS = 900_000  # clocks change only on a quarter-hour


def to_datetime(time_ms: int) -> datetime:
    """The UTC instant of a time in milliseconds since 1970."""
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=time_ms)


@lru_cache(maxsize=4096)
def _offset_ms(timezone: str, quarter: int) -> int:
    return to_ms(to_datetime(quarter * _QUARTER_MS).astimezone(ZoneInfo(timezone)).utcoffset() or timedelta())


class Moment(NamedTuple):
    """One step: when it begins and how long it lasts."""

    time_ms: int  # UTC, since 1970
    step_ms: int
    elapsed_ms: int  # since the start of the run
    local_ms: int  # what a wall clock shows, counted from 1970

    @property
    def step_s(self) -> float:
        """Length of the step in seconds."""
        return self.step_ms / 1000

    @property
    def index(self) -> int:  # type: ignore[override]
        """How many steps of this length came before; the counter for a step's random draws."""
        return self.elapsed_ms // self.step_ms

    @property
    def hour(self) -> float:
        """Local time of day, from 0 to 24."""
        return self.local_ms % DAY_MS / HOUR_MS

    def begins(self, period_ms: int) -> bool:
        """Whether a period of this length, counted from the start of the run, begins within this step."""
        return -self.elapsed_ms % period_ms < self.step_ms


@dataclass(frozen=True)
class Clock:
    """The time grid of a run. Ticks before zero are the opening, in which agents talk and nothing physical moves."""

    start_ms: int
    step_ms: int
    ticks: int
    timezone: str = "UTC"

    @cached_property
    def end_ms(self) -> int:
        """When the last tick ends."""
        return self.start_ms + self.ticks * self.step_ms

    def moment(self, time_ms: int, step_ms: int) -> Moment:
        """The step of a given length that begins at `time_ms`."""
        local_ms = time_ms + _offset_ms(self.timezone, time_ms // _QUARTER_MS)
        return Moment(time_ms, step_ms, time_ms - self.start_ms, local_ms)

    def steps(self, tick: Moment, step_ms: int) -> tuple[Moment, ...]:
        """The steps of a given length that begin within a tick."""
        return _steps(self, tick, step_ms)

    def local_ms(self, times_ms: IntArray) -> IntArray:
        """Wall-clock times of many instants."""
        quarters, which = np.unique(times_ms // _QUARTER_MS, return_inverse=True)
        return times_ms + np.array([_offset_ms(self.timezone, int(q)) for q in quarters], dtype=np.int64)[which]

    def hours(self, times_ms: IntArray) -> FloatArray:
        """Local time of day, from 0 to 24, of many instants."""
        return self.local_ms(times_ms) % DAY_MS / HOUR_MS

    def midnights(self) -> list[int]:
        """The local midnights that enclose the run. Days between them last 23, 24 or 25 hours."""
        zone = ZoneInfo(self.timezone)
        day = to_datetime(self.start_ms).astimezone(zone).date()
        found: list[int] = []
        while not found or found[-1] < self.end_ms:
            found.append(epoch_ms(datetime.combine(day + timedelta(days=len(found)), time(), zone)))
        return found


@lru_cache(maxsize=16)  # every block of a host asks for the same ones
def _steps(clock: Clock, tick: Moment, step_ms: int) -> tuple[Moment, ...]:
    return tuple(
        clock.moment(time_ms, step_ms) for time_ms in range(tick.time_ms, tick.time_ms + tick.step_ms, step_ms)
    )

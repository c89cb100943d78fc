"""When cars are plugged in and what they ask for: drawn from daily habits, or replayed from a record.

Either way the sessions are a pure function of the seed and the household, so any span of them can be asked for.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gridflock.agents.charging_log import WEEK_MS, Sessions, tape_of
from gridflock.agents.device import Cohort
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import DAY_MS, HOUR_MS, Clock

JOULES_PER_KWH = 3.6e6
_SLACK_MS = 2 * HOUR_MS  # more than clocks change by

_shared_tape = lru_cache(maxsize=2)(tape_of)  # all blocks of a host share one


class Stays(NamedTuple):
    """A row per session. Times are UTC."""

    car: IntArray  # the position in its cohort
    arrival_ms: IntArray
    departure_ms: IntArray
    energy_j: FloatArray  # at the socket

    def then(self, later: "Stays") -> "Stays":
        """These rows, and then some more."""
        return Stays._make(map(np.concatenate, zip(self, later, strict=True)))


def _utc_ms(clock: Clock, local_ms: IntArray) -> IntArray:
    near_ms = local_ms - (clock.moment(clock.start_ms, clock.step_ms).local_ms - clock.start_ms)
    return local_ms - (clock.local_ms(near_ms) - near_ms)


class Trips:
    """The sessions of a cohort's cars. None lasts longer than `longest_ms`."""

    longest_ms: int

    def __init__(self, cohort: Cohort) -> None:
        self.cohort = cohort

    def _around(self, first_ms: int, end_ms: int) -> Stays:
        """At least those that arrive between two times on the local clock."""
        raise NotImplementedError

    def between(self, first_ms: int, end_ms: int) -> Stays:
        """Those that arrive from one instant until before another, in that order."""
        local_ms = self.cohort.clock.local_ms(np.array([first_ms, end_ms]))
        stays = self._around(int(local_ms[0]) - _SLACK_MS, int(local_ms[1]) + _SLACK_MS)
        rows = np.flatnonzero((stays.arrival_ms >= first_ms) & (stays.arrival_ms < end_ms))
        rows = rows[np.argsort(stays.arrival_ms[rows], kind="stable")]
        return Stays(stays.car[rows], stays.arrival_ms[rows], stays.departure_ms[rows], stays.energy_j[rows])


class Habits(NamedTuple):
    """The bounds of a day's uniform draws."""

    chance: float
    arrival_hour: tuple[float, float]
    stay_h: tuple[float, float]
    energy_kwh: tuple[float, float]


class DrawnTrips(Trips):
    """At most one session a day. It ends at the latest when the next day's could begin."""

    def __init__(self, cohort: Cohort, habits: Habits) -> None:
        super().__init__(cohort)
        self._habits, self.longest_ms = habits, round(habits.stay_h[1] * HOUR_MS)
        self._streams = [cohort.stream.of(purpose) for purpose in ("plugs in", "arrival", "stay", "energy")]

    def _draw(self, purpose: int, day: int, bounds: tuple[float, float]) -> FloatArray:
        counter = day % 2**32  # days before 1970 are negative
        return bounds[0] + (bounds[1] - bounds[0]) * self._streams[purpose].uniform(self.cohort.ids, counter)

    def _around(self, first_ms: int, end_ms: int) -> Stays:
        habits = self._habits
        earliest_ms, latest_ms = (round(hour * HOUR_MS) for hour in habits.arrival_hour)
        first = (first_ms - latest_ms) // DAY_MS
        days = range(first, (end_ms - earliest_ms) // DAY_MS + 2)
        hours = np.array([24 * day + self._draw(1, day, habits.arrival_hour) for day in days])
        arrival_ms = _utc_ms(self.cohort.clock, np.rint(hours * HOUR_MS).astype(np.int64).ravel()).reshape(hours.shape)
        chance, stay_h, energy_kwh = (
            np.array([self._draw(purpose, day, bounds) for day in days[:-1]])
            for purpose, bounds in ((0, (0.0, 1.0)), (2, habits.stay_h), (3, habits.energy_kwh))
        )
        departure_ms = np.minimum(arrival_ms[:-1] + np.rint(stay_h * HOUR_MS).astype(np.int64), arrival_ms[1:])
        comes = chance < habits.chance
        cars = np.nonzero(comes)[1].copy()
        return Stays(cars, arrival_ms[:-1][comes], departure_ms[comes], JOULES_PER_KWH * energy_kwh[comes])


class RecordedTrips(Trips):
    """Each car begins at a random week of the record's tape, and goes on from there, round and round.

    With `keep_dates`, household k has the record's car k on its own dates, and the cars repeat if there are too few.
    """

    def __init__(self, cohort: Cohort, sessions: Sessions, keep_dates: bool) -> None:
        super().__init__(cohort)
        self._sessions, self._tape = sessions, (tape := _shared_tape(sessions))
        self.longest_ms = int(np.max(sessions.departure_ms - sessions.arrival_ms))
        self._bounds_ms: tuple[IntArray, IntArray] | None = None  # each car's own part of the tape
        if keep_dates:
            cars = cohort.ids % len(tape.origins_ms)
            self._ahead_ms = tape.starts_ms[cars] - tape.origins_ms[cars]  # of the tape over the local clock
            self._bounds_ms = tape.starts_ms[cars], tape.starts_ms[cars + 1]
        else:
            weeks = cohort.uniform("week", (0, int(tape.starts_ms[-1]) // WEEK_MS))
            self._ahead_ms = WEEK_MS * weeks.astype(np.int64)

    def _number(self, local_ms: int) -> IntArray:
        """Of each car's next session on the endless tape."""
        tape, at_ms = self._tape, local_ms + self._ahead_ms
        rounds, at_ms = np.divmod(np.clip(at_ms, *self._bounds_ms) if self._bounds_ms else at_ms, tape.starts_ms[-1])
        return rounds * len(tape.rows) + np.searchsorted(tape.arrival_ms, at_ms)

    def _around(self, first_ms: int, end_ms: int) -> Stays:
        tape, sessions, first = self._tape, self._sessions, self._number(first_ms)
        counts = self._number(end_ms) - first
        cars = np.repeat(np.arange(len(first)), counts)
        rounds, places = np.divmod(np.arange(len(cars)) + (first + counts - np.cumsum(counts))[cars], len(tape.rows))
        local_ms = rounds * tape.starts_ms[-1] + tape.arrival_ms[places] - self._ahead_ms[cars]
        rows, arrival_ms = tape.rows[places], _utc_ms(self.cohort.clock, local_ms)
        departure_ms = arrival_ms + sessions.departure_ms[rows] - sessions.arrival_ms[rows]
        return Stays(cars, arrival_ms, departure_ms, JOULES_PER_KWH * sessions.energy_kwh[rows])

"""Recorded charging sessions, and the tape from which cars replay them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import DAY_MS

WEEK_MS = 7 * DAY_MS


@dataclass(frozen=True, eq=False)
class Sessions:
    """Columns in the order of arrival. Times are milliseconds since 1970 on the local clock of the chargers."""

    arrival_ms: IntArray
    departure_ms: IntArray
    energy_kwh: FloatArray
    user: IntArray  # numbered from 0; -1 where the file does not tell


class Tape(NamedTuple):
    """Each car's whole weeks, from its first arrival to its last departure, one car after the other."""

    rows: IntArray  # of the sessions, in the tape's order
    arrival_ms: IntArray  # of those, from the tape's start
    starts_ms: IntArray  # where each car's weeks begin on the tape, and the last one's end
    origins_ms: IntArray  # when they began in the record


def cars_of(sessions: Sessions) -> IntArray:
    """The car of each session. A user has one, and a further one for a session that finds all theirs plugged in."""
    owned: dict[int, list[int]] = {}
    leaves_ms: list[int] = []
    cars = np.empty(len(sessions.user), dtype=np.int64)
    columns = sessions.user.tolist(), sessions.arrival_ms.tolist(), sessions.departure_ms.tolist()
    for row, (user, arrival_ms, departure_ms) in enumerate(zip(*columns, strict=True)):
        own = owned.setdefault(user, [])
        car = next((one for one in own if leaves_ms[one] <= arrival_ms), len(leaves_ms))
        if car == len(leaves_ms):
            own.append(car)
            leaves_ms.append(0)
        cars[row], leaves_ms[car] = car, departure_ms
    return cars


def tape_of(sessions: Sessions) -> Tape:
    """No two sessions overlap on it, and each keeps its day of the week and time of day."""
    cars = cars_of(sessions)
    rows = np.argsort(cars, kind="stable")
    edges = np.searchsorted(cars[rows], np.arange(cars.max() + 2))
    origins_ms = sessions.arrival_ms[rows[edges[:-1]]] // WEEK_MS * WEEK_MS
    ends_ms = (sessions.departure_ms[rows[edges[1:] - 1]] // WEEK_MS + 1) * WEEK_MS
    starts_ms = np.append(0, np.cumsum(ends_ms - origins_ms))
    return Tape(rows, sessions.arrival_ms[rows] + (starts_ms[:-1] - origins_ms)[cars[rows]], starts_ms, origins_ms)

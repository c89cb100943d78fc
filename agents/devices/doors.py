"""The doors of fridges and freezers (Vrettos, 2016, section 5.10).

Openings arrive as a Poisson process whose rate follows the time of day. While a door is open its cabinet's thermal
resistance is divided by a factor, so the leak grows by it and the compressor's cooling stays as it is.
"""

import math
from typing import Any

import numpy as np

from gridflock.agents.device import Cohort
from gridflock.agents.devices.cycling import temperature_of
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import DAY_MS, MINUTE_MS
from gridflock.engine.sparse import alarm, marked
from gridflock.engine.streams import normal_of, uniform_of

# Openings in each hour (assumed: the source has only a figure). Straight lines join the middles of the hours.
_BY_HOUR = np.array([1, 0.5, 0.5, 0.5, 0.5, 1.5, 4, 7, 6, 4, 4, 5, 8, 6, 4, 5, 5.5, 7.5, 10, 8, 5, 3.5, 2, 1])
_MINUTES = DAY_MS // MINUTE_MS
BY_MINUTE = np.interp((np.arange(_MINUTES) + 0.5) / 60, np.arange(24) + 0.5, _BY_HOUR / _BY_HOUR.mean(), period=24)
BUSIEST = float(BY_MINUTE.max())  # both over the day's mean rate
_COUNT_SPREAD, _LENGTH_SPREAD = 5 / 40, 3 / 20

# Columns of a door's row, which is read only when it may move.
_MEAN_GAP_S, _NEXT_S, _SHUTS_AT, _COUNTER, _SHUT_LEAK, _SHUT_DRIVE_K = range(6)


def minute_of_day(local_ms: Any) -> Any:
    """The entry of a daily profile for one wall-clock time, or for many."""
    return local_ms % DAY_MS // MINUTE_MS


def leak_factor_for(extra_energy: float, openings_per_day: float, open_s: float) -> float:
    """The least factor on the leak of an open door that raises the daily energy by this share (equation 5.56)."""
    return 1 + extra_energy * 86_400 / (openings_per_day * open_s)


def extra_leak(openings_per_day: float, open_s: float, leak_factor: float) -> float:
    """The share that doors add to the leak, over a whole day."""
    return (leak_factor - 1) * openings_per_day * open_s / 86_400


def felt_by_minute(lag_s: float) -> FloatArray:
    """`BY_MINUTE` as the compressors show it, if they take out the heat of an opening evenly over this long."""
    return np.mean([np.roll(BY_MINUTE, late) for late in range(min(max(round(lag_s / 60), 1), _MINUTES))], axis=0)


@kernel
def _move(
    index: int,
    step_s: float,
    of_busiest: float,
    open_s: float,
    leak_factor: float,
    key: int,
    ids: IntArray,
    door_wake: IntArray,
    doors: FloatArray,
    rows: Any,
    on: BoolArray,
    wake: IntArray,
    flags: IntArray,
    found: IntArray,
) -> None:
    """Open and shut the doors that are due, and work out the thermal properties of the cabinets concerned."""
    now = np.uint16(index & 0xFFFF)
    for i in range(len(ids)):
        flags[i] = door_wake[i] == now
    for i in marked(flags, found, rows):
        door, row = doors[i], rows[i]
        was_open = door[_SHUTS_AT] >= index
        while door[_NEXT_S] < (index + 1) * step_s:
            counter = 8 * int(door[_COUNTER])
            door[_COUNTER] += 1
            door[_NEXT_S] -= door[_MEAN_GAP_S] * math.log(uniform_of(key, ids[i], counter))
            if uniform_of(key, ids[i], counter + 1) < of_busiest:  # candidates come at the busiest rate
                length_s = open_s * max(1 + _LENGTH_SPREAD * normal_of(key, ids[i], counter + 2), 0.0)
                # Rounding at random, and queueing openings that overlap, both keep the mean time open.
                steps = int(length_s / step_s + uniform_of(key, ids[i], counter + 4))
                if steps:
                    door[_SHUTS_AT] = max(door[_SHUTS_AT], index) + steps
        is_open = door[_SHUTS_AT] > index
        due = door[_NEXT_S] / step_s
        if is_open:
            due = min(due, door[_SHUTS_AT])
        door_wake[i] = alarm(index, due - index)
        if is_open != was_open:
            factor = leak_factor if is_open else 1.0
            row.base_c, row.base_at, wake[i] = temperature_of(row, index), index, now
            row.leak, row.drive_k = door[_SHUT_LEAK] * factor, door[_SHUT_DRIVE_K] / factor
            row.goal_c = row.rest_c + row.drive_k if on[i] else row.rest_c


class Doors:
    """One door for each of some rows of `cycling`. All are shut at the start."""

    def __init__(self, cohort: Cohort, rows: Any, openings_per_day: float, open_s: float, leak_factor: float) -> None:
        openings = cohort.normal("door openings", openings_per_day, _COUNT_SPREAD * openings_per_day)
        self._doors = doors = np.zeros((len(cohort), 6))
        doors[:, _MEAN_GAP_S] = 86_400 / (openings * BUSIEST)
        doors[:, _NEXT_S] = -doors[:, _MEAN_GAP_S] * np.log(cohort.uniform("first opening"))
        doors[:, _SHUTS_AT], doors[:, _SHUT_LEAK], doors[:, _SHUT_DRIVE_K] = -1, rows["leak"], rows["drive_k"]
        self._wake = np.zeros(len(cohort), dtype=np.uint16)
        self._terms = open_s, leak_factor, cohort.stream.of("door").key

    @property
    def shut_drive_k(self) -> FloatArray:
        """Each row's `drive_k` while its door is shut."""
        return self._doors[:, _SHUT_DRIVE_K]

    def move(self, index: int, step_s: float, local_ms: int, ids: IntArray, *devices: Any) -> None:
        """Act before a step. `devices` are the rows, `on`, and the alarms and scratch space of `cycling.advance`."""
        of_busiest = BY_MINUTE[minute_of_day(local_ms)] / BUSIEST
        _move(index, step_s, of_busiest, *self._terms, ids, self._wake, self._doors, *devices)

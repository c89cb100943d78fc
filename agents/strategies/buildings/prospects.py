"""What an office expects of the coming days, in the form that both levels of planning use (Vrettos, 2016, section 9.4).

Plans hold a load for each hour. Comfort is checked, and the signal may change, in each quarter-hour: a cell.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from gridflock.agents.devices.office import Office, OfficeParameters
from gridflock.agents.devices.office_models import Model
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import DAY_MS, HOUR_MS, MINUTE_MS
from gridflock.markets.calendar import Calendar

CELL_MS = 15 * MINUTE_MS
CELLS_AN_HOUR = HOUR_MS // CELL_MS
_FURTHEST_MS = 3 * DAY_MS  # a weekend, and the day after it


class Horizon(NamedTuple):
    """From now to a full hour. Times count from the calendar's origin, so the first cell and hour may be short."""

    now_ms: int
    end_ms: int

    @classmethod
    def through(cls, calendar: Calendar, office: OfficeParameters, now_ms: int, day: int) -> "Horizon":
        """To the end of the first working day after a day, for which the building must be left ready."""
        midnight_ms = calendar.start_ms(calendar.day_starts[day + 1])
        local_ms = calendar.clock.local_ms(midnight_ms + np.arange(0, _FURTHEST_MS, CELL_MS))
        working = np.flatnonzero(office.working(local_ms))
        cells = working[local_ms[working] // DAY_MS == local_ms[working[0]] // DAY_MS][-1] + 1 if len(working) else 1
        end_ms = midnight_ms - calendar.origin_ms + int(cells) * CELL_MS
        return cls(now_ms - calendar.origin_ms, -(-end_ms // HOUR_MS) * HOUR_MS)

    @property
    def hours(self) -> range:
        """Numbered from the origin."""
        return range(self.now_ms // HOUR_MS, self.end_ms // HOUR_MS)

    @property
    def cells(self) -> IntArray:
        """Likewise."""
        return np.arange(self.now_ms // CELL_MS, self.end_ms // CELL_MS)

    @property
    def hour_of(self) -> IntArray:
        """Each cell's place among the hours."""
        return self.cells // CELLS_AN_HOUR - self.hours.start

    @property
    def cell_h(self) -> FloatArray:
        """The length of each cell."""
        return np.minimum((self.cells + 1) * CELL_MS - self.now_ms, CELL_MS) / HOUR_MS

    @property
    def hour_h(self) -> FloatArray:
        """The length of each hour."""
        return np.bincount(self.hour_of, self.cell_h).astype(float)

    def periods(self, calendar: Calendar) -> tuple[int, int]:
        """The first market period of its hours, and how many they have."""
        each = HOUR_MS // calendar.period_ms
        return self.hours.start * each, len(self.hours) * each

    def hourly(self, by_period: FloatArray) -> FloatArray:
        """Each hour's mean of a value for those periods."""
        return by_period.reshape(len(self.hours), -1).mean(axis=1)


class Prospect(NamedTuple):
    """One office, or with a row each many. Temperatures are the room's at the end of each cell."""

    free_c: FloatArray  # with the heat pump off
    first_k: FloatArray  # what full load adds in the first cell,
    pulse_k: FloatArray  # and in a whole one, from its own end on
    low_c: FloatArray
    high_c: FloatArray
    rating_kw: FloatArray
    lowest: FloatArray  # the minimum load; like all loads and reserves of one office, a share of its rating
    delay_s: FloatArray  # by which the heat follows a step of the plan, on average
    present: FloatArray  # the load, and the reserves up and down, that it is now told to hold
    on: FloatArray
    locked_s: FloatArray

    def row(self, office: int) -> "Prospect":
        """One of many."""
        return Prospect(*(column[office] for column in self))

    def response_k(self) -> FloatArray:
        """What full load in each cell (a column) adds at the end of each cell (a row)."""
        response = toeplitz(self.pulse_k, np.zeros(len(self.pulse_k)))
        response[:, 0] = self.first_k
        return response

    def holding(self, horizon: Horizon) -> FloatArray:
        """Each cell's mean (a row) of the present value and each hour's (the columns), as it comes late (eq. 9.11)."""
        hour_of = horizon.hour_of
        begins, cells = np.diff(hour_of, prepend=-1) > 0, np.arange(len(hour_of))
        late = begins * np.minimum(self.delay_s / 3600 / horizon.cell_h, 1)
        mixture = np.zeros((len(hour_of), len(horizon.hours) + 1))
        mixture[cells, hour_of], mixture[cells, hour_of + 1] = late, 1 - late
        return mixture


def _fading(model: Model, cells: int) -> FloatArray:
    """C A^k for each number of cells k, a row each."""
    rows, stay = model.room[None], model.over(CELL_MS / 1000)[0]
    while len(rows) < cells:
        rows, stay = np.vstack([rows, rows @ stay]), stay @ stay
    return rows[:cells]


def prospects(office: Office, calendar: Calendar, horizon: Horizon, present: FloatArray, late_s: float) -> Prospect:
    """Of a block's offices, from their states and the weather forecast.

    `present` has a row per office, and orders follow a step of the plan `late_s` later, on average.
    """
    parameters, weather, cells = office.parameters, office.cohort.surroundings, horizon.cells
    starts_ms, count = calendar.origin_ms + cells * CELL_MS, len(cells)
    span, local_ms = (calendar.origin_ms + horizon.now_ms, int(starts_ms[0]), CELL_MS, count), calendar.clock.local_ms
    people = parameters.working(local_ms(starts_ms + CELL_MS // 2))
    drivers = np.array([weather.expected_c(*span), weather.expected_w_m2(*span), people, np.ones(count)])
    free_c, first_k, pulse_k = np.zeros((3, len(office.kind), count))
    for kind in np.unique(office.kind).tolist():
        model, these = office.models[kind], office.kind == kind
        fading, (stay, push) = _fading(model, count), model.over(3600 * horizon.cell_h[0])
        pulses = (fading @ model.over(CELL_MS / 1000)[1]).T
        free_c[these] = np.einsum("ks,si->ik", fading @ stay, office.state_c[:, these])
        free_c[these] += fading @ (push[:, 1:] @ drivers[:, 0])
        for pulse, driver in zip(pulses[1:], drivers, strict=True):
            free_c[these] += np.convolve(pulse, np.append(0, driver[1:]))[:count]
        first_k[these], pulse_k[these] = fading @ push[:, 0], pulses[0]
    watched = parameters.working(local_ms(starts_ms)) | parameters.working(local_ms(starts_ms + 2 * CELL_MS - 1))
    band_c = np.where(watched[:, None], parameters.comfort_c, parameters.setback_c).T
    low_c, high_c = (np.broadcast_to(edge_c, free_c.shape) for edge_c in band_c)
    plants, full = office.plants, office.full_w_m2[:, None]
    rooms = free_c, full * first_k, full * pulse_k, low_c, high_c
    machines = office.rating_w / 1000, plants.lowest, plants.delay_s + late_s
    return Prospect(*rooms, *machines, present, plants.on.astype(float), plants.locked_s)

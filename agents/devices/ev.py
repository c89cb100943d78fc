"""Electric cars at chargers of continuous power, which never discharge (Liu, 2016, chapter 5). Defaults are assumed.

Left alone, a car charges at full power from its arrival. Under an order it still draws at least what it must to finish
at full power by its departure, so it leaves short only if its demand was impossible or its supply was cut.
"""

import math

import numpy as np

from gridflock.agents.charging_log import WEEK_MS
from gridflock.agents.device import Cohort, Survey
from gridflock.agents.devices.steerable import Corridor, Shiftable
from gridflock.agents.devices.trips import JOULES_PER_KWH, DrawnTrips, Habits, RecordedTrips, Stays, Trips
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import DAY_MS, MINUTE_MS, Moment
from gridflock.engine.parameters import Duration, Parameters, Spread, parameter, spread, to_ms

_NEGLIGIBLE_J = 1.0
_FIGURES = (
    "session_count",
    "asked_kwh",
    "empty_session_count",
    "impossible_session_count",
    "impossible_kwh",
    "missed_session_count",
    "missed_kwh",
)
_SESSIONS, _ASKED, _EMPTY, _IMPOSSIBLE, _BEYOND, _SHORT, _MISSED = range(len(_FIGURES))


class EvParameters(Parameters):
    rating_kw: Spread = spread((3.7, 11), "The most that a car draws", unit="kW", low=0.1, high=1000)
    plug_in_chance: float = parameter(0.8, "That a car is plugged in on a given day", low=0, high=1)
    arrival_hour: Spread = spread((16, 21), "When, by the local clock; drawn each day", unit="h", low=0, high=24)
    stay_h: Spread = spread((10, 14), "For how long; drawn each day", unit="h", low=0, high=24)
    energy_kwh: Spread = spread((4, 20), "What it asks for at the socket; drawn each day", unit="kWh", low=0, high=1000)
    recorded: bool = parameter(True, "Whether sessions come from `inputs.ev_sessions` instead, if that is given")
    keep_dates: bool = parameter(
        False, "Household k replays the record's car k on its own dates; otherwise each begins at a random week"
    )
    notice: Duration = parameter(
        "1h", "How long before its arrival a home knows a session; it expects later ones to be those of a week before"
    )


@kernel
def _charge(
    i: int, from_ms: int, end_ms: int, wanted_j: float, rating_w: float, departure_ms: int, need_j: FloatArray
) -> float:
    """Take one car to a step's end, or to its departure; return what it drew."""
    until_ms = min(end_ms, departure_ms)
    drawn_j = min(need_j[i], rating_w * max(until_ms - from_ms, 0) / 1000)
    if not math.isnan(wanted_j):
        drawn_j = min(drawn_j, max(wanted_j, need_j[i] - rating_w * (departure_ms - until_ms) / 1000, 0.0))
    need_j[i] -= drawn_j
    return drawn_j


@kernel
def _leave(i: int, need_j: FloatArray, figures: FloatArray) -> None:
    if need_j[i] > _NEGLIGIBLE_J:
        figures[_SHORT] += 1
        figures[_MISSED] += need_j[i] / JOULES_PER_KWH
    need_j[i] = 0.0


@kernel
def _step(
    time_ms: int,
    step_ms: int,
    order_w: FloatArray,
    stopped: BoolArray,
    rating_w: FloatArray,
    departure_ms: IntArray,
    need_j: FloatArray,
    power_w: FloatArray,
    figures: FloatArray,
    row: int,
    cars: IntArray,
    arrivals_ms: IntArray,
    departures_ms: IntArray,
    energies_j: FloatArray,
) -> int:
    """Serve the cars that are there, and then the arrivals from `row` on. Returns the first row that is left."""
    end_ms, step_s = time_ms + step_ms, step_ms / 1000
    for i in range(len(need_j)):
        power_w[i] = 0.0
        if need_j[i] > 0:
            most_w = 0.0 if stopped[i] else rating_w[i]
            power_w[i] = _charge(i, time_ms, end_ms, order_w[i] * step_s, most_w, departure_ms[i], need_j) / step_s
            if departure_ms[i] <= end_ms:
                _leave(i, need_j, figures)
    while row < len(cars) and arrivals_ms[row] <= end_ms:
        i, arrival_ms = cars[row], arrivals_ms[row]
        _leave(i, need_j, figures)  # only a change of the clocks lets two sessions overlap
        departure_ms[i], need_j[i] = departures_ms[row], energies_j[row]
        _count(need_j[i], rating_w[i] * (departure_ms[i] - arrival_ms) / 1000, figures)
        most_w, wanted_j = 0.0 if stopped[i] else rating_w[i], (order_w[i] - power_w[i]) * step_s
        power_w[i] += _charge(i, arrival_ms, end_ms, wanted_j, most_w, departure_ms[i], need_j) / step_s
        if departure_ms[i] <= end_ms:
            _leave(i, need_j, figures)
        row += 1
    return row


@kernel
def _count(asked_j: float, possible_j: float, figures: FloatArray) -> None:
    figures[_SESSIONS] += 1
    figures[_ASKED] += asked_j / JOULES_PER_KWH
    figures[_EMPTY] += asked_j == 0
    if asked_j > possible_j + _NEGLIGIBLE_J:
        figures[_IMPOSSIBLE] += 1
        figures[_BEYOND] += (asked_j - possible_j) / JOULES_PER_KWH


@kernel
def _add_blocks(
    rows: IntArray, from_ms: FloatArray, until_ms: FloatArray, power_w: FloatArray, length_ms: int, mean_w: FloatArray
) -> None:
    """Add blocks of constant power to rows of means over adjoining intervals, which begin at time 0."""
    for j in range(len(rows)):
        for k in range(int(from_ms[j] / length_ms), min(math.ceil(until_ms[j] / length_ms), mean_w.shape[1])):
            overlap_ms = min(until_ms[j], (k + 1.0) * length_ms) - max(from_ms[j], 1.0 * k * length_ms)
            mean_w[rows[j], k] += power_w[j] * overlap_ms / length_ms


@register
class Ev(Shiftable):
    """An electric car's charger. No order makes it miss a departure that it could meet."""

    name = "ev"
    Parameters = EvParameters
    sooner_is_better = True
    rebuilt = ("trips",)

    def __init__(self, parameters: EvParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        self.rating_w = 1000 * cohort.uniform("charger", parameters.rating_kw)
        self.need_j = np.zeros(len(cohort))  # 0 when it is full or away
        self.departure_ms = np.zeros(len(cohort), dtype=np.int64)
        habits = Habits(parameters.plug_in_chance, parameters.arrival_hour, parameters.stay_h, parameters.energy_kwh)
        record = cohort.surroundings.sessions if parameters.recorded else None
        self.trips: Trips = (
            RecordedTrips(cohort, record, parameters.keep_dates) if record else DrawnTrips(cohort, habits)
        )
        self._notice_ms = to_ms(parameters.notice)
        self._figures, self._told = np.zeros(len(_FIGURES)), False
        self._fetched_ms = cohort.clock.start_ms + 1  # sessions that arrive before this have come, or are in the queue
        self._queue, self._row = self.trips.between(self._fetched_ms - self.trips.longest_ms - 1, self._fetched_ms), 0
        self._time_ms = cohort.clock.start_ms  # up to which it has stepped
        self._begin(self._time_ms)

    def _begin(self, start_ms: int) -> None:
        """Cars that came before the run have charged at full power since, and ask for the rest."""
        cars, arrival_ms, departure_ms, energy_j = self._queue
        self._row, there = len(cars), (departure_ms > start_ms) | (arrival_ms == start_ms)
        rest_j = energy_j - self.rating_w[cars] * (start_ms - arrival_ms) / 1000
        self.departure_ms[cars[there]] = departure_ms[there]
        rows = np.flatnonzero(there & ((rest_j > 0) | (arrival_ms == start_ms)))
        rest = cars[rows], np.full(len(rows), start_ms), departure_ms[rows], rest_j[rows]
        _step(start_ms - 1, 1, *self._columns(), 0, *rest)

    def _columns(self) -> tuple[FloatArray, BoolArray, FloatArray, IntArray, FloatArray, FloatArray, FloatArray]:
        return self.order_w, self.stopped, self.rating_w, self.departure_ms, self.need_j, self.power_w, self._figures

    def step(self, now: Moment, mains: Mains) -> None:
        if now.time_ms + now.step_ms >= self._fetched_ms:
            self._queue = self.trips.between(now.time_ms + 1, now.time_ms + 1 + DAY_MS)
            self._row, self._fetched_ms = 0, now.time_ms + 1 + DAY_MS
        self._row = _step(now.time_ms, now.step_ms, *self._columns(), self._row, *self._queue)
        self._time_ms = now.time_ms + now.step_ms

    def requirement(self, now_ms: int) -> FloatArray:
        """Each car's charging-requirement index: the time it needs at full power, over the time it has left."""
        return 1000 * self.need_j / (self.rating_w * np.maximum(self.departure_ms - now_ms, 1))

    def _coming(self, now_ms: int, end_ms: int, apart: bool = True) -> Stays:
        """The sessions that the homes expect to begin after now and before an instant.

        With `apart`, one of last week's is left out if its car is known to be plugged in by then. That keeps each
        car's sessions possible, but counts too few while a fleet is arriving.
        """
        foresight, end_ms = self.cohort.surroundings.forecasts.perfect_foresight, max(end_ms, now_ms + 1)
        known_ms = end_ms if foresight else min(end_ms, now_ms + 1 + self._notice_ms)
        known = self.trips.between(now_ms + 1, known_ms)
        if known_ms == end_ms:
            return known
        cars, arrival_ms, departure_ms, energy_j = self.trips.between(known_ms - WEEK_MS, end_ms - WEEK_MS)
        free_ms = self.departure_ms.copy()
        np.maximum.at(free_ms, known.car, known.departure_ms)
        kept = (arrival_ms + WEEK_MS >= free_ms[cars]) | (not apart)
        return known.then(Stays(cars[kept], arrival_ms[kept] + WEEK_MS, departure_ms[kept] + WEEK_MS, energy_j[kept]))

    def _ahead(self, now_ms: int, coming: Stays) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
        """What is left of present sessions, and the coming ones: the car, and in ms from now, arrival and departure.

        The last column is the time that it charges at full power.
        """
        there = np.flatnonzero(self.need_j > 0)
        present = Stays(there, np.full(len(there), now_ms), self.departure_ms[there], self.need_j[there])
        cars, arrival_ms, departure_ms, energy_j = present.then(coming)
        needed_ms = np.minimum(1000 * energy_j / self.rating_w[cars], departure_ms - arrival_ms)
        return cars, 1.0 * (arrival_ms - now_ms), 1.0 * (departure_ms - now_ms), needed_ms

    def corridor(self, now_ms: int, length_ms: int, count: int) -> Corridor:
        """Between charging as late and as early as can be, in the sessions that its home expects."""
        cars, from_ms, until_ms, needed_ms = self._ahead(now_ms, self._coming(now_ms, now_ms + count * length_ms))
        most_w, latest_w, earliest_w = np.zeros((3, len(self.need_j), count))
        _add_blocks(cars, from_ms, until_ms, self.rating_w[cars] * (needed_ms > 0), length_ms, most_w)
        _add_blocks(cars, until_ms - needed_ms, until_ms, self.rating_w[cars], length_ms, latest_w)
        _add_blocks(cars, from_ms, from_ms + needed_ms, self.rating_w[cars], length_ms, earliest_w)
        least_j, most_j = (np.cumsum(path_w, axis=1) * (length_ms / 1000) for path_w in (latest_w, earliest_w))
        return Corridor(np.zeros_like(most_w), most_w, np.minimum(least_j, most_j), most_j)

    def deadlines_w(self, members: BoolArray, length_ms: int, count: int) -> FloatArray:
        """Two rows for the marked cars that need energy now: their power if they charge late, and their most."""
        cars = np.flatnonzero(members & (self.need_j > 0))
        left_ms, rating_w = 1.0 * (self.departure_ms[cars] - self._time_ms), self.rating_w[cars]
        sums_w, latest_ms = np.zeros((2, count)), np.maximum(left_ms - 1000 * self.need_j[cars] / rating_w, 0)
        for row, from_ms in enumerate((latest_ms, np.zeros(len(cars)))):
            _add_blocks(np.full(len(cars), row), from_ms, left_ms, rating_w, length_ms, sums_w)
        return sums_w

    def order_mean(self, mean_w: FloatArray, length_ms: int) -> None:
        """A car that has yet to arrive has only the steps from then on in which to draw it."""
        coming, step_ms = self._coming(self._time_ms, self._time_ms + length_ms), self.cohort.step_ms
        away_ms = np.full(len(mean_w), length_ms)
        np.minimum.at(away_ms, coming.car, (coming.arrival_ms - self._time_ms) // step_ms * step_ms)
        away_ms[(self.need_j > 0) | (away_ms == length_ms)] = 0
        self.order_w[:] = mean_w * (length_ms / (length_ms - away_ms))

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        coming = self._coming(now_ms, int(minutes_ms[-1]) + MINUTE_MS, apart=False)
        cars, from_ms, _, needed_ms = self._ahead(now_ms, coming)
        from_ms, total_w = from_ms + (now_ms - int(minutes_ms[0])), np.zeros((1, len(minutes_ms)))
        begin_ms, end_ms = np.maximum(from_ms, 0), np.maximum(from_ms + needed_ms, 0)
        _add_blocks(np.zeros_like(cars), begin_ms, end_ms, self.rating_w[cars], MINUTE_MS, total_w)
        return total_w[0]

    def tally(self) -> dict[str, float]:
        """Every figure the first time, so that each is a metric, and then only those that have grown."""
        figures = zip(_FIGURES, self._figures.tolist(), strict=True)
        told, self._told, self._figures[:] = self._told, True, 0.0
        return {name: value for name, value in figures if value or not told}

    def survey(self) -> Survey:
        """A car is in breach while it cannot finish before it leaves."""
        spare_j = self.rating_w * np.maximum(self.departure_ms - self._time_ms, 0) / 1000 - self.need_j
        down_w = np.sum((self.rating_w - self.power_w)[self.need_j > 0])
        up_w = np.sum(self.power_w[(spare_j > _NEGLIGIBLE_J) & (self.need_j > 0)], dtype=float)
        return Survey(int(np.count_nonzero(spare_j < -_NEGLIGIBLE_J)), up_kw=up_w / 1000, down_kw=down_w / 1000)

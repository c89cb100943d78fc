"""What a meter tells its grid agent of a water heater, a PV plant or a steerable device, in one form for all three."""

import math
from typing import Any, NamedTuple

import numpy as np

from gridflock.agents.device import Device
from gridflock.agents.devices.hot_water import HEAT_J_K, WALL_W_K, WATER_J_KG_K
from gridflock.agents.devices.pv import Pv
from gridflock.agents.devices.steerable import Steerable
from gridflock.agents.devices.water_heater import WaterHeater
from gridflock.agents.strategies.tracking.ranking import movable, will_run
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import HOUR_MS, MINUTE_MS, Moment
from gridflock.engine.parameters import to_ms
from gridflock.markets.calendar import Calendar

_BEYOND_DAY_MS = 12 * HOUR_MS  # so that a schedule sees the next morning's departures
_FINE_MS = 15 * MINUTE_MS
_PACE_INTERVALS = 12  # of `_FINE_MS`
_J_KWH = 3.6e6


class Room(NamedTuple):
    """Some devices as one store per row. The first six have a column per interval. All add up over devices.

    The store gains what is drawn, and loses `loss_kw` when it is empty and `leak_kw` more at its capacity. For a
    steerable device it is the energy drawn from now on, which has no loss and no capacity.
    """

    least_kw: FloatArray
    most_kw: FloatArray
    least_kwh: FloatArray  # at each interval's end
    most_kwh: FloatArray
    loss_kw: FloatArray
    leak_kw: FloatArray
    stored_kwh: FloatArray
    capacity_kwh: FloatArray

    def summed(self, labels: IntArray, count: int) -> "Room":
        """With a row for each label."""
        sums = Room(*(np.zeros((count, *part.shape[1:])) for part in self))
        for total, part in zip(sums, self, strict=True):
            np.add.at(total, labels, part)
        return sums


class Range(NamedTuple):
    """What each device can draw in the coming control step."""

    least_kw: FloatArray
    pace_kw: FloatArray  # with less, it would have to hurry within the next hours
    most_kw: FloatArray
    charge: FloatArray  # 0 if it is the first to need power, and 1 if the last
    stored_kwh: FloatArray


def control_ms(parameters: Any, device: type[Device], tick_ms: int) -> int:
    """The time between a fleet's dispatches: whole ticks, and whole steps of its devices."""
    unit_ms = max(tick_ms, device.step_for(tick_ms))
    return unit_ms * math.ceil(to_ms(parameters.every) / unit_ms)


def horizon_ms(calendar: Calendar, now: Moment, day: int) -> IntArray:
    """The edges of a schedule's intervals: the next whole minute, and then each full hour until after the day."""
    start_ms = calendar.clock.start_ms + MINUTE_MS * math.ceil(max(now.elapsed_ms, 0) / MINUTE_MS)
    end_ms = calendar.start_ms(calendar.day_starts[day + 1]) + _BEYOND_DAY_MS
    first_ms = start_ms + HOUR_MS - (start_ms - calendar.origin_ms) % HOUR_MS
    return np.append(start_ms, np.arange(first_ms, end_ms + 1, HOUR_MS))


def room_of(device: Device, edges_ms: IntArray, charges: tuple[float, float]) -> Room:
    """A row per device. `charges` are the bounds that a schedule keeps a heater's state of charge within."""
    start_ms, count = int(edges_ms[0]), len(edges_ms) - 1
    none, empty = np.zeros((len(device.cohort), count)), np.zeros(len(device.cohort))
    if isinstance(device, WaterHeater):
        return _tanks(device, edges_ms, charges)
    if isinstance(device, Pv):
        yield_kw = device.forecast_each_w(start_ms, int(edges_ms[1]) - HOUR_MS, HOUR_MS, count) / 1000
        return Room(yield_kw, none, none, none, none, none, empty, empty)
    assert isinstance(device, Steerable)
    places = (edges_ms - start_ms) / _FINE_MS
    before, part = places.astype(np.int64), places % 1
    least_w, most_w, least_j, most_j = device.corridor(start_ms, _FINE_MS, int(before[-1]) + 1)

    def at_edges(joules: FloatArray) -> FloatArray:
        kwh = np.column_stack([empty, joules]) / _J_KWH
        return kwh[:, before] * (1 - part) + kwh[:, before + 1] * part

    least_kw, most_kw = (
        np.diff(at_edges(np.cumsum(watts, axis=1) * (_FINE_MS / 1000))) / (np.diff(edges_ms) / HOUR_MS)
        for watts in (least_w, most_w)
    )
    return Room(least_kw, most_kw, at_edges(least_j)[:, 1:], at_edges(most_j)[:, 1:], none, none, empty, empty)


def _tanks(device: WaterHeater, edges_ms: IntArray, charges: tuple[float, float]) -> Room:
    """Vrettos (2016), equations 7.1-7.4 and 7.9, with the draws that are expected in each hour."""
    parameters, tanks, hours = device.parameters, device.tanks, device.cohort.clock.hours(edges_ms[:-1]).astype(int)
    wall_w_k, draws_w_k = tanks.rows[:, WALL_W_K, None], tanks.litres_per_s[hours] * WATER_J_KG_K
    low_c, band_k = device.low_c[:, None].astype(float), (device.high_c - device.low_c)[:, None].astype(float)
    heat_w = wall_w_k * (low_c - parameters.ambient_c) + draws_w_k * (low_c - parameters.inlet_c)
    loss_kw, leak_kw = (watts / parameters.efficiency / 1000 for watts in (heat_w, (wall_w_k + draws_w_k) * band_k))
    capacity_kwh, each = tanks.rows[:, HEAT_J_K] * band_k[:, 0] / parameters.efficiency / _J_KWH, np.ones(len(hours))
    least_kwh, most_kwh = (np.outer(capacity_kwh * charge, each) for charge in charges)
    most_kw, stored_kwh = np.outer(device.rating_w / 1000, each), capacity_kwh * device.charge()
    # A small tank cannot do without power for an hour, however much the large ones beside it hold.
    least_kw = np.clip(loss_kw + leak_kw / 2 - (most_kwh - least_kwh), 0, most_kw)
    return Room(least_kw, most_kw, least_kwh, most_kwh, loss_kw, leak_kw, stored_kwh, capacity_kwh)


class Gauge:
    """Works out the `Range` of one block's devices."""

    def __init__(self, device: Device, length_ms: int, hysteresis: float) -> None:
        self.device, self._length_ms, self._hysteresis = device, length_ms, hysteresis
        self._pace_kw, self._paced_until_ms = np.zeros(len(device.cohort)), device.cohort.clock.start_ms

    def range(self, time_ms: int) -> Range:
        """For the control step that begins then."""
        device, length_ms, none = self.device, self._length_ms, np.zeros(len(self._pace_kw))
        if isinstance(device, WaterHeater):
            return self._of_tanks(device, device.cohort.clock.moment(time_ms, length_ms))
        if isinstance(device, Pv):
            yield_kw = device.forecast_each_w(time_ms, time_ms, length_ms, 1)[:, 0] / 1000
            return Range(yield_kw, yield_kw, none, none, none)
        assert isinstance(device, Steerable)
        if time_ms >= self._paced_until_ms:
            owed_j = device.corridor(time_ms, _FINE_MS, _PACE_INTERVALS).least_j
            self._pace_kw = np.max(owed_j / (_FINE_MS * np.arange(1, _PACE_INTERVALS + 1)), axis=1)
            self._paced_until_ms = time_ms + _FINE_MS
        least_w, most_w, least_j, most_j = (part[:, 0] for part in device.corridor(time_ms, length_ms, 1))
        least_kw = np.maximum(least_w / 1000, least_j / length_ms)
        most_kw = np.maximum(np.minimum(most_w / 1000, most_j / length_ms), least_kw)
        pace_kw = np.clip(self._pace_kw, least_kw, most_kw)
        spare = (most_kw - pace_kw) / np.maximum((most_w - least_w) / 1000, 1e-9)
        return Range(least_kw, pace_kw, most_kw, np.clip(spare, 0, 1), none)

    def _of_tanks(self, device: WaterHeater, step: Moment) -> Range:
        """No choice is offered that is expected to take a tank out of its band, which is equation 7.14's aim."""
        charge, store_j, tick_ms = device.charge(), device.store_j(), device.cohort.clock.step_ms
        rating_kw, holding_kw = device.rating_w / 1000.0, device.holding_w(step) / 1000
        ahead_ms = max(tick_ms, min(step.step_ms, MINUTE_MS))
        emptying_kw, filling_kw = (holding_kw + store_j * (level - charge) / ahead_ms for level in (0, 1))
        if device.cohort.step_ms < tick_ms:  # it can switch within a tick, and so be held at either end of its band
            least_kw, most_kw = np.clip(emptying_kw, 0, rating_kw), np.clip(filling_kw, 0, rating_kw)
        else:
            free = device.free(step)
            chosen, runs = movable(free, charge), will_run(device.on, free, charge)
            least_kw = rating_kw * np.where(chosen, emptying_kw > 0, runs)
            most_kw = np.maximum(rating_kw * np.where(chosen, filling_kw >= rating_kw, runs), least_kw)
        return Range(least_kw, least_kw, most_kw, charge - self._hysteresis * device.on, store_j * charge / _J_KWH)

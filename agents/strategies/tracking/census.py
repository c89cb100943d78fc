"""What the meters do for the bin model: put each device in its state, say how it moves, and obey a broadcast."""

import math
from typing import Any

import numpy as np

from gridflock.agents.devices.cycling import charge_of, temperature_of
from gridflock.agents.devices.on_off import OFF, ON
from gridflock.agents.devices.space_heater import SpaceHeater
from gridflock.agents.devices.thermostatic import Thermostatic
from gridflock.agents.strategies.tracking.bins import Bins, Motion
from gridflock.agents.strategies.tracking.ranking import UNRANKED, following
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import Moment
from gridflock.engine.sparse import prefetch
from gridflock.engine.streams import bits_of, step_key

Binned = Thermostatic | SpaceHeater

CERTAIN = 2**16 - 1  # a probability travels in two bytes
_AHEAD = 32  # rows; the processor does not fetch them early enough by itself


def _resting_mass_c(device: SpaceHeater, outside_c: float) -> FloatArray:
    """Where the mass settles while the air is at its setpoint: the middle of the mass's bins."""
    houses = device.houses
    follows = houses.air_mass_w_k / (houses.air_mass_w_k + houses.mass_outside_w_k)
    return outside_c + follows * (device.setpoint_c - outside_c)


@kernel
def _add_motion(cools: bool, step_s: float, rows: Any, sums: FloatArray) -> None:
    for i in range(len(rows)):
        prefetch(rows, i + _AHEAD)
        row = rows[i]
        leak_w_s = row.rating_w * (row.leak / step_s)
        sums[0] += row.rating_w
        sums[1] += leak_w_s * (charge_of(np.float64(row.rest_c), row.low_c, row.high_c, cools) - 0.5)
        sums[2] += leak_w_s * (charge_of(np.float64(row.rest_c) + row.drive_k, row.low_c, row.high_c, cools) - 0.5)
        sums[3] += leak_w_s
        sums[4] += row.rating_w * step_s * row.lockout_off
        sums[5] += row.rating_w * step_s * row.lockout_on


def motion_sums(device: Binned, now: Moment, with_mass: bool) -> FloatArray:
    """The installed power, and then the fields of `Motion` times each device's rating, summed."""
    sums, step_s = np.zeros(1 + len(Motion._fields)), device.cohort.step_ms / 1000
    if isinstance(device, Thermostatic):
        _add_motion(device.cools, step_s, device.rows, sums)
        return sums
    houses, weather = device.houses, device.cohort.surroundings
    outside_c, sun_w_m2 = weather.temperature_c.at(now.time_ms), weather.irradiance_w_m2.at(now.time_ms)
    mass_c = _resting_mass_c(device, outside_c) if with_mass else device.mass_c
    off_per_s = houses.air_gain_w(device.setpoint_c, mass_c, outside_c, sun_w_m2) / device.store_j()
    leak_per_s = (houses.air_outside_w_k + houses.air_mass_w_k + houses.air_other_w_k) / houses.air_j_k
    fields = [off_per_s, off_per_s + device.rating_w / device.store_j(), leak_per_s, *(step_s * device.lockout_steps.T)]
    if with_mass:
        fields += [houses.air_mass_w_k / houses.air_j_k, houses.air_mass_w_k / houses.mass_j_k]
        fields += [(houses.air_mass_w_k + houses.mass_outside_w_k) / houses.mass_j_k]
    sums[: 1 + len(fields)] = [np.sum(device.rating_w * field) for field in (1.0, *fields)]
    return sums


# Reading the rows, sorting and adding up are loops of their own: the second then vectorises, which halves the time.


@kernel
def _read_rows(index: int, cools: bool, rows: Any, charge: FloatArray, rating_w: FloatArray, steps: IntArray) -> None:
    for i in range(len(rows)):
        prefetch(rows, i + _AHEAD)
        row = rows[i]
        charge[i] = charge_of(temperature_of(row, index), row.low_c, row.high_c, cools)
        rating_w[i], steps[i] = row.rating_w, row.free_at - index


@kernel
def _sort(
    bins: int,
    cells: int,
    lock_steps: int,
    per_control_step: int,
    lockout_off: int,
    lockout_on: int,
    charge: FloatArray,
    rating_w: FloatArray,
    steps: IntArray,
    first_cell: IntArray,
    on: BoolArray,
    power_w: FloatArray,
    heard: BoolArray,
    sampled: BoolArray,
    places: IntArray,
    states: IntArray,
    weights_w: IntArray,
    counted_w: IntArray,
) -> tuple[int, int]:
    expected_w = installed_w = 0
    for i in range(len(on)):
        empty, full, free, was_on = charge[i] <= 0, charge[i] >= 1, steps[i] <= 0, on[i]
        running = (was_on & ~(free & full)) | (free & empty)
        left = np.int32(lockout_on if running else lockout_off) if running != was_on else steps[i]
        left = max(left, np.int32(empty | full))
        stage = np.int32(min(np.ceil(np.float32(left) / np.float32(per_control_step)), np.float32(lock_steps)))
        cell = first_cell[i] + np.int32(min(max(np.float32(0), charge[i] * np.float32(bins)), np.float32(bins - 1)))
        places[i] = np.int16(cell + cells * running) | -np.int16(left > 0)
        states[i] = (running * (lock_steps + 1) + stage) * cells + cell
        whole_w, drawn_w = np.int32(rating_w[i] + np.float32(0.5)), np.int32(power_w[i] + np.float32(0.5))
        expected_w += (drawn_w if was_on else whole_w) * (running & heard[i])
        installed_w += whole_w * heard[i]
        weights_w[i] = whole_w * (heard[i] & sampled[i])
    for i in range(len(on)):
        counted_w[states[i]] += weights_w[i]
    return expected_w, installed_w


@kernel
def _obey(
    index: int,
    key: int,
    cells: int,
    bounds: IntArray,
    ids: IntArray,
    places: IntArray,
    heard: BoolArray,
    own: IntArray,
    request: IntArray,
) -> None:
    shared, first_running = step_key(key, index), np.int16(cells)
    for i in range(len(ids)):
        own[i] = bounds[np.uint16(places[i] + np.int16(1))]
    for i in range(len(ids)):
        wish = np.int8(OFF) if places[i] >= first_running else np.int8(ON)
        request[i] = wish if (bits_of(shared, ids[i]) < own[i]) & heard[i] else np.int8(0)


class Sorter:
    """The bins in one block of meters. `places` holds the input that can switch each device, or UNRANKED.

    Who may switch is as in ranking.py. A device that its thermostat is about to switch counts as switched, and as
    locked for the block's mean lockout. One outside its band counts in the bin at that end, and as locked for a step.
    """

    def __init__(self, device: Binned, bins: Bins, control_ms: int, measured_share: float) -> None:
        self.device, self.bins, cohort = device, bins, device.cohort
        self.places = np.full(len(cohort), UNRANKED, dtype=np.int16)
        off_steps, on_steps = np.rint(device.lockout_steps.mean(axis=0))
        self._steps = max(control_ms // cohort.step_ms, 1), int(off_steps), int(on_steps)
        self._sampled = cohort.uniform("tells its bin") < measured_share
        self._key = cohort.stream.of("bin switching").key

    def count(self, now: Moment, heard: BoolArray) -> tuple[int, int, IntArray]:
        """Of those heard at the end of this tick: the power to expect, that installed, and the latter by state."""
        device, bins, size = self.device, self.bins, len(heard)
        (charge, rating_w), (steps, weights_w) = np.empty((2, size), np.float32), np.empty((2, size), np.int32)
        index, first_cell = following(now).elapsed_ms // device.cohort.step_ms, np.zeros(size, dtype=np.int16)
        if isinstance(device, Thermostatic):
            _read_rows(index, device.cools, device.rows, charge, rating_w, steps)
        else:
            charge[:], rating_w[:], steps[:] = device.charge(), device.rating_w, device.free_at - index
            if bins.mass > 1:
                resting_c = _resting_mass_c(device, device.cohort.surroundings.temperature_c.at(now.time_ms))
                mass = 0.5 + (device.mass_c - resting_c) / (device.high_c - device.low_c)
                first_cell[:] = bins.charge * np.clip(mass * bins.mass, 0, bins.mass - 1).astype(int)
        layout = bins.charge, bins.cells, bins.lock_steps, *self._steps
        columns = charge, rating_w, steps, first_cell, device.on, device.power_w, heard, self._sampled
        counted_w = np.zeros(math.prod(bins.shape), dtype=np.int64)
        arguments: tuple[Any, ...] = *layout, *columns, self.places, np.empty(size, np.uint32), weights_w, counted_w
        return *_sort(*arguments), counted_w

    def obey(self, now: Moment, chances: IntArray, heard: BoolArray) -> None:
        """Each device that heard draws against the chance of its input, which runs from 0 to CERTAIN."""
        device, bounds = self.device, (np.append(0, chances) * (CERTAIN + 2)).astype(np.uint32)
        columns = device.cohort.ids, self.places, heard, np.empty(len(heard), np.uint32), device.request
        _obey(now.index, self._key, self.bins.cells, bounds, *columns)

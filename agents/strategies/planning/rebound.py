"""Rebound reduction (Alahäivälä, 2017, section 3.3.2): after a disturbance, devices take up their undisturbed cycles.

A disturbance brings thermostats into step. So each notes its cycle when one begins, and when it is over makes the
switchings of that cycle for a random time. The fleet draws what it would have drawn, and the devices then go back to
their own limits one by one.
"""

import numpy as np

from gridflock.agents.devices.on_off import OFF, ON, OnOff
from gridflock.agents.devices.space_heater import SpaceHeater
from gridflock.agents.devices.thermostatic import Thermostatic
from gridflock.agents.strategies.planning.limits import Limits
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import Moment
from gridflock.engine.sparse import alarm, marked, scratch

_LEAST_DUTY = 0.02
# Columns of a device's row: a start of its cycle, its time on and length; when the disturbance was over, and when its
# recovery ends, or 0 if there is none; its longer lockout.
_BEGAN, _ON, _LENGTH, _OVER, _UNTIL, _LOCKOUT = range(6)


def _leak_w_k(device: OnOff) -> FloatArray:
    """What a kelvin adds to the holding power; nothing for a device that does not tell."""
    if isinstance(device, Thermostatic):
        return device.rating_w / np.abs(device.drive_k)
    if isinstance(device, SpaceHeater):
        return device.houses.air_outside_w_k + device.houses.air_mass_w_k + device.houses.air_other_w_k
    return np.zeros(len(device.on))


def cycle(
    empty: FloatArray, slope: FloatArray, charge: FloatArray, running: BoolArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Times on and off, and since the last start, of stores with d(charge)/dt = u - empty - slope x charge.

    One that hardly ever runs, or stops, has no cycle to keep to: its time on is 0.
    """
    slope = np.maximum(slope.astype(float), 1e-6)
    cycles = (empty > _LEAST_DUTY) & (empty + slope < 1 - _LEAST_DUTY)
    empty, slope = np.where(cycles, empty, 0.25), np.where(cycles, slope, 0.5)
    on, off = -np.log1p(-slope / (1 - empty)), np.log1p(slope / empty)
    age = np.where(running, -np.log1p(-slope * charge / (1 - empty)), on + off - np.log1p(slope * charge / empty))
    return on / slope * cycles, off / slope, age / slope


@kernel
def _force(
    index: int,
    reach_c: float,
    common_c: float,
    cycles: FloatArray,
    alarms: IntArray,
    on: BoolArray,
    request: IntArray,
    own_k: FloatArray,
    follows: BoolArray,
    shift_c: FloatArray,
    wake: IntArray,
    flags: IntArray,
    found: IntArray,
) -> None:
    """Make the switchings that are due, and let go of the devices whose time is up."""
    now = np.uint16(index & 0xFFFF)
    for i in range(len(on)):
        flags[i] = alarms[i] == now
    for i in marked(flags, found, cycles):
        row = cycles[i]
        if row[_UNTIL] == 0:
            continue
        if row[_UNTIL] <= index:
            row[_UNTIL], own_k[i], follows[i], shift_c[i] = 0.0, 0.0, True, common_c
        else:
            age = (index - row[_BEGAN]) % row[_LENGTH]
            running = age < row[_ON]
            # Limits at the end of their reach keep it as it is, as far as comfort allows.
            side = 1.0 if running else -1.0
            own_k[i], follows[i], shift_c[i] = side * abs(reach_c), False, side * reach_c
            request[i] = ON if running else OFF
            locked = on[i] != running and min(age if running else age - row[_ON], index - row[_OVER]) < row[_LOCKOUT]
            left = min((row[_ON] if running else row[_LENGTH]) - age, row[_UNTIL] - index)
            alarms[i] = alarm(index, 1.0 if locked else left + 1 - 1e-9)
        if len(wake):
            wake[i] = now


class Recovery:
    """Times are counted in the device's steps."""

    rebuilt = ("_flags", "_found")

    def __init__(self, limits: Limits, cycles: tuple[float, float], calm_ms: int) -> None:
        device = limits.device
        self._limits, self._counts, size = limits, cycles, len(device.on)
        self._calm = max(calm_ms // device.cohort.step_ms, 1)
        self._cycles, self._alarms = np.zeros((size, 6)), np.zeros(size, dtype=np.uint16)
        self._cycles[:, _LOCKOUT] = device.lockout_steps.max(axis=1)
        self._flags, self._found = scratch(size)
        self._disturbed, self._calm_at = np.zeros(size, dtype=bool), np.zeros(size, dtype=np.int32)
        self._all_until = self._any_until = -1  # when the disturbance ends if the meters agree; the last end if not
        self._last = -1  # of the steps in which any device recovers

    def step(self, now: Moment, abnormal: BoolArray | bool) -> None:
        """Act before a step, given whether the frequency is beyond normal: for all meters, or for each."""
        index, limits = now.index, self._limits
        if not isinstance(abnormal, np.ndarray) and index > self._any_until:
            if abnormal and index > self._all_until:
                self._note(now, slice(None))
            if abnormal:
                self._all_until, self._last = index + self._calm, -1
            elif index == self._all_until:
                self._begin(index, slice(None))
        else:
            if np.any(abnormal):
                self._calm_at[abnormal] = self._any_until = index + self._calm
            disturbed, before = self._calm_at > index, self._disturbed
            if len(members := np.flatnonzero(disturbed & ~before)):
                self._note(now, members)
            if len(members := np.flatnonzero(before & ~disturbed)):
                self._begin(index, members)
            self._disturbed = disturbed
        if index <= self._last:
            reach_c, common_c = limits.sign * limits.reach_k, limits.sign * limits.common_k
            each = limits.device.on, limits.device.request, limits.own_k, limits.follows, limits.shift_c, limits.wake
            _force(index, reach_c, common_c, self._cycles, self._alarms, *each, self._flags, self._found)

    def _note(self, now: Moment, members: IntArray | slice) -> None:
        """Note the cycles. A device that still keeps to an earlier one goes on from it, with its limits around it."""
        limits, device, rows = self._limits, self._limits.device, self._cycles[members]
        charge, band_k = device.charge()[members], (device.high_c - device.low_c)[members]
        if len(kept := np.flatnonzero(rows[:, _UNTIL])):
            began, on, length = rows[kept, :_OVER].T
            age, which = (now.index - began) % length, np.arange(len(device.on))[members][kept]
            due_charge = np.where(age < on, age / np.maximum(on, 1e-9), (length - age) / (length - on))
            limits.own_k[which], limits.follows[which] = (charge[kept] - due_charge) * band_k[kept], True
            limits.renew(which, limits.common_k)
        rating_w = device.rating_w[members]
        slope = _leak_w_k(device)[members] * band_k / rating_w
        empty = device.holding_w(now)[members] / rating_w - slope * charge
        fill = device.store_j()[members] / (rating_w * now.step_s)
        on, off, age = cycle(empty, slope, np.clip(charge, 0, 1), device.on[members])
        noted = np.column_stack([now.index - fill * age, fill * on, fill * (on + off)])
        noted[kept] = rows[kept, :_OVER]
        self._cycles[members, :_OVER], self._cycles[members, _UNTIL] = noted, 0.0

    def _begin(self, index: int, members: IntArray | slice) -> None:
        cohort, (least, most), cycles = self._limits.device.cohort, self._counts, self._cycles
        counts = least + (most - least) * cohort.stream.of("recovery").uniform(cohort.ids[members], index)
        until = index + np.floor(counts * cycles[members, _LENGTH]) * (cycles[members, _ON] > 0)
        cycles[members, _OVER], cycles[members, _UNTIL], self._alarms[members] = index, until, index & 0xFFFF
        self._last = max(self._last, int(until.max()))

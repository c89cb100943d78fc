"""Rebound reduction (Alahäivälä, 2017, section 3.3.2): after a disturbance, devices take up their undisturbed cycles.

A disturbance brings thermostats into step. So each notes its cycle when one begins, and when it is over makes the
switchings of that cycle for a random time. The fleet draws what it would have drawn, and the devices then go back to
their own limits one by one.
"""

import numpy as np

from gridflock.agents.devices.on_off import OnOff
from gridflock.agents.devices.space_heater import SpaceHeater
from gridflock.agents.devices.thermostatic import Thermostatic
from gridflock.agents.strategies.planning.limits import Limits
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray
from gridflock.engine.clock import Moment

_LEAST_DUTY = 0.02
_NEVER = np.iinfo(np.int32).max
_AGENDA_STEPS = 64  # one pass over the block finds all that are due within this long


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


class Recovery:
    """Times are counted in the device's steps."""

    def __init__(self, limits: Limits, cycles: tuple[float, float], calm_ms: int) -> None:
        device = limits.device
        self._limits, self._cycles, size = limits, cycles, len(device.on)
        self._calm = max(calm_ms // device.cohort.step_ms, 1)
        self._began, self._on, self._length = np.zeros(size), np.zeros(size), np.ones(size)
        self._lockout = device.lockout_steps.max(axis=1).astype(np.int32)
        self._over, self._until = np.zeros(size, np.int32), np.zeros(size, np.int32)  # the disturbance, the recovery
        self._due = np.full(size, _NEVER, dtype=np.int32)
        self._disturbed = np.zeros(size, dtype=bool)
        self._all_until = self._any_until = -1  # when the disturbance ends if the meters agree; the last end if not
        self._last = -1  # of the steps in which any device recovers
        self._soon, self._soon_until = np.zeros(0, dtype=np.int64), 0

    def step(self, now: Moment, abnormal: BoolArray | bool) -> None:
        """Act before a step, given whether the frequency is beyond normal: for all meters, or for each."""
        index = now.index
        if not isinstance(abnormal, np.ndarray) and index > self._any_until:
            if abnormal and index > self._all_until:
                self._note(now, np.arange(len(self._due)))
            if abnormal:
                self._all_until = index + self._calm
            elif index == self._all_until:
                self._begin(index, np.arange(len(self._due)))
        else:
            if np.any(abnormal):
                self._over[abnormal] = self._any_until = index + self._calm
            disturbed = self._over > index
            self._note(now, np.flatnonzero(disturbed & ~self._disturbed))
            self._begin(index, np.flatnonzero(self._disturbed & ~disturbed))
        if index <= self._last:
            if index >= self._soon_until:
                self._soon_until = index + _AGENDA_STEPS
                self._soon = np.flatnonzero(self._due < self._soon_until)
            self._force(index, self._soon[self._due[self._soon] == index])

    def _phase(self, index: int, members: IntArray) -> tuple[BoolArray, FloatArray, FloatArray]:
        """Whether each undisturbed cycle is on, for how long it has been so, and for how much longer."""
        on, length = self._on[members], self._length[members]
        age = (index - self._began[members]) % length
        running = age < on
        return running, np.where(running, age, age - on), np.where(running, on, length) - age

    def _note(self, now: Moment, members: IntArray) -> None:
        """Note the cycles. A device that still keeps to an earlier one goes on from it, with its limits around it."""
        if not len(members):
            return
        device, keeping = self._limits.device, self._due[members] != _NEVER
        kept, fresh, charge = members[keeping], members[~keeping], device.charge()
        self._disturbed[members], self._due[kept] = True, _NEVER
        running, age, left = self._phase(now.index, kept)
        due_charge = np.where(running, age, left) / (age + left)
        self._limits.release(kept, (charge[kept] - due_charge) * (device.high_c[kept] - device.low_c[kept]))
        rating_w = device.rating_w[fresh]
        slope = _leak_w_k(device)[fresh] * (device.high_c - device.low_c)[fresh] / rating_w
        empty = device.holding_w(now)[fresh] / rating_w - slope * charge[fresh]
        fill = device.store_j()[fresh] / (rating_w * now.step_s)
        on, off, age = cycle(empty, slope, np.clip(charge[fresh], 0, 1), device.on[fresh])
        self._on[fresh], self._length[fresh], self._began[fresh] = fill * on, fill * (on + off), now.index - fill * age

    def _begin(self, index: int, members: IntArray) -> None:
        if len(members):
            cohort, (least, most) = self._limits.device.cohort, self._cycles
            cycles = least + (most - least) * cohort.stream.of("recovery").uniform(cohort.ids[members], index)
            until = np.minimum(index + cycles * self._length[members] * (self._on[members] > 0), _NEVER - 1)
            self._disturbed[members], self._over[members], self._until[members] = False, index, until
            self._last, self._soon_until = max(self._last, int(until.max())), index
            self._force(index, members)

    def _force(self, index: int, members: IntArray) -> None:
        if not len(members):
            return
        if (done := self._until[members] <= index).any():
            self._limits.release(members[done])
            self._due[members[done]], members = _NEVER, members[~done]
        running, age, left = self._phase(index, members)
        self._limits.hold(members, running)
        waited = np.minimum(age, index - self._over[members])
        retry = (self._limits.device.on[members] != running) & (waited < self._lockout[members])  # it may be locked
        self._due[members] = np.minimum(index + np.where(retry, 1, np.ceil(left + 1e-9)), self._until[members])

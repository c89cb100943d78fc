"""The devices of a block that have a trigger frequency: each is on while its meter reads that or more."""

from bisect import bisect_left, bisect_right
from typing import NamedTuple

import numpy as np

from gridflock.agents.devices.on_off import OFF, ON, OnOff
from gridflock.agents.panel import Panel
from gridflock.agents.protocol import Mains
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import Moment

_OFF, _ON, _NEW = range(3)  # what a trigger asks


class _Columns(NamedTuple):
    """An entry for each device that has a trigger."""

    members: IntArray
    triggers_hz: FloatArray
    wanted: IntArray
    astray: BoolArray  # it was not as wanted when its trigger was last passed
    asked: IntArray  # two columns, kept if devices lock: the step of its last request, and whether it still waits


@kernel
def _trip(
    index: int,
    first: int,
    end: int,
    deviation_hz: float,
    half_hz: float,
    each_hz: FloatArray,
    members: IntArray,
    triggers_hz: FloatArray,
    wanted: IntArray,
    astray: BoolArray,
    lockouts: IntArray,
    asked: IntArray,
    on: BoolArray,
    request: IntArray,
    waiting: IntArray,
    count: int,
) -> int:
    """Ask the members from `first` to `end` to switch if they must. `each_hz` has their readings, if those differ.

    A locked device ignores a request, so it is in the first `count` of `waiting`, and is asked again, until its lockout
    is over. Returns the new count.
    """
    for k in range(first, end):
        read_hz, before = each_hz[k - first] if len(each_hz) else deviation_hz, wanted[k]
        read_hz += 0.0 if before == _NEW else half_hz if before == _ON else -half_hz
        state = _ON if read_hz >= triggers_hz[k] else _OFF
        if state != before:
            i, wanted[k], settled = members[k], state, before != _NEW
            request[i] = ON if state == _ON else OFF
            if len(lockouts):
                settled = settled and asked[k, 1] == 0
                if asked[k, 1] == 0:
                    waiting[count] = k
                    count += 1
                asked[k, 0], asked[k, 1] = index, 1
            astray[k] |= settled and on[i] != (before == _ON)
    left = 0
    for n in range(count):
        k = waiting[n]
        i = members[k]
        if on[i] != (wanted[k] == _ON) and index - asked[k, 0] <= lockouts[i]:
            request[i], waiting[left] = ON if wanted[k] == _ON else OFF, k
            left += 1
        else:
            asked[k, 1] = 0
    return left


class Triggers:
    """They are kept in the order of their triggers, so that a step touches only those that the frequency has passed.

    The thermostat wins at the owner's limits. A device that it overrules, or that fails, is found by `check`.
    """

    def __init__(self, device: OnOff, hysteresis_hz: float) -> None:
        self.device, self._half_hz = device, hysteresis_hz / 2
        lockouts = device.lockout_steps.max(axis=1).astype(np.int32)
        self._lockouts = lockouts if lockouts.any() else lockouts[:0].copy()
        self._before_hz, self._exact = 0.0, np.zeros(0)
        self.clear()

    def clear(self) -> None:
        """Leave every device to its thermostat."""
        self._columns = self._new(np.zeros(0, dtype=np.int32), np.zeros(0))
        self._keep(np.zeros(0, dtype=int))

    @staticmethod
    def _new(members: IntArray, triggers_hz: FloatArray) -> _Columns:
        size = len(members)
        states = np.full(size, _NEW, dtype=np.int8), np.zeros(size, dtype=bool), np.zeros((size, 2), dtype=np.int32)
        return _Columns(members.astype(np.int32), triggers_hz, *states)

    def _keep(self, order: IntArray) -> None:
        self._columns = columns = _Columns._make(column.take(order, axis=0) for column in self._columns)
        starts = np.flatnonzero(np.diff(columns.triggers_hz, prepend=-np.inf))
        self._levels_hz, self._starts = columns.triggers_hz[starts].tolist(), [*starts.tolist(), len(order)]
        waiting = np.flatnonzero(columns.asked[:, 1])
        self._waiting, self._count = np.resize(waiting, len(order) if len(self._lockouts) else 0), len(waiting)
        self._any_new = bool(np.any(columns.wanted == _NEW))

    def add(self, members: IntArray, triggers_hz: FloatArray) -> None:
        """Give some devices their triggers, from the next step on."""
        pairs = zip(self._columns, self._new(members, triggers_hz), strict=True)
        self._columns = _Columns._make(np.concatenate(pair) for pair in pairs)
        self._keep(np.argsort(self._columns.triggers_hz, kind="stable"))

    def step(self, now: Moment, mains: Mains, panel: Panel) -> None:
        """Switch the devices whose trigger the frequency has passed."""
        low_hz, high_hz, unsure_hz = self._before_hz, mains.deviation_hz, panel.largest_error_hz + self._half_hz
        if high_hz < low_hz:
            low_hz, high_hz = high_hz, low_hz
        self._before_hz, starts = mains.deviation_hz, self._starts
        first = starts[bisect_left(self._levels_hz, low_hz - unsure_hz)]
        end = starts[bisect_right(self._levels_hz, high_hz + unsure_hz)]
        if self._any_new:
            first, end, self._any_new = 0, starts[-1], False
        if first < end or self._count:
            members, triggers_hz, wanted, astray, asked = self._columns
            each_hz = self._exact if panel.exact else panel.measured_hz(now, mains, members[first:end])
            window, device = (now.index, first, end, mains.deviation_hz, self._half_hz, each_hz), self.device
            states = members, triggers_hz, wanted, astray, self._lockouts, asked, device.on, device.request
            self._count = _trip(*(window + states), self._waiting, self._count)

    def check(self, now: Moment) -> IntArray:
        """Before a step, drop the devices that are not, or have not been, as their triggers ask; and return them."""
        members, _, wanted, astray, asked = self._columns
        if not len(members):
            return members
        wrong, stuck = self.device.on[members] != (wanted == _ON), ~self.device.free(now)[members]
        if len(self._lockouts):
            waited, lockouts = now.index - asked[:, 0], self._lockouts[members]
            wrong, stuck = wrong & (asked[:, 1] == 0), stuck & (waited > 2 * lockouts)
        if (lost := (astray | wrong | stuck) & (wanted != _NEW)).any():
            self._keep(np.flatnonzero(~lost))
        return members[lost]

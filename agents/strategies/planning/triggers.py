"""The devices of a block that have a trigger frequency: each is on while its meter reads that or more."""

from bisect import bisect_left, bisect_right

import numpy as np

from gridflock.agents.devices.on_off import OFF, ON, OnOff
from gridflock.agents.panel import Panel
from gridflock.agents.protocol import Mains
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import Moment


class Triggers:
    """They are kept in the order of their triggers, so that a step touches only those that the frequency has passed.

    The thermostat wins at the owner's limits. A device that it overrules, or that fails, is found by `check`.
    """

    def __init__(self, device: OnOff, hysteresis_hz: float) -> None:
        self.device, self._half_hz = device, hysteresis_hz / 2
        self._lockout = device.lockout_steps.max(axis=1).astype(np.int32)
        self._locks = bool(self._lockout.any())
        self._asked_at = np.zeros(len(device.on), dtype=np.int32)  # in steps; kept only if devices lock
        self._before_hz = 0.0
        self.clear()

    def clear(self) -> None:
        """Leave every device to its thermostat."""
        self.members = self._waiting = self._new = np.zeros(0, dtype=np.int64)
        self._triggers_hz, self._wanted, self._astray = np.zeros(0), np.zeros(0, dtype=bool), np.zeros(0, dtype=bool)
        self._fresh = np.zeros(0, dtype=bool)
        self._index()

    def _index(self) -> None:
        """Note where each trigger's devices begin."""
        starts = np.flatnonzero(np.diff(self._triggers_hz, prepend=-np.inf))
        self._levels_hz, self._starts = self._triggers_hz[starts].tolist(), [*starts.tolist(), len(self.members)]

    def _keep(self, order: IntArray) -> None:
        columns = self.members, self._triggers_hz, self._wanted, self._astray, self._fresh
        self.members, self._triggers_hz, self._wanted, self._astray, self._fresh = (one[order] for one in columns)
        self._waiting = np.flatnonzero(np.isin(order, self._waiting)) if len(self._waiting) else self._waiting
        self._new = np.flatnonzero(self._fresh)
        self._index()

    def add(self, members: IntArray, triggers_hz: FloatArray) -> None:
        """Give some devices their triggers, from the next step on."""
        no = np.zeros(len(members), dtype=bool)
        self.members, self._triggers_hz = np.append(self.members, members), np.append(self._triggers_hz, triggers_hz)
        self._wanted, self._astray = np.append(self._wanted, no), np.append(self._astray, no)
        self._fresh = np.append(self._fresh, ~no)
        self._keep(np.argsort(self._triggers_hz, kind="stable"))

    def _ask(self, index: int, places: IntArray) -> None:
        members = self.members[places]
        self.device.request[members] = np.where(self._wanted[places], ON, OFF)
        if self._locks:
            self._asked_at[members], self._waiting = index, np.union1d(self._waiting, places)

    def _settled(self, index: int, members: IntArray, lockouts: int) -> np.ndarray:
        return index - self._asked_at[members] > lockouts * self._lockout[members] if self._locks else np.True_

    def step(self, now: Moment, mains: Mains, panel: Panel) -> None:
        """Switch the devices whose trigger the frequency has passed."""
        deviation_hz, before_hz, self._before_hz = mains.deviation_hz, self._before_hz, mains.deviation_hz
        if len(waiting := self._waiting):  # a locked device ignores a request, so it is asked until its lockout is over
            members = self.members[waiting]
            late = (self.device.on[members] != self._wanted[waiting]) & ~self._settled(now.index, members, 1)
            self._waiting = waiting[late]
            self.device.request[members[late]] = np.where(self._wanted[self._waiting], ON, OFF)
        unsure_hz = panel.largest_error_hz + self._half_hz
        first = self._starts[bisect_left(self._levels_hz, min(before_hz, deviation_hz) - unsure_hz)]
        end = self._starts[bisect_right(self._levels_hz, max(before_hz, deviation_hz) + unsure_hz)]
        if len(new := self._new):
            read_hz = deviation_hz if panel.exact else panel.measured_hz(now, mains, self.members[new])
            self._wanted[new], self._fresh[new], self._new = read_hz >= self._triggers_hz[new], False, new[:0]
            self._ask(now.index, new)
        if first < end:
            near, wanted = self.members[first:end], self._wanted[first:end]
            read_hz = deviation_hz if panel.exact else panel.measured_hz(now, mains, near)
            if self._half_hz:
                read_hz = read_hz + np.where(wanted, self._half_hz, -self._half_hz)
            if len(passed := np.flatnonzero((read_hz >= self._triggers_hz[first:end]) != wanted)):
                members, places = near[passed], first + passed
                self._astray[places] |= (self.device.on[members] != wanted[passed]) & self._settled(
                    now.index, members, 1
                )
                wanted[passed] ^= True
                self._ask(now.index, places)

    def check(self, now: Moment) -> IntArray:
        """Before a step, drop the devices that are not, or have not been, as their triggers ask; and return them."""
        members = self.members
        if not len(members):
            return members
        astray = (self.device.on[members] != self._wanted) & self._settled(now.index, members, 1)
        stuck = ~self.device.free(now)[members] & self._settled(now.index, members, 2)
        if (lost := (self._astray | astray | stuck) & ~self._fresh).any():
            self._keep(np.flatnonzero(~lost))
        return members[lost]

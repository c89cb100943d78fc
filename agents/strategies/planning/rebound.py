"""Rebound reduction (Alahäivälä, 2017, section 3.3.2): after a disturbance, devices take up their undisturbed cycles.

A disturbance brings thermostats into step. So each notes its cycle when one begins, and when it is over makes the
switchings of that cycle for a random time. The fleet draws what it would have drawn, and the devices then go back to
their own limits one by one.
"""

import numpy as np

from gridflock.agents.strategies.planning.limits import Limits
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray
from gridflock.engine.clock import Moment

_LEAST_DUTY = 0.02  # a device that hardly ever runs, or stops, has no cycle to keep to
_NEVER = np.iinfo(np.int32).max


class Recovery:
    """Times are counted in the device's steps."""

    def __init__(self, limits: Limits, cycles: tuple[float, float]) -> None:
        self._limits, self._cycles, size = limits, cycles, len(limits.device.on)
        self._began, self._on, self._length, self._until = np.zeros((4, size))
        self._due = np.full(size, _NEVER, dtype=np.int32)
        self._disturbed, self._last = False, -1

    def step(self, now: Moment, disturbed: bool) -> None:
        """Act before a step."""
        if disturbed and not self._disturbed:
            self._note(now)
        elif self._disturbed and not disturbed:
            cohort, (least, most) = self._limits.device.cohort, self._cycles
            cycles = least + (most - least) * cohort.stream.of("recovery").uniform(cohort.ids, now.index)
            self._until = np.where(self._on > 0, now.index + cycles * self._length, 0.0)
            self._last = int(self._until.max()) + 1
            self._force(now.index, np.arange(len(cohort)))
        elif not disturbed and now.index <= self._last:
            self._force(now.index, np.flatnonzero(self._due == now.index))
        self._disturbed = disturbed

    def _phase(self, index: int, members: IntArray) -> tuple[BoolArray, FloatArray]:
        """Whether each undisturbed cycle is on, and how long until it switches."""
        age, on = (index - self._began[members]) % self._length[members], self._on[members]
        return age < on, np.where(age < on, on, self._length[members]) - age

    def _note(self, now: Moment) -> None:
        """Note each cycle. A device that still keeps to an earlier one goes on from it, with its limits around it."""
        device, kept = self._limits.device, np.flatnonzero(self._due != _NEVER)
        charge, duty = device.charge(), device.holding_w(now) / device.rating_w
        cycling, duty = (duty > _LEAST_DUTY) & (duty < 1 - _LEAST_DUTY), np.clip(duty, _LEAST_DUTY, 1 - _LEAST_DUTY)
        on = device.store_j() / (device.rating_w * (1 - duty) * now.step_s)
        length, within = on / duty, np.clip(charge, 0, 1)
        began = now.index - np.where(device.on, within * on, length - within * (length - on))
        running, left = self._phase(now.index, kept)
        due_charge = np.where(running, 1 - left / self._on[kept], left / (self._length[kept] - self._on[kept]))
        self._limits.release(kept, (charge[kept] - due_charge) * (device.high_c[kept] - device.low_c[kept]))
        fresh = self._due == _NEVER
        self._began[fresh], self._on[fresh], self._length[fresh] = began[fresh], (on * cycling)[fresh], length[fresh]
        self._due[:] = _NEVER

    def _force(self, index: int, members: IntArray) -> None:
        if len(members):
            over = self._until[members] <= index
            self._limits.release(members[over])
            self._due[members[over]], members = _NEVER, members[~over]
            running, left = self._phase(index, members)
            self._limits.hold(members, running)
            self._due[members] = index + np.ceil(np.minimum(left, self._until[members] - index))

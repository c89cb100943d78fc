"""What a strategy may count on in any load that a thermostat switches on and off."""

from typing import ClassVar

import numpy as np

from gridflock.agents.device import Device, Survey
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray
from gridflock.engine.clock import Moment

ON, OFF = 1, -1  # values of a request


class OnOff(Device):
    """A strategy steers these through `request` and `shift_c`. Each array has one entry per device.

    A request has no effect on a device that is locked, or outside its shifted limits. Subclasses need
    `comfort_margin_k` among their parameters.
    """

    cools: ClassVar[bool]

    on: BoolArray
    rating_w: FloatArray
    temperature_c: FloatArray  # where the thermostat measures it
    low_c: FloatArray  # the owner's limits
    high_c: FloatArray
    shift_c: FloatArray  # added to both limits
    request: IntArray  # ON or OFF for the next step, or 0
    free_at: IntArray  # the first step in which each may switch again
    _lockout: int  # in steps, where it is the same for all

    @property
    def lockout_steps(self) -> IntArray:
        """How long each device must stay off, and on: two columns."""
        return np.full((len(self.on), 2), self._lockout)

    def free(self, now: Moment) -> BoolArray:
        """Which devices may switch in the step that begins now."""
        return self.free_at <= now.elapsed_ms // self.cohort.step_ms

    def store_j(self) -> FloatArray:
        """The electric energy that takes each device from one limit to the other, losses aside."""
        raise NotImplementedError

    def holding_w(self, now: Moment) -> FloatArray:
        """The mean power that would keep each device's temperature where it is."""
        raise NotImplementedError

    def charge(self) -> FloatArray:
        """Each state of charge: 0 at the owner's limit that switches it on, 1 at the other."""
        above_k = self.high_c - self.temperature_c if self.cools else self.temperature_c - self.low_c
        return above_k / (self.high_c - self.low_c)

    def survey_with(self, breached: BoolArray, free: BoolArray) -> Survey:
        """The sums of a survey, with the fleet as a battery."""
        charge, store_kwh = self.charge(), self.store_j() / 3.6e6
        movable_kw = self.rating_w * (free & (charge > 0) & (charge < 1)) / 1000
        sums = charge, self.temperature_c, store_kwh, store_kwh * charge, movable_kw * self.on, movable_kw * ~self.on
        return Survey(int(np.count_nonzero(breached)), *(float(np.sum(column, dtype=float)) for column in sums))

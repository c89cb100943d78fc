"""What the strategies share that plan with each unit's own model."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from gridflock.agents.devices.on_off import OFF, ON
from gridflock.agents.devices.room import Room
from gridflock.agents.strategies.tracking.lockouts import control_step_ms, ends_control_step, in_control_steps
from gridflock.agents.strategies.tracking.ranking import TrackingParameters
from gridflock.agents.strategies.tracking.unit_plans import Units
from gridflock.agents.strategy import Fleet, LocalControl
from gridflock.engine.arrays import FloatArray
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import Period, parameter
from gridflock.markets.calendar import Calendar


class UnitParameters(TrackingParameters):
    every: Period = parameter("1min", "Time between commands")
    horizon: int = parameter(4, "Control steps that are planned; they must cover a lockout", low=1, high=8)
    comfort_weight: float = parameter(
        1e5,
        "Cost of a unit's squared distance from its setpoint, over that of the error",
        unit="W²/K²",
        low=1,
        high=1e10,
    )


def unit_problems(fleet: Fleet, step_ms: int) -> Iterable[str]:
    """A switching may not be planned unless the lockout that it begins is foreseen to its end (equation 2.49)."""
    ours: Any = fleet.strategy_parameters
    theirs: Any = fleet.device_parameters
    lockout_s, control_s = max(theirs.lockout_on_s, theirs.lockout_off_s), control_step_ms(ours, step_ms) / 1000
    if (steps := math.ceil(lockout_s / control_s)) > ours.horizon:
        yield (
            f"a lockout of {lockout_s:g} s lasts {steps} control steps, but the horizon is {ours.horizon}; "
            "raise horizon or every"
        )


class UnitLocal(LocalControl):
    device: Room

    def __init__(self, parameters: UnitParameters, device: Room, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self.control_ms = control_step_ms(parameters, calendar.clock.step_ms)

    def describe(self) -> float:
        return float(self.device.full_w.sum(dtype=float))

    def reports_at(self, now: Moment) -> bool:
        return ends_control_step(now, self.control_ms)

    def units(self) -> Units:
        """Each unit as it is before its next step."""
        device, sign = self.device, -1 if self.device.cools else 1
        middle_c, half_band_k = (device.high_c.astype(float) + device.low_c) / 2, (device.high_c - device.low_c) / 2
        return Units(
            sign * (device.temperature_c - middle_c),
            sign * (device.rest_c - middle_c),
            np.abs(device.drive_k.astype(float) / device.rating_w),
            np.exp(-device.rows["leak"].astype(float) * self.control_ms / device.cohort.step_ms),
            half_band_k.astype(float),
            device.lowest_w.astype(float),
            device.full_w.astype(float),
            device.on,
            in_control_steps(device, device.free_at - device.index, self.control_ms),
            in_control_steps(device, device.lockout_steps, self.control_ms),
        )

    def draw(self, watts: FloatArray) -> None:
        """Ask each unit for a power, of which 0 is off. NaN leaves it as it is."""
        self.device.request[:] = np.where(np.isnan(watts), 0, np.where(watts > 0, ON, OFF))
        self.device.set_speed(np.where(watts > 0, watts, np.nan))

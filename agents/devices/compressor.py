"""What heat pumps share: the COP, the gains of the house, and what a strategy may count on."""

from typing import Any

import numpy as np

from gridflock.agents.device import Cohort
from gridflock.agents.devices.floor_heating import CopCurve
from gridflock.agents.devices.steerable import Shiftable
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import DAY_MS, MINUTE_MS, Moment
from gridflock.engine.parameters import Parameters, parameter

MUST_STOP, FREE, MUST_RUN = -1, 0, 1
FORECAST_MS = 30 * MINUTE_MS
_HOME_FROM_HOUR, _HOME_UNTIL_HOUR = 18, 7


class CompressorParameters(Parameters):
    cop_base: float = parameter(5.593, "The COP with the air and the supply water at 0 °C (c0)", low=1, high=20)
    cop_per_outside_k: float = parameter(0.0569, "What warmer air adds (c1)", unit="1/K", low=0, high=1)
    cop_per_supply_k: float = parameter(-0.0661, "What warmer supply water adds (c2)", unit="1/K", low=-1, high=0)
    occupied_gains_w: float = parameter(500.0, "Heat from people and appliances, 18 to 7 h", unit="W", low=0, high=1e5)
    vacant_gains_w: float = parameter(200.0, "The same in the other hours", unit="W", low=0, high=1e5)
    window_m2: float = parameter(2.0, "Heat from the sun, over the irradiance", unit="m²", low=0, high=1000)
    comfort_margin_k: float = parameter(1.5, "How far outside the room's limits counts as a breach", unit="K", low=0)


class Compressor(Shiftable):
    """A heat pump that heats a house. `guard` says whether each MUST_RUN, MUST_STOP or is FREE in the next step."""

    longest_step_s = 900
    turn = 5

    rating_w: FloatArray  # electric

    def __init__(self, parameters: Any, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        self.cop_curve = CopCurve(parameters.cop_base, parameters.cop_per_outside_k, parameters.cop_per_supply_k)
        self.guard = np.zeros(len(cohort), dtype=np.int8)

    def weather(self, now: Moment) -> tuple[float, float]:
        """The outdoor temperature in a step, and the heat that the room gains from the sun and from within."""
        parameters, surroundings = self.parameters, self.cohort.surroundings
        vacant = _HOME_UNTIL_HOUR <= now.hour < _HOME_FROM_HOUR
        gains_w = parameters.vacant_gains_w if vacant else parameters.occupied_gains_w
        gains_w += parameters.window_m2 * surroundings.irradiance_w_m2.mean(now.time_ms, now.step_ms)
        return surroundings.temperature_c.mean(now.time_ms, now.step_ms), gains_w

    def expected_weather(self, now_ms: int, start_ms: int, length_ms: int, count: int) -> tuple[FloatArray, FloatArray]:
        """The same in adjoining intervals, as it is known at `now_ms`."""
        parameters, surroundings, span = self.parameters, self.cohort.surroundings, (now_ms, start_ms, length_ms, count)
        hours = self.cohort.clock.hours(start_ms + length_ms * np.arange(count) + length_ms // 2)
        vacant = (hours >= _HOME_UNTIL_HOUR) & (hours < _HOME_FROM_HOUR)
        inner_w = np.where(vacant, parameters.vacant_gains_w, parameters.occupied_gains_w)
        return surroundings.expected_c(*span), inner_w + parameters.window_m2 * surroundings.expected_w_m2(*span)

    def first_days_weather(self) -> tuple[float, float]:
        """The means over the run's first 24 hours, for which the state at the start is made."""
        start_ms = self.cohort.clock.start_ms
        outside_c, gains_w = self.expected_weather(start_ms + DAY_MS, start_ms, FORECAST_MS, DAY_MS // FORECAST_MS)
        return float(outside_c.mean()), float(gains_w.mean())

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        steps = np.maximum(minutes_ms - now_ms, 0) // FORECAST_MS
        return self._unsteered_w(now_ms, int(steps[-1]) + 1)[steps]

    def _unsteered_w(self, now_ms: int, count: int) -> FloatArray:
        """The total power under its own control, in intervals of FORECAST_MS from now."""
        raise NotImplementedError

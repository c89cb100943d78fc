"""What devices share that supply a house from a store of heat. The house needs H max(0, T_limit - T_out)."""

import numpy as np

from gridflock.agents.device import Cohort, Device
from gridflock.engine.arrays import FloatArray
from gridflock.engine.clock import MINUTE_MS, Moment
from gridflock.engine.parameters import Parameters, Spread, parameter, spread


class HeatNeedParameters(Parameters):
    floor_m2: Spread = spread((120, 200), "Heated floor area", unit="m²", low=1, high=10_000)
    loss_w_m2_k: Spread = spread((0.98, 1.32), "Heat loss per floor area", unit="W/m²/K", low=0.01, high=10)
    heating_limit_c: float = parameter(
        17.0, "Outdoor temperature below which heat is needed", unit="°C", low=0, high=30
    )


class HeatStore(Device):
    """Subclasses set `capacity_j` and `stored_j`."""

    longest_step_s = 300

    capacity_j: FloatArray
    stored_j: FloatArray

    def __init__(self, parameters: HeatNeedParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        self.loss_w_k = cohort.uniform("floor", parameters.floor_m2) * cohort.uniform("loss", parameters.loss_w_m2_k)
        self._weather_until_ms = cohort.clock.start_ms

    def degrees_k(self, now_ms: int, start_ms: int, length_ms: int, count: int) -> FloatArray:
        """How far below the heating limit it is expected to be, in each of `count` runs of whole minutes."""
        minutes = self.cohort.surroundings.expected_c(now_ms, start_ms, MINUTE_MS, count * length_ms // MINUTE_MS)
        return np.maximum(self.parameters.heating_limit_c - minutes, 0).reshape(count, -1).mean(axis=1)

    def degrees_now_k(self, now: Moment) -> float:
        """How far below it is in this step."""
        if now.time_ms >= self._weather_until_ms:  # the weather is read by the minute
            minute_ms = now.time_ms - now.time_ms % MINUTE_MS
            outside_c = self.cohort.surroundings.temperature_c.mean(minute_ms, max(now.step_ms, MINUTE_MS))
            self._degrees_k = max(self.parameters.heating_limit_c - outside_c, 0.0)
            self._weather_until_ms = minute_ms + MINUTE_MS
        return self._degrees_k

    def coming_minutes_k(self, now_ms: int, last_ms: int) -> FloatArray:
        """The same as expected in each minute from the running one to that which begins at `last_ms`."""
        first_ms = now_ms - now_ms % MINUTE_MS
        return self.degrees_k(now_ms, first_ms, MINUTE_MS, (last_ms - first_ms) // MINUTE_MS + 1)

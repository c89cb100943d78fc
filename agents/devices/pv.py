"""Rooftop PV: power is proportional to the irradiance on the horizontal. The defaults are assumptions."""

import numpy as np

from gridflock.agents.device import Cohort, Device
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import MINUTE_MS, Moment
from gridflock.engine.parameters import Parameters, Spread, spread


class PvParameters(Parameters):
    peak_kw: Spread = spread((3, 10), "Rating at 1,000 W/m²", unit="kW", low=0, high=10_000)
    performance: Spread = spread((0.75, 0.9), "Yield over that of ideal flat panels", low=0, high=2)


@register
class Pv(Device):
    """Rooftop PV, as negative consumption."""

    name = "pv"
    Parameters = PvParameters
    by_the_minute = True

    def __init__(self, parameters: PvParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        yields = cohort.uniform("peak", parameters.peak_kw) * cohort.uniform("performance", parameters.performance)
        self.effective_m2 = yields.astype(np.float32)

    def step(self, now: Moment, mains: Mains) -> None:
        irradiance = self.cohort.surroundings.irradiance_w_m2.mean(now.time_ms, now.step_ms)
        np.multiply(self.effective_m2, -irradiance, out=self.power_w)

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        irradiance = self.cohort.surroundings.expected_w_m2(now_ms, int(minutes_ms[0]), MINUTE_MS, len(minutes_ms))
        return -self.effective_m2.sum(dtype=float) * irradiance

    def forecast_each_w(self, now_ms: int, start_ms: int, length_ms: int, count: int) -> FloatArray:
        return -np.outer(self.effective_m2, self.cohort.surroundings.expected_w_m2(now_ms, start_ms, length_ms, count))

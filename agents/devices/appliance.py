"""A load that stores nothing: lighting, cooking, a washing machine or an industrial process."""

import math

import numpy as np

from gridflock.agents.device import Cohort, Device
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import Parameters, Spread, parameter, spread


class ApplianceParameters(Parameters):
    rating_w: Spread = spread((500, 500), "Power while running", unit="W", low=0, high=1e8)
    running_share: float = parameter(1.0, "Share of them that run, throughout", low=0, high=1)


@register
class Appliance(Device):
    """A constant load that stores nothing, so what it does not get is lost and not made up for.

    A strategy may lower its power through `order_w`; NaN leaves it as it is.
    """

    name = "appliance"
    Parameters = ApplianceParameters
    forecast_is_final = True

    def __init__(self, parameters: ApplianceParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        running = cohort.uniform("running") < parameters.running_share
        self.wanted_w = (running * cohort.uniform("rating", parameters.rating_w)).astype(np.float32)
        self.order_w = np.full(len(cohort), math.nan, dtype=np.float32)
        self.power_w[:] = self.wanted_w

    def step(self, now: Moment, mains: Mains) -> None:
        np.fmin(self.wanted_w, np.maximum(self.order_w, 0, out=self.power_w), out=self.power_w)

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        return np.full(len(minutes_ms), self.wanted_w.sum(dtype=float))

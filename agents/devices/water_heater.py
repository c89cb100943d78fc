"""A fully mixed electric water heater with random draws (Vrettos, 2016, equations 7.1-7.4).

    m c dT/dt = eta P_n u - G (T - T_a) - B (T - T_cw)

with G the loss through the wall and B = flow x c.
"""

from typing import Any

import numpy as np

from gridflock.agents.device import Cohort, HeatBalance
from gridflock.agents.devices.cycling import temperature_of
from gridflock.agents.devices.hot_water import (
    DRAW_W_K,
    HEAT_J_K,
    WALL_W_K,
    WARM_UP_STEPS,
    Tanks,
    WaterHeaterParameters,
    ratings_w,
)
from gridflock.agents.devices.thermostatic import Thermostatic
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import Moment
from gridflock.engine.sparse import prefetch


@kernel
def _follow_draws(
    index: int,
    step_s: float,
    ambient_c: float,
    inlet_c: float,
    efficiency: float,
    changed: IntArray,
    tanks: FloatArray,
    rows: Any,
    on: BoolArray,
    wake: IntArray,
) -> None:
    """Work out the thermal properties of the tanks whose draws have changed."""
    for i in changed:
        prefetch(rows, i)
    for i in changed:
        row, wall_w_k, draw_w_k = rows[i], tanks[i, WALL_W_K], tanks[i, DRAW_W_K]
        loss_w_k = wall_w_k + draw_w_k
        row.base_c, row.base_at, wake[i] = temperature_of(row, index), index, np.uint16(index & 0xFFFF)
        row.rest_c = (wall_w_k * ambient_c + draw_w_k * inlet_c) / loss_w_k
        row.drive_k = efficiency * row.rating_w / loss_w_k
        row.goal_c = row.rest_c + row.drive_k if on[i] else row.rest_c
        row.leak = step_s * loss_w_k / tanks[i, HEAT_J_K]


@register
class WaterHeater(Thermostatic):
    """A fully mixed electric water heater with random draws."""

    name = "water-heater"
    Parameters = WaterHeaterParameters
    cools = False
    longest_step_s = 60
    forecast_is_final = True

    def __init__(self, parameters: WaterHeaterParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        self.rating_w[:] = ratings_w(cohort)
        self.tanks = Tanks(parameters, cohort)
        self.on[:] = self.tanks.heating_at_first(self.low_c, self.rating_w)
        self.index = -WARM_UP_STEPS
        self.start(self.low_c + (self.high_c - self.low_c) * cohort.uniform("phase"))
        for moment in self.tanks.warm_up():
            self.step(moment, Mains(0.0))
        self.switchings = 0
        self.start(self.temperature_c)
        self.rows["leak"] *= cohort.step_ms / 60_000  # the warm-up's steps were minutes
        self.set_lockouts(parameters.lockout_s, parameters.lockout_s)

    def step(self, now: Moment, mains: Mains) -> None:
        parameters, changed = self.parameters, self.tanks.draw(self.index, now)
        constants = now.step_ms / 1000, parameters.ambient_c, parameters.inlet_c, parameters.efficiency
        _follow_draws(self.index, *constants, changed, self.tanks.rows, self.rows, self.on, self._wake)
        self.advance()

    def _wall_w(self, temperature_c: FloatArray) -> FloatArray:
        return self.tanks.rows[:, WALL_W_K] * (temperature_c - self.parameters.ambient_c)

    def holding_w(self, now: Moment) -> FloatArray:
        """With the draws that are expected in this hour."""
        temperature_c = self.temperature_c
        return self.tanks.holding_w(now, self._wall_w(temperature_c), temperature_c, self.rating_w)

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        middle_c = (self.low_c.astype(float) + self.high_c) / 2
        reheat_j = self.tanks.rows[:, HEAT_J_K] * (self.high_c - self.low_c)
        return self.tanks.forecast_w(minutes_ms, self._wall_w(middle_c), middle_c, reheat_j, self.rating_w)

    def heat_balance(self, now: Moment) -> HeatBalance:
        parameters, tanks, temperature_c = self.parameters, self.tanks.rows, self.temperature_c
        lost_w = self._wall_w(temperature_c) + tanks[:, DRAW_W_K] * (temperature_c - parameters.inlet_c)
        return HeatBalance(tanks[:, HEAT_J_K] * temperature_c, parameters.efficiency * self.power_w - lost_w)

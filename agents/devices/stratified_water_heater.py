"""An electric water heater whose tank has layers (Vrettos, 2016, sections 2.2.3, 6.2 and 6.3).

Cold water enters at the bottom and hot water leaves at the top. The thermostat's sensor is beside the element, low in
the tank, so the heater starts long before its owner could notice. layers.py has the equations.
"""

import math

import numpy as np

from gridflock.agents.device import Cohort, HeatBalance, Survey
from gridflock.agents.devices import hot_water, layers
from gridflock.agents.devices.on_off import OFF, ON, OnOff
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import parameter


class StratifiedParameters(hot_water.WaterHeaterParameters):
    layers: int = parameter(10, "Number of equal layers", low=2, high=100)
    element_height: float = parameter(0.15, "Of the element and the sensor, over the tank's height", low=0, high=0.9)


@kernel
def _follow_draws(changed: IntArray, rows: FloatArray, properties: FloatArray) -> None:
    for i in changed:
        properties[layers.FLOW_W_K, i] = rows[i, hot_water.DRAW_W_K]


@kernel
def _switch(
    index: int,
    lockout: int,
    sensor_c: FloatArray,
    outlet_c: FloatArray,
    starts_by_outlet: BoolArray,
    low_c: FloatArray,
    high_c: FloatArray,
    shift_c: FloatArray,
    rating_w: FloatArray,
    request: IntArray,
    free_at: IntArray,
    on: BoolArray,
    power_w: FloatArray,
) -> int:
    switchings = 0
    for i in range(len(on)):
        read_c = outlet_c[i] if starts_by_outlet[i] else sensor_c[i]
        wanted = (request[i] == ON) | (on[i] & (request[i] != OFF))
        state = (read_c - shift_c[i] <= low_c[i]) | ((sensor_c[i] - shift_c[i] < high_c[i]) & wanted)
        request[i] = 0
        if state != on[i] and free_at[i] <= index:
            on[i], free_at[i], power_w[i] = state, index + lockout, state * rating_w[i]
            switchings += 1
    return switchings


@kernel
def _survey(
    margin_k: float,
    sensor_c: FloatArray,
    outlet_c: FloatArray,
    starts_by_outlet: BoolArray,
    low_c: FloatArray,
    high_c: FloatArray,
    stored: FloatArray,
    layer_j_k: FloatArray,
    kwh_per_j: float,
    rating_w: FloatArray,
    free: BoolArray,
    on: BoolArray,
) -> tuple[int, float, float, float, float, float, float]:
    breaches, charges, outlets_c, capacity_kwh, stored_kwh, up_w, down_w = 0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(len(on)):
        read_c = outlet_c[i] if starts_by_outlet[i] else sensor_c[i]
        breaches += (outlet_c[i] < low_c[i] - margin_k) | (outlet_c[i] > high_c[i] + margin_k)
        store_kwh = layer_j_k[i] * (high_c[i] - low_c[i]) * kwh_per_j
        spare_w = rating_w[i] * (free[i] & (read_c > low_c[i]) & (sensor_c[i] < high_c[i]))
        charges, outlets_c = charges + stored[i], outlets_c + outlet_c[i]
        capacity_kwh, stored_kwh = capacity_kwh + store_kwh, stored_kwh + stored[i] * store_kwh
        up_w, down_w = up_w + spare_w * on[i], down_w + spare_w * (not on[i])
    return breaches, charges, outlets_c, capacity_kwh, stored_kwh, up_w / 1000, down_w / 1000


@register
class StratifiedWaterHeater(OnOff):
    """An electric water heater with layers, buoyancy and random draws.

    `state_c` has a row per layer. Where a strategy sets `starts_by_outlet`, the thermostat tests its lower limit
    at the top layer, which frees the whole tank as a store. It tests the upper limit at its sensor in any case.
    """

    name = "stratified-water-heater"
    Parameters = StratifiedParameters
    cools = False
    longest_step_s = 10  # the sensor's layer is small, and overshoots its limit by one step's heat
    forecast_is_final = True

    def __init__(self, parameters: StratifiedParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        size, self.tanks = len(cohort), hot_water.Tanks(parameters, cohort)
        middle_c, band_k = cohort.uniform("setpoint", parameters.setpoint_c), cohort.uniform("band", parameters.band_k)
        self.low_c, self.high_c = (middle_c - band_k / 2).astype(np.float32), (middle_c + band_k / 2).astype(np.float32)
        self.rating_w = hot_water.ratings_w(cohort).astype(np.float32)
        whole = self.tanks.rows[:, hot_water.HEAT_J_K], self.tanks.rows[:, hot_water.WALL_W_K]
        self.properties, ends = layers.divide(*whole, parameters.layers)
        heated = layers.heated_layer(parameters.element_height, parameters.layers)
        self.design = layers.Design(heated, ends, parameters.efficiency, parameters.ambient_c, parameters.inlet_c)
        self.state_c = self._reheated_c()
        self.temperature_c, self.outlet_c = self.state_c[heated], self.state_c[-1]
        self.temperature_c -= band_k * cohort.uniform("phase")
        self.on = self.tanks.heating_at_first(self.low_c, self.rating_w)
        self.power_w[:] = self.on * self.rating_w
        self.shift_c, self.request = np.zeros(size, dtype=np.float32), np.zeros(size, dtype=np.int8)
        self.starts_by_outlet = np.zeros(size, dtype=bool)
        self._index, self._lockout = -hot_water.WARM_UP_STEPS, 0
        self.free_at = np.full(size, self._index, dtype=np.int32)
        for moment in self.tanks.warm_up():
            self.step(moment, Mains(0.0))
        np.minimum(self.state_c, self.high_c, out=self.state_c)  # the warm-up's long steps overshoot
        self.switchings, self._lockout = 0, math.ceil(parameters.lockout_s * 1000 / cohort.step_ms)

    def _reheated_c(self) -> FloatArray:
        """The layers when the thermostat has just stopped."""
        hot = np.arange(self.parameters.layers)[:, None] >= self.design.heated
        return np.where(hot, self.high_c.astype(float), self.design.inlet_c)

    def step(self, now: Moment, mains: Mains) -> None:
        _follow_draws(self.tanks.draw(self._index, now), self.tanks.rows, self.properties)
        self.advance(now.step_s)

    def advance(self, seconds: float) -> None:
        """Make a step with the draws as they are."""
        thermostat = self.temperature_c, self.outlet_c, self.starts_by_outlet, self.low_c, self.high_c, self.shift_c
        switch = self.rating_w, self.request, self.free_at, self.on, self.power_w
        self.switchings += _switch(self._index, self._lockout, *thermostat, *switch)
        layers.advance(self.state_c, self.properties, self.power_w, seconds, self.design)
        self._index += 1

    def charge(self) -> FloatArray:
        """By what the thermostat reads; `stored_share` counts all layers."""
        return layers.level(self.temperature_c, self.outlet_c, self.starts_by_outlet, self.low_c, self.high_c)

    def stored_share(self) -> FloatArray:
        """The heat above the lower limit, over that of a tank that is at the upper limit throughout."""
        return layers.stored_share(self.state_c, self.low_c, self.high_c)

    def store_j(self) -> FloatArray:
        """That of all layers."""
        return self.tanks.rows[:, hot_water.HEAT_J_K] * (self.high_c - self.low_c) / self.design.efficiency

    def holding_w(self, now: Moment) -> FloatArray:
        """With the draws that are expected in this hour."""
        wall_w = layers.wall_loss_w(self.state_c, self.properties, self.design)
        return self.tanks.holding_w(now, wall_w, self.outlet_c, self.rating_w)

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        """The layers above the sensor stay near the upper limit, and mostly its own layer is reheated."""
        state_c, reheat_j = self._reheated_c(), self.properties[layers.LAYER_J_K] * (self.high_c - self.low_c)
        wall_w = layers.wall_loss_w(state_c, self.properties, self.design)
        forecast_w = self.tanks.forecast_w(minutes_ms, wall_w, state_c[-1], reheat_j, self.rating_w)
        return np.maximum(forecast_w + self._soaking_w(self.cohort.clock.hours(minutes_ms)), 0)

    def _soaking_w(self, hours: FloatArray) -> FloatArray:
        """The layer below the sensor warms by conduction in quiet hours, and gives that back to the draws.

        With x its share of the way from the inlet to the upper limit, C dx/dt = K (1 - x) - B x in each size of tank.
        """
        if not self.design.heated:
            return 0 * hours
        layer_j_k, first, size = np.unique(self.properties[layers.LAYER_J_K], return_index=True, return_inverse=True)
        conduction_w_k = self.properties[layers.CONDUCTION_W_K, first]
        leaving_w_k = conduction_w_k + self.tanks.litres_per_s[:, None] * hot_water.WATER_J_KG_K
        goal, rate_per_h = conduction_w_k / leaving_w_k, 3600 * leaving_w_k / layer_j_k
        gap, share = np.zeros_like(goal), goal.mean(axis=0)
        for hour in [*range(24)] * 2:  # the second day has forgotten the start
            gap[hour] = goal[hour] - share
            share = goal[hour] - gap[hour] * np.exp(-rate_per_h[hour])
        whole, span_k = hours.astype(int), np.bincount(size, self.high_c - self.design.inlet_c)
        heat_w = (span_k * leaving_w_k * gap)[whole] * np.exp(-rate_per_h[whole] * (hours - whole)[:, None])
        return heat_w.sum(axis=1) / self.design.efficiency

    def survey(self) -> Survey:
        """Comfort and temperature are those of the outlet, and the charge is `stored_share`."""
        thermostat = self.temperature_c, self.outlet_c, self.starts_by_outlet, self.low_c, self.high_c
        kwh_per_j = len(self.state_c) / self.design.efficiency / 3.6e6
        store = self.stored_share(), self.properties[layers.LAYER_J_K], kwh_per_j
        switch = self.rating_w, self.free_at <= self._index, self.on
        return Survey(*_survey(self.parameters.comfort_margin_k, *thermostat, *store, *switch))

    def temperatures_of(self, members: list[int]) -> FloatArray:
        """At the outlet."""
        return self.outlet_c[members]

    def heat_balance(self, now: Moment) -> HeatBalance:
        design, properties = self.design, self.properties
        drawn_w = properties[layers.FLOW_W_K] * (self.outlet_c - design.inlet_c)
        gain_w = design.efficiency * self.power_w - layers.wall_loss_w(self.state_c, properties, design) - drawn_w
        return HeatBalance(properties[layers.LAYER_J_K] * self.state_c.sum(axis=0), gain_w)

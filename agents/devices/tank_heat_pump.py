"""An on/off heat pump that heats a tank, which gives hot water and heats the house (Vrettos, 2016, chapter 3).

    C_t dT_t/dt = COP P - k_t (T_t - T_a) - hot water - radiators
    C_b dT_b/dt = radiators + gains - k_b (T_b - T_e)

The rating, the tank's size, the hot water and the guards are the source's (Table 3.3). Its plant is a commercial
simulator, so the rest is assumed: one node for the tank, whose source has 11 layers, and one for the house.
"""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import exprel

from gridflock.agents.device import Cohort, HeatBalance, Survey
from gridflock.agents.devices.compressor import (
    FORECAST_MS,
    FREE,
    MUST_RUN,
    MUST_STOP,
    Compressor,
    CompressorParameters,
)
from gridflock.agents.devices.floor_heating import CopCurve, loaded_cop
from gridflock.agents.devices.hot_water import WATER_J_KG_K, shape_of
from gridflock.agents.devices.scheduled_water_heater import SHARE_BY_HOUR
from gridflock.agents.devices.steerable import Corridor
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import Spread, parameter, spread

TANK, ROOM = range(2)
_TANK_J_K, _WALL_W_K, _ROOM_J_K, _LOSS_W_K, _RATING_W = range(5)  # the rows of `_columns`
_ON, _HELD_S, _OWED_J, _COP = range(4)  # and of `_control`
_CELLAR_C, _TAP_RISE_K = 19.7, 50 - 14.4
_LUKEWARM_K = 10.0  # this far below its lowest, the tank no longer gives all the hot water
_RADIATOR_DESIGN_K = 35.0  # with the tank at its lowest, radiators keep the room this far above the outside
_LEAST_L_KW = 25
_ROOM_RESERVE_K = 0.5  # the radiators' thermostat holds the room this far above its lowest


class TankHeatPumpParameters(CompressorParameters):
    rating_kw: Spread = spread((3.3, 3.3), "Electric power while it runs", unit="kW", low=0.1, high=1000)
    volume_l: Spread = spread((500, 500), "Size of the tank", unit="l", low=200, high=100_000)
    sizes_l: list[Annotated[float, Field(ge=200, le=100_000)]] = parameter(
        [], "In its place, sizes that the households get in turn, by their number", unit="l"
    )
    wall_w_m2_k: float = parameter(0.6, "Heat loss through the tank's wall", unit="W/m²/K", low=0, high=5)
    daily_l: float = parameter(200.0, "Hot water use at 50 °C, from 6 to 22 h", unit="l", low=0, high=2000)
    loss_w_k: Spread = spread((150, 250), "House to outside", unit="W/K", low=1, high=2000)
    capacity_kwh_k: float = parameter(11.1, "Heat capacity of the house", unit="kWh/K", low=1.5, high=3000)
    cop_factor: float = parameter(0.9, "Multiplies the COP", low=0.1, high=3)
    outlet_k: float = parameter(5.0, "How much warmer than the tank its supply water is", unit="K", low=0, high=20)
    tank_lowest_c: float = parameter(45.0, "It must run when the tank is this cold", unit="°C", low=35, high=90)
    outlet_highest_c: float = parameter(65.0, "It must stop when its supply is this hot", unit="°C", low=35, high=100)
    room_lowest_c: float = parameter(21.0, "It must run when the house is this cold", unit="°C", low=5, high=30)
    room_highest_c: float = parameter(25.0, "It stops, unless it must run, when it is this warm", unit="°C", high=100)
    lockout_s: float = parameter(600.0, "The shortest run, and pause, between the guards", unit="s", low=0, high=7200)
    start_charge: Spread = spread((0, 1), "The tank at the start, from its lowest to its highest", low=0, high=1)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.outlet_highest_c - self.outlet_k < self.tank_lowest_c + 1:
            raise ValueError("outlet_highest_c less outlet_k must be at least 1 K above tank_lowest_c")
        if self.room_highest_c <= self.room_lowest_c + _ROOM_RESERVE_K:
            raise ValueError(f"room_highest_c must be more than {_ROOM_RESERVE_K} K above room_lowest_c")
        if min(self.sizes_l or self.volume_l) < _LEAST_L_KW * self.rating_kw[1]:
            raise ValueError(f"a tank needs at least {_LEAST_L_KW} l per kW of rating_kw, or one step could boil it")
        return self


@kernel
def _run(
    step_s: float,
    outside_c: float,
    gains_w: float,
    tap_w: float,
    constants: FloatArray,
    columns: FloatArray,
    order_w: FloatArray,
    stopped: BoolArray,
    control: FloatArray,
    guard: IntArray,
    state_c: FloatArray,
    power_w: FloatArray,
) -> int:
    base, per_supply_k, outlet_k = constants[0] + constants[1] * outside_c, constants[2], constants[3]
    empty_c, full_c, cold_c, warm_c, shortest_s = constants[4], constants[5], constants[6], constants[7], constants[8]
    switchings = 0
    for i in range(len(guard)):
        tank_c, room_c, tank_j_k, room_j_k = state_c[0, i], state_c[1, i], columns[0, i], columns[2, i]
        loss_w_k, rating_w, was_on = columns[_LOSS_W_K, i], columns[_RATING_W, i], control[_ON, i] > 0
        modulates = 0 < order_w[i] < rating_w
        wanted = control[_OWED_J, i] + (order_w[i] - rating_w / 2) * step_s > 0 if modulates else order_w[i] > 0
        on = was_on if math.isnan(order_w[i]) else wanted
        on = on if guard[i] == FREE else guard[i] == MUST_RUN
        if control[_HELD_S, i] < shortest_s and guard[i] != MUST_RUN:
            on = was_on
        on = on and tank_c < full_c and not stopped[i]
        switchings += on != was_on
        control[_ON, i], control[_HELD_S, i] = on, step_s + control[_HELD_S, i] * (on == was_on)
        power_w[i] = rating_w * on
        owed_j, most_j = control[_OWED_J, i] + (order_w[i] - power_w[i]) * step_s, rating_w * (shortest_s + step_s)
        control[_OWED_J, i] = min(max(owed_j, -most_j), most_j) if modulates else 0.0

        room_gain_w = gains_w - loss_w_k * (room_c - outside_c)
        most_w = loss_w_k * _RADIATOR_DESIGN_K * (tank_c - room_c) / (empty_c - cold_c)
        most_w = min(most_w, tank_j_k * (tank_c - room_c) / (2 * step_s))
        lacking_w = room_j_k * (cold_c + _ROOM_RESERVE_K - room_c) / step_s - room_gain_w
        radiators_w = max(min(lacking_w, most_w), 0.0)
        drawn_w = tap_w * min(max((tank_c - _CELLAR_C) / (empty_c - _LUKEWARM_K - _CELLAR_C), 0.0), 1.0)
        taken_w = radiators_w + drawn_w + columns[_WALL_W_K, i] * (tank_c - _CELLAR_C)
        half_k_w = step_s / tank_j_k / 2
        cop = loaded_cop(base, per_supply_k, tank_c + outlet_k - half_k_w * taken_w, half_k_w * power_w[i])
        tank_c += 2 * half_k_w * (cop * power_w[i] - taken_w)
        room_c += step_s * (radiators_w + room_gain_w) / room_j_k
        state_c[0, i], state_c[1, i], control[_COP, i] = tank_c, room_c, cop
        guard[i] = MUST_STOP if room_c >= warm_c else FREE
        if tank_c >= full_c or tank_c <= empty_c or room_c <= cold_c:
            guard[i] = MUST_STOP if tank_c >= full_c else MUST_RUN
    return switchings


@kernel
def _survey(
    margin_k: float, constants: FloatArray, columns: FloatArray, control: FloatArray, state_c: FloatArray
) -> tuple[int, float, float, float, float, float, float]:
    breaches, charge, sum_c, capacity_j, stored_j, up_w, down_w = 0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    empty_c, full_c, cold_c = constants[4], constants[5], constants[6]
    for i in range(state_c.shape[1]):
        tank_c, room_c, on = state_c[0, i], state_c[1, i], control[_ON, i]
        breaches += room_c < cold_c - margin_k or tank_c < empty_c - _LUKEWARM_K
        full = min(max((tank_c - empty_c) / (full_c - empty_c), 0.0), 1.0)
        size_j = columns[_TANK_J_K, i] * (full_c - empty_c) / control[_COP, i]
        charge, sum_c = charge + full, sum_c + room_c
        capacity_j, stored_j = capacity_j + size_j, stored_j + full * size_j
        free_w = columns[_RATING_W, i] * (control[_HELD_S, i] >= constants[8])
        up_w, down_w = up_w + free_w * on * (full > 0), down_w + free_w * (1 - on) * (full < 1)
    return breaches, charge, sum_c, capacity_j / 3.6e6, stored_j / 3.6e6, up_w / 1000, down_w / 1000


@register
class TankHeatPump(Compressor):
    """An on/off heat pump with a tank for hot water and radiators. On its own it switches only when a guard says so.

    It follows an order between nothing and its rating by switching, so that the energy comes out right.
    """

    name = "tank-heat-pump"
    Parameters = TankHeatPumpParameters

    rating_w = property(lambda self: self._columns[_RATING_W])
    temperature_c = property(lambda self: self.state_c[ROOM])

    def __init__(self, parameters: TankHeatPumpParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        p, size, sizes = parameters, len(cohort), parameters.sizes_l
        self.cop_curve = CopCurve(*(p.cop_factor * term for term in self.cop_curve))
        litres = np.array(sizes)[cohort.ids % len(sizes)] if sizes else cohort.uniform("tank", p.volume_l)
        (_, base_m2, side_m2), rating_w = shape_of(litres), 1000 * cohort.uniform("rating", p.rating_kw)
        house = np.full(size, 3.6e6 * p.capacity_kwh_k), cohort.uniform("loss", p.loss_w_k)
        self._columns = np.array([WATER_J_KG_K * litres, p.wall_w_m2_k * (2 * base_m2 + side_m2), *house, rating_w])
        self._limits_c = p.tank_lowest_c, p.outlet_highest_c - p.outlet_k
        rules = *self._limits_c, p.room_lowest_c, p.room_highest_c, p.lockout_s
        self._constants = np.array([*self.cop_curve, p.outlet_k, *rules])
        self._tap_w = p.daily_l * SHARE_BY_HOUR * WATER_J_KG_K * _TAP_RISE_K / 3600

        charge, (outside_c, gains_w) = cohort.uniform("charge", p.start_charge), self.first_days_weather()
        tank_c = np.interp(charge, (0, 1), self._limits_c)
        room_c = np.maximum(outside_c + gains_w / house[1], p.room_lowest_c + _ROOM_RESERVE_K)
        self.state_c, cop = np.array([tank_c, room_c]), self.cop_curve.at(outside_c, tank_c + p.outlet_k)
        duty = self._taken_w(tank_c, outside_c, gains_w, self._tap_w.mean()) / (cop * rating_w)
        on = cohort.uniform("running", p.start_charge) < duty  # so one charge for all makes homes alike
        self._control = np.array([on, np.full(size, p.lockout_s), np.zeros(size), cop])
        self.power_w[:] = on * rating_w

    def _taken_w(self, tank_c: FloatArray, outside_c: Any, gains_w: Any, tap_w: Any) -> FloatArray:
        """What leaves the tank while the radiators hold the room."""
        held_c = self.parameters.room_lowest_c + _ROOM_RESERVE_K
        radiators_w = np.maximum(self._columns[_LOSS_W_K] * (held_c - outside_c) - gains_w, 0.0)
        return radiators_w + tap_w + self._columns[_WALL_W_K] * (tank_c - _CELLAR_C)

    def _expected(self, now_ms: int, length_ms: int, count: int) -> list[list[float]]:
        """The outdoor temperature, the gains and the hot water in each interval."""
        hours = self.cohort.clock.hours(now_ms + length_ms * np.arange(count) + length_ms // 2).astype(int)
        return np.column_stack([*self.expected_weather(now_ms, now_ms, length_ms, count), self._tap_w[hours]]).tolist()

    def step(self, now: Moment, mains: Mains) -> None:
        inputs = now.step_s, *self.weather(now), self._tap_w[int(now.hour)], self._constants, self._columns
        state = self._control, self.guard, self.state_c, self.power_w
        self.switchings += _run(*inputs, self.order_w, self.stopped, *state)

    def _holding_w(self, goal_c: float, now_ms: int, length_ms: int, count: int) -> FloatArray:
        """The power with which a heat pump that modulates would bring the tank to a temperature, and keep it there."""
        tank_c, per_w_k = self.state_c[TANK], length_ms / 1000 / self._columns[_TANK_J_K]
        path_w = np.empty((len(tank_c), count))
        for k, (outside_c, gains_w, tap_w) in enumerate(self._expected(now_ms, length_ms, count)):
            cop = self.cop_curve.at(outside_c, tank_c + self.parameters.outlet_k)
            idle_c = tank_c - per_w_k * self._taken_w(tank_c, outside_c, gains_w, tap_w)
            path_w[:, k] = np.clip((goal_c - idle_c) / (per_w_k * cop), 0, self.rating_w)
            tank_c = np.maximum(idle_c + per_w_k * cop * path_w[:, k], self.state_c[ROOM])
        return path_w

    def _unsteered_w(self, now_ms: int, count: int) -> FloatArray:
        """Cycles are short, so only their mean is foreseen. The tank warms ever more slowly, as the COP falls."""
        outside_c, gains_w, tap_w = np.array(self._expected(now_ms, FORECAST_MS, count)).T[:, :, None]
        taken_w = self._taken_w(np.full(len(self.cohort), sum(self._limits_c) / 2), outside_c, gains_w, tap_w)
        first_w, last_w = (
            np.maximum(self.cop_curve.at(outside_c, tank_c + self.parameters.outlet_k) * self.rating_w - taken_w, 1e-9)
            for tank_c in self._limits_c
        )
        warming_w = first_w * exprel(np.log(last_w / first_w)) * (last_w > 1e-9)  # their logarithmic mean
        return np.sum(self.rating_w * taken_w / (taken_w + warming_w), axis=1)

    def corridor(self, now_ms: int, length_ms: int, count: int) -> Corridor:
        """The bounds on energy are the paths that keep the tank at its lowest, and at its highest."""
        least_j, most_j = (
            np.cumsum(self._holding_w(goal_c, now_ms, length_ms, count), axis=1) * (length_ms / 1000)
            for goal_c in self._limits_c
        )
        most_w = np.repeat(self.rating_w[:, None], count, axis=1)
        return Corridor(np.zeros_like(most_w), most_w, least_j, np.maximum(most_j, least_j))

    def survey(self) -> Survey:
        """The charge is the tank's, and the temperature the room's. A tank 10 K below its lowest is a breach too."""
        return Survey(
            *_survey(self.parameters.comfort_margin_k, self._constants, self._columns, self._control, self.state_c)
        )

    def heat_balance(self, now: Moment) -> HeatBalance:
        (outside_c, gains_w), (tank_c, room_c), columns = self.weather(now), self.state_c, self._columns
        lost_w = columns[_WALL_W_K] * (tank_c - _CELLAR_C) + columns[_LOSS_W_K] * (room_c - outside_c)
        drawn_w = self._tap_w[int(now.hour)] * np.interp(tank_c, (_CELLAR_C, self._limits_c[0] - _LUKEWARM_K), (0, 1))
        gain_w = self._control[_COP] * self.power_w + gains_w - lost_w - drawn_w
        return HeatBalance(columns[_TANK_J_K] * tank_c + columns[_ROOM_J_K] * room_c, gain_w)

"""A fully mixed electric water heater with random draws (Vrettos, 2016, equations 7.1-7.4, Tables 6.4 and 6.5).

    m c dT/dt = eta P_n u - G (T - T_a) - B (T - T_cw)

with G the loss through the wall and B = flow x c. Draws arrive as a Poisson process whose rate follows the hour.
"""

import math
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from gridflock.agents.device import Cohort, HeatBalance
from gridflock.agents.devices.cycling import temperature_of
from gridflock.agents.devices.thermostatic import Thermostatic
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import DAY_MS, HOUR_MS, MINUTE_MS, Moment
from gridflock.engine.parameters import Parameters, Spread, parameter, spread
from gridflock.engine.sparse import alarm, marked
from gridflock.engine.streams import normal_of, uniform_of

_WATER_J_KG_K = 4185.5
_CLASS_SHARES = np.array([0.10, 0.25, 0.25, 0.40])
_CLASS_KG = np.array([50.0, 100.0, 200.0, 300.0])
_CLASS_RATINGS_W = 1000 * np.array([[2, 2.5, 3], [3, 3.5, 4], [4, 4.5, 5], [4, 5, 6]])
_REFERENCE_KG, _REFERENCE_HEIGHT_M = 190.0, 1.19  # every tank has this one's shape

# The share of a day's draws in each hour (assumed: the source has only a figure). Half of all draws are long ones,
# and more of them in busy hours.
_DRAWS_BY_HOUR = np.array([1, 1, 1, 1, 1, 2, 5, 7, 8, 7, 6, 5, 4, 4, 3, 3, 4, 6, 8, 7, 6, 5, 3, 2]) / 100
_SHORT_S, _LONG_S = 60.0, 600.0
_MEAN_DRAW_S = (_SHORT_S + _LONG_S) / 2
_FLOW_SPREAD = 0.3 / 0.7
_WARM_UP_MS = 8 * HOUR_MS

# Columns of a tank's row, which is read only when a draw begins or ends.
_HEAT_J_K, _WALL_W_K, _DRAW_W_K, _MEAN_DRAW_W_K, _MEAN_GAP_S, _NEXT_S, _UNTIL_S, _COUNTER = range(8)


class WaterHeaterParameters(Parameters):
    setpoint_c: Spread = spread((55, 65), "Middle of the thermostat's band", unit="°C", low=30, high=95)
    band_k: Spread = spread((5, 15), "Width of the band", unit="K", low=0.5, high=30)
    wall_w_m2_k: Spread = spread((0.2, 1), "Heat loss through the wall", unit="W/m²/K", low=0.01, high=5)
    draws_per_day: Spread = spread((50, 80), "Number of draws", low=1, high=500)
    daily_l: float = parameter(200.0, "Mean hot water use of each household", unit="l", low=0, high=5000)
    daily_profile: bool = parameter(True, "Whether draws follow the hour of the day; if not, all hours are alike")
    efficiency: float = parameter(0.95, "Share of the power that reaches the water", low=0.5, high=1)
    ambient_c: float = parameter(19.7, "Room temperature", unit="°C", low=-10, high=40)
    inlet_c: float = parameter(14.4, "Cold water temperature", unit="°C", low=0, high=30)
    lockout_s: float = parameter(0.0, "Shortest time between switchings", unit="s", low=0, high=1200)
    comfort_margin_k: float = parameter(5.0, "How far outside the band counts as a breach", unit="K", low=0)

    @model_validator(mode="after")
    def _heats(self) -> Self:
        if max(self.ambient_c, self.inlet_c) >= self.setpoint_c[0] - self.band_k[1] / 2:
            raise ValueError("ambient_c and inlet_c must be below the bottom of the band")
        return self


@kernel
def _draw(
    index: int,
    step_s: float,
    of_busiest: float,
    long_share: float,
    key: int,
    ambient_c: float,
    inlet_c: float,
    efficiency: float,
    ids: IntArray,
    draw_wake: IntArray,
    tanks: FloatArray,
    rows: Any,
    on: BoolArray,
    wake: IntArray,
    flags: IntArray,
    found: IntArray,
) -> None:
    """End and begin the draws that are due, and work out the thermal properties of the tanks concerned."""
    time_s, due_s, now = index * step_s, (index + 0.5) * step_s, np.uint16(index & 0xFFFF)
    for i in range(len(ids)):
        flags[i] = draw_wake[i] == now
    for i in marked(flags, found, rows):
        tank = tanks[i]
        if tank[_UNTIL_S] < due_s:
            tank[_DRAW_W_K], tank[_UNTIL_S] = 0.0, math.inf
        while tank[_NEXT_S] < due_s:
            counter = 8 * int(tank[_COUNTER])
            tank[_COUNTER] += 1
            tank[_NEXT_S] -= tank[_MEAN_GAP_S] * math.log(uniform_of(key, ids[i], counter))
            if uniform_of(key, ids[i], counter + 1) >= of_busiest:
                continue  # candidates come at the busiest hour's rate, and are thinned to this hour's
            mean_s = _LONG_S if uniform_of(key, ids[i], counter + 2) < long_share else _SHORT_S
            length_s = mean_s * (1 + 0.1 * normal_of(key, ids[i], counter + 3))
            spread = min(max(_FLOW_SPREAD * normal_of(key, ids[i], counter + 5), -1.0), 1.0)
            flow = tank[_MEAN_DRAW_W_K] * (1 + spread)
            # Draws that overlap join into one, in whole steps, that takes the same volume.
            volume = flow * length_s + (tank[_DRAW_W_K] * (tank[_UNTIL_S] - time_s) if tank[_DRAW_W_K] else 0.0)
            if volume > 0:
                length_s = max(round(volume / (flow + tank[_DRAW_W_K]) / step_s), 1) * step_s
                tank[_DRAW_W_K], tank[_UNTIL_S] = volume / length_s, time_s + length_s
        draw_wake[i] = alarm(index, (min(tank[_NEXT_S], tank[_UNTIL_S]) - time_s) / step_s + 0.499)
        row, loss_w_k = rows[i], tank[_WALL_W_K] + tank[_DRAW_W_K]
        row.base_c, row.base_at, wake[i] = temperature_of(row, index), index, now
        row.rest_c = (tank[_WALL_W_K] * ambient_c + tank[_DRAW_W_K] * inlet_c) / loss_w_k
        row.drive_k = efficiency * row.rating_w / loss_w_k
        row.goal_c = row.rest_c + row.drive_k if on[i] else row.rest_c
        row.leak = step_s * loss_w_k / tank[_HEAT_J_K]


def _spread_over(lengths_min: FloatArray, weights: FloatArray) -> FloatArray:
    """The kernel, by the minute, that spreads each weight evenly over its length."""
    whole = np.maximum(np.rint(lengths_min), 1).astype(int)
    kernel_ = np.cumsum(np.bincount(whole - 1, weights / whole)[::-1])[::-1]
    return kernel_ / kernel_.sum()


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
        size_class = np.searchsorted(np.cumsum(_CLASS_SHARES)[:-1], cohort.uniform("size"))
        self.rating_w[:] = _CLASS_RATINGS_W[size_class, cohort.uniform("rating", (0, 3)).astype(int)]
        mass_kg = _CLASS_KG[size_class]
        height_m = _REFERENCE_HEIGHT_M * np.cbrt(mass_kg / _REFERENCE_KG)
        base_m2 = mass_kg / 1000 / height_m
        area_m2 = 2 * base_m2 + 2 * np.sqrt(np.pi * base_m2) * height_m
        self._draws_by_hour = by_hour = _DRAWS_BY_HOUR if parameters.daily_profile else np.full(24, 1 / 24)
        self._long_by_hour = 0.5 * by_hour / np.sum(by_hour**2)
        self._hours = list(zip((by_hour / by_hour.max()).tolist(), self._long_by_hour.tolist(), strict=True))
        draws = cohort.uniform("draws", parameters.draws_per_day)
        self._tanks = tanks = np.zeros((len(cohort), 8))
        tanks[:, _HEAT_J_K] = mass_kg * _WATER_J_KG_K
        tanks[:, _WALL_W_K] = area_m2 * cohort.uniform("wall", parameters.wall_w_m2_k)
        tanks[:, _MEAN_DRAW_W_K] = parameters.daily_l / (draws * _MEAN_DRAW_S) * _WATER_J_KG_K
        tanks[:, _MEAN_GAP_S] = 3600 / (draws * by_hour.max())
        tanks[:, _NEXT_S] = -_WARM_UP_MS / 1000 - tanks[:, _MEAN_GAP_S] * np.log(cohort.uniform("first draw"))
        tanks[:, _UNTIL_S] = math.inf
        self._draw_wake = np.zeros(len(cohort), dtype=np.uint16)
        self._key = cohort.stream.of("draw").key
        self._start_in_steady_state()
        self.set_lockouts(parameters.lockout_s, parameters.lockout_s)

    def _start_in_steady_state(self) -> None:
        """Random draws have no closed form, so spread the tanks over their bands and let them run up to the start."""
        clock, parameters = self.cohort.clock, self.parameters
        wall_w = self._tanks[:, _WALL_W_K] * (self.low_c - parameters.ambient_c)
        draws_w = parameters.daily_l / 86_400 * _WATER_J_KG_K * (self.low_c - parameters.inlet_c)
        self.on[:] = self.cohort.uniform("heating") < (wall_w + draws_w) / self.rating_w
        self.index = -_WARM_UP_MS // MINUTE_MS
        self._draw_wake[:] = self.index & 0xFFFF
        self.start(self.low_c + (self.high_c - self.low_c) * self.cohort.uniform("phase"))
        while self.index < 0:
            self.step(clock.moment(clock.start_ms + self.index * MINUTE_MS, MINUTE_MS), Mains(0.0))
        self._draw_wake[:] = self.switchings = 0  # from here on, steps have another length
        self.start(self.temperature_c)

    def step(self, now: Moment, mains: Mains) -> None:
        parameters = self.parameters
        _draw(
            self.index,
            now.step_ms / 1000,
            *self._hours[now.local_ms % DAY_MS // HOUR_MS],
            self._key,
            parameters.ambient_c,
            parameters.inlet_c,
            parameters.efficiency,
            self.cohort.ids,
            self._draw_wake,
            self._tanks,
            self.rows,
            self.on,
            self._wake,
            self._flags,
            self._found,
        )
        self.advance()

    def _litres_per_s(self) -> FloatArray:
        """A household's expected use in each hour of the day."""
        mean_s = _SHORT_S + (_LONG_S - _SHORT_S) * self._long_by_hour
        return self.parameters.daily_l * self._draws_by_hour * mean_s / _MEAN_DRAW_S / 3600

    def holding_w(self, now: Moment) -> FloatArray:
        """With the draws that are expected in this hour."""
        parameters, temperature_c = self.parameters, self.temperature_c
        wall_w = self._tanks[:, _WALL_W_K] * (temperature_c - parameters.ambient_c)
        draws_w = self._litres_per_s()[int(now.hour)] * _WATER_J_KG_K * (temperature_c - parameters.inlet_c)
        return np.clip((wall_w + draws_w) / parameters.efficiency, 0, self.rating_w)

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        """Heat leaves at the expected rate and is put back, on average, evenly over each tank's time to reheat."""
        parameters, tanks = self.parameters, self._tanks
        middle_c = (self.low_c.astype(float) + self.high_c) / 2
        wall_w = tanks[:, _WALL_W_K] * (middle_c - parameters.ambient_c)
        litre_j = _WATER_J_KG_K * (middle_c - parameters.inlet_c)
        spare_w = parameters.efficiency * self.rating_w - wall_w - parameters.daily_l * litre_j / 86_400
        reheat_min = tanks[:, _HEAT_J_K] * (self.high_c - self.low_c) / np.maximum(spare_w, 1.0) / 60
        lengths_min = np.array([_SHORT_S, _LONG_S]) / 60
        lag = np.convolve(_spread_over(np.minimum(reheat_min, 720), litre_j), _spread_over(lengths_min, lengths_min))
        earlier_ms = minutes_ms[0] + MINUTE_MS * np.arange(1 - len(lag), len(minutes_ms))
        hour = self.cohort.clock.hours(earlier_ms).astype(int)
        litres_per_s = np.convolve(self._litres_per_s()[hour], lag, mode="valid")
        heat_w = wall_w.sum() + litre_j.sum() * litres_per_s
        return np.minimum(heat_w / parameters.efficiency, self.rating_w.sum(dtype=float))

    def heat_balance(self, now: Moment) -> HeatBalance:
        parameters, tanks = self.parameters, self._tanks
        wall_w = tanks[:, _WALL_W_K] * (self.temperature_c - parameters.ambient_c)
        draw_w = tanks[:, _DRAW_W_K] * (self.temperature_c - parameters.inlet_c)
        return HeatBalance(
            tanks[:, _HEAT_J_K] * self.temperature_c, parameters.efficiency * self.power_w - wall_w - draw_w
        )

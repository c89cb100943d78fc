"""A fully mixed water heater behind a mixing valve, whose draws follow a daily schedule.

    m c dT/dt = eta P - r m c (T - T_a) - flow c (T_tap - T_cw)

The valve makes a draw take the same heat however hot the tank is, so a planner can know all that will happen to it.
Size, rating, use and limits are those of Vrettos (2016), chapter 2. The schedule and the single node are assumed.
"""

from typing import Self

import numpy as np
from pydantic import model_validator

from gridflock.agents.device import Cohort, HeatBalance, Survey
from gridflock.agents.devices.hot_water import WATER_J_KG_K
from gridflock.agents.devices.steerable import Corridor, Steerable
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import MINUTE_MS, Moment
from gridflock.engine.parameters import Parameters, Spread, parameter, spread

SHARE_BY_HOUR = np.repeat([0, 40, 40 / 9, 30, 0], [6, 3, 9, 4, 2]) / 280  # of a day's hot water


class ScheduledWaterHeaterParameters(Parameters):
    volume_l: Spread = spread((190, 190), "Size of the tank", unit="l", low=20, high=10_000)
    rating_kw: Spread = spread((4.1, 4.1), "Of the heater", unit="kW", low=0.1, high=100)
    daily_l: Spread = spread((280, 280), "Hot water use, from 06:00 to 22:00", unit="l", low=0, high=5000)
    tap_c: float = parameter(55.0, "Temperature at which that use is counted", unit="°C", low=30, high=95)
    inlet_c: float = parameter(14.4, "Cold water temperature", unit="°C", low=0, high=25)
    ambient_c: float = parameter(19.7, "Room temperature", unit="°C", low=-10, high=30)
    leak_per_s: float = parameter(7.6e-7, "Rate of cooling through the wall", unit="1/s", low=1e-8, high=1e-4)
    efficiency: float = parameter(0.95, "Share of the power that reaches the water", low=0.5, high=1)
    thermostat_c: Spread = spread((50, 60), "Where its thermostat switches on, and off", unit="°C", low=30, high=95)
    steered_c: Spread = spread((55, 70), "The range in which it follows an order", unit="°C", low=30, high=95)
    comfort_margin_k: float = parameter(5.0, "How far below both ranges counts as a breach", unit="K", low=0)

    @model_validator(mode="after")
    def _ranges(self) -> Self:
        for key in ("thermostat_c", "steered_c"):
            if getattr(self, key)[1] - getattr(self, key)[0] < 0.5:
                raise ValueError(f"{key} must be [lowest, highest], at least 0.5 K apart")
        return self


@register
class ScheduledWaterHeater(Steerable):
    """A water heater with a mixing valve and the same draws every day, whose power can be ordered."""

    name = "scheduled-water-heater"
    Parameters = ScheduledWaterHeaterParameters
    longest_step_s = 300
    forecast_is_final = True

    def __init__(self, parameters: ScheduledWaterHeaterParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        self.heat_j_k = WATER_J_KG_K * cohort.uniform("volume", parameters.volume_l)
        self.rating_w = 1000 * cohort.uniform("rating", parameters.rating_kw)
        litre_j = WATER_J_KG_K * (parameters.tap_c - parameters.inlet_c)
        self._daily_j = litre_j * cohort.uniform("use", parameters.daily_l)
        self.stored_j = self._level_j(cohort.uniform("phase", parameters.thermostat_c))  # above the cold water's heat
        self.on = np.zeros(len(cohort), dtype=bool)
        self._lost_w = np.zeros(len(cohort))

    def _level_j(self, temperature_c: FloatArray | float) -> FloatArray:
        return self.heat_j_k * (temperature_c - self.parameters.inlet_c)

    def _wall_w(self, stored_j: FloatArray) -> FloatArray:
        return self.parameters.leak_per_s * (stored_j - self._level_j(self.parameters.ambient_c))

    @property
    def temperature_c(self) -> FloatArray:
        """Of each tank."""
        return self.parameters.inlet_c + self.stored_j / self.heat_j_k

    def step(self, now: Moment, mains: Mains) -> None:
        parameters, seconds, temperature_c = self.parameters, now.step_s, self.temperature_c
        lost_w = self._wall_w(self.stored_j) + self._daily_j * (SHARE_BY_HOUR[int(now.hour)] / 3600)
        self._lost_w = np.minimum(lost_w, self.stored_j / seconds)
        left_j, (on_c, off_c) = self.stored_j - seconds * self._lost_w, parameters.thermostat_c
        wanted_w = self.rating_w * ((temperature_c <= on_c) | (self.on & (temperature_c < off_c)))
        free, j_w = np.isnan(self.order_w), parameters.efficiency * seconds
        if not free.all():
            least_w, most_w = ((self._level_j(limit_c) - left_j) / j_w for limit_c in parameters.steered_c)
            wanted_w = np.where(free, wanted_w, np.minimum(np.maximum(self.order_w, least_w), most_w))
        self.power_w[:] = np.maximum(np.minimum(wanted_w, self.rating_w), 0)
        self.switchings += int(np.count_nonzero(self.on != (on := self.power_w > 0)))
        self.on, self.stored_j = on, left_j + j_w * self.power_w.astype(float)

    def _shares_per_s(self, minutes_ms: IntArray) -> FloatArray:
        return SHARE_BY_HOUR[self.cohort.clock.hours(minutes_ms).astype(int)] / 3600

    def draws_w(self, start_ms: int, length_ms: int, count: int) -> FloatArray:
        """The heat that the taps take in adjoining intervals: a row per device."""
        each = max(length_ms // MINUTE_MS, 1)
        shares = self._shares_per_s(start_ms + np.arange(count * each) * length_ms // each)
        return np.outer(self._daily_j, shares.reshape(count, each).mean(axis=1))

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        wall_w = self._wall_w(self._level_j(sum(self.parameters.thermostat_c) / 2)).sum()
        return (wall_w + self._daily_j.sum() * self._shares_per_s(minutes_ms)) / self.parameters.efficiency

    def corridor(self, now_ms: int, length_ms: int, count: int) -> Corridor:
        """With the wall's loss at the middle of the range."""
        parameters, seconds = self.parameters, length_ms / 1000
        low_j, high_j = (self._level_j(limit_c)[:, None] for limit_c in parameters.steered_c)
        lost_w = self.draws_w(now_ms, length_ms, count) + self._wall_w((low_j + high_j)[:, 0] / 2)[:, None]
        left_j = self.stored_j[:, None] - seconds * np.cumsum(lost_w, axis=1)
        least_j, most_j = (np.maximum(level_j - left_j, 0) / parameters.efficiency for level_j in (low_j, high_j))
        full_j = seconds * np.outer(self.rating_w, np.arange(1, count + 1))
        reached_j = full_j + np.minimum(np.minimum.accumulate(most_j - full_j, axis=1), 0)
        most_w = np.repeat(self.rating_w[:, None], count, axis=1)
        return Corridor(np.zeros_like(most_w), most_w, np.minimum(least_j, reached_j), most_j)

    def survey(self) -> Survey:
        parameters, temperature_c = self.parameters, self.temperature_c
        low_c, high_c = parameters.steered_c
        coldest_c = min(low_c, parameters.thermostat_c[0]) - parameters.comfort_margin_k
        charge = (temperature_c - low_c) / (high_c - low_c)
        store_kwh = self.heat_j_k * ((high_c - low_c) / parameters.efficiency / 3.6e6)
        up_kw, down_kw = self.power_w * (charge > 0) / 1000, (self.rating_w - self.power_w) * (charge < 1) / 1000
        sums = np.array([charge, temperature_c, store_kwh, store_kwh * charge, up_kw, down_kw]).sum(axis=1)
        return Survey(int(np.count_nonzero(temperature_c < coldest_c)), *sums.tolist())

    def heat_balance(self, now: Moment) -> HeatBalance:
        return HeatBalance(self.stored_j, self.parameters.efficiency * self.power_w - self._lost_w)

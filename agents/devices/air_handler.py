"""A supply fan that cools one room (Vrettos, 2016, section 10.4: a test cell of 60 m²).

The room is an identified model with steps of 15 minutes, for air at T_s, a flow u, and gains I:

    T_r' = a11 T_r + a12 T_m + b (T_s - T_r) u + d11 T_a + d12 G + d13 I          T_m' = a21 T_r + a22 T_m

T_m is no physical temperature. Within a quarter-hour the room moves along a line, to where the model puts it for the
mean flow. The source's three fan curves disagree; they agree within 27 W with 0.875 of its flow, which is taken here.
The working hours, the fan's lag and the thermostat are assumed. So are the gains, which the source does not print: with
these, the model is near the source's reference cell in mild weather, which stayed at 24.4 °C with 170 W for its fan.
"""

import math
from typing import Self

import numpy as np
from pydantic import model_validator

from gridflock.agents.device import Cohort, Device, Survey
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.engine.arrays import BoolArray, FloatArray
from gridflock.engine.clock import MINUTE_MS, Moment
from gridflock.engine.parameters import Parameters, Spread, parameter, spread

QUARTER_MS = 15 * MINUTE_MS
SLOWEST, FASTEST = 10.0, 90.0  # in % of the full speed
_SPEEDS = np.linspace(0, 100, 2001)
_THERMOSTAT_BAND_K = 2.0


class AirHandlerParameters(Parameters):
    """The defaults are the model of November 2015 (Tables 10.6 and 10.7)."""

    dynamics: list[float] = parameter([0.6344, 0.2661, 0.1021, 0.917], "[a11, a12, a21, a22], for 15 minutes")
    cooling: float = parameter(0.4716, "b, for a flow of 1", low=0.001, high=2)
    disturbances: list[float] = parameter(
        [0.0405, 0.0028, 3.3686e-4], "[d11, d12, d13]: for outdoor air in °C, irradiance in W/m² and gains in W"
    )
    power_curve: list[float] = parameter(
        [0.0032, -0.0151, 1.4521, 55.7634], "Polynomial of the speed in %, highest power first", unit="W"
    )
    flow_curve: list[float] = parameter([0.0116375, 0.053025], "The flow for each % of speed, and at none")
    supply_c: float = parameter(17.0, "The air that it blows in", unit="°C", low=0, high=30)
    working_hours: Spread = spread((8, 18), "From when to when the room is in use, every day", unit="h", low=0, high=24)
    occupied_gains_w: float = parameter(4500.0, "Heat gains in these hours", unit="W", low=0, high=1e7)
    vacant_gains_w: float = parameter(3000.0, "And outside them", unit="W", low=0, high=1e7)
    comfort_c: Spread = spread((21, 25), "What is accepted in working hours", unit="°C", low=0, high=50)
    setback_c: Spread = spread((12, 35), "And outside them", unit="°C", low=0, high=50)
    start_c: Spread = spread((22.5, 22.5), "The room at the start", unit="°C", low=0, high=50)
    fan_error_w: Spread = spread((-15, 15), "What a fan draws beyond its curve", unit="W", low=-1e5, high=1e5)
    lag_s: float = parameter(2.89, "Time constant with which the fan follows an order", unit="s", low=0.01, high=600)
    sensor_error_k: float = parameter(0.05, "Standard deviation of each reading of the room", unit="K", low=0, high=5)

    @model_validator(mode="after")
    def _a_room_and_a_fan(self) -> Self:
        for key, count in (("dynamics", 4), ("disturbances", 3), ("flow_curve", 2)):
            if len(getattr(self, key)) != count or min(getattr(self, key)) < 0:
                raise ValueError(f"{key} must be {count} numbers, none of them negative")
        if not self.flow_curve[0]:
            raise ValueError("flow_curve must rise with the speed")
        for speed in (0, FASTEST):
            cooled = np.diag([self.cooling * np.polyval(self.flow_curve, speed), 0]) * (speed > 0)
            if np.abs(np.linalg.eigvals(np.reshape(self.dynamics, (2, 2)) - cooled)).max() >= 1:
                raise ValueError(f"dynamics and cooling give a room that is unstable at a speed of {speed:g} %")
        watts = np.polyval(self.power_curve or [0.0], _SPEEDS)
        if watts[0] < 0 or np.any(np.diff(watts) <= 0):
            raise ValueError("power_curve must not be negative, and must rise with the speed from 0 to 100 %")
        return self


class Cell:
    """The models of the room and of its fan. Temperatures have a row for the room and one for its mass."""

    def __init__(self, parameters: AirHandlerParameters) -> None:
        self.parameters = parameters
        self._curve_w = np.polyval(parameters.power_curve, _SPEEDS)

    def power_w(self, speed: FloatArray | float) -> FloatArray:
        """At a speed in %."""
        total = 0.0 * speed
        for coefficient in self.parameters.power_curve:
            total = total * speed + coefficient
        return np.asarray(total)

    def speed_for(self, power_w: FloatArray | float) -> FloatArray:
        """The inverse, from 0 to 100 %."""
        return np.asarray(np.interp(power_w, self._curve_w, _SPEEDS))

    def flow(self, speed: FloatArray) -> FloatArray:
        slope, offset = self.parameters.flow_curve
        return slope * speed + offset

    def at_rest_c(self, room_c: FloatArray) -> FloatArray:
        """The state of rooms that have long been at these temperatures."""
        _, _, a21, a22 = self.parameters.dynamics
        return np.array([room_c, a21 / (1 - a22) * room_c])

    def next_c(self, state_c: FloatArray, flow: FloatArray | float, push_k: float) -> FloatArray:
        """A quarter-hour on."""
        p, (room_c, mass_c) = self.parameters, state_c
        a11, a12, a21, a22 = p.dynamics
        cooled_k = p.cooling * (p.supply_c - room_c) * flow
        return np.array([a11 * room_c + a12 * mass_c + cooled_k + push_k, a21 * room_c + a22 * mass_c])

    def in_use(self, hours: FloatArray) -> BoolArray:
        """Whether these times of day are working hours."""
        first, last = self.parameters.working_hours
        return (hours % 24 >= first) & (hours % 24 < last)

    def push_k(self, hours: FloatArray, outdoor_c: FloatArray, irradiance_w_m2: FloatArray) -> FloatArray:
        """What weather and gains add in the quarter-hours that begin at these times of day."""
        p = self.parameters
        (d11, d12, d13), gains_w = p.disturbances, np.where(self.in_use(hours), p.occupied_gains_w, p.vacant_gains_w)
        return d11 * outdoor_c + d12 * irradiance_w_m2 + d13 * gains_w

    def accepted_c(self, hours: FloatArray) -> FloatArray:
        """The lowest (row 0) and the highest temperature at these times of day, the end of work included."""
        strict = self.in_use(hours) | self.in_use(hours - 1e-6)
        return np.where(strict[:, None], self.parameters.comfort_c, self.parameters.setback_c).T


@register
class AirHandler(Device):
    """A supply fan that cools a room. Left alone, it speeds up over the top 2 K of the working hours' band.

    A strategy sets `order_percent`, its speed; NaN leaves it alone.
    """

    name = "air-handler"
    Parameters = AirHandlerParameters
    longest_step_s = 60.0

    def __init__(self, parameters: AirHandlerParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        self.cell = Cell(parameters)
        self.state_c = self.cell.at_rest_c(cohort.uniform("start", parameters.start_c))
        self.order_percent = np.full(len(cohort), math.nan)
        self.speed_percent = self._own_percent()
        self.flow = self.cell.flow(self.speed_percent)  # the mean over the latest step
        self._error_w = cohort.uniform("error", parameters.fan_error_w)
        self._drift_k, self._cooling_k = np.zeros_like(self.state_c), np.zeros(len(cohort))  # in a step
        self._until_ms = cohort.clock.start_ms
        self._heat_kwh, self._hour = 0.0, cohort.clock.moment(self._until_ms, cohort.step_ms).hour
        lags = cohort.step_ms / 1000 / parameters.lag_s
        self._left, self._mean_left = math.exp(-lags), -math.expm1(-lags) / lags

    @property
    def temperature_c(self) -> FloatArray:
        return self.state_c[0]

    def sensor_c(self, now: Moment) -> FloatArray:
        """What each room's sensor reads."""
        errors = self.cohort.stream.of("sensor").normal(self.cohort.ids, now.index)
        return self.temperature_c + self.parameters.sensor_error_k * errors

    def _own_percent(self) -> FloatArray:
        warmth = 1 + (self.temperature_c - self.parameters.comfort_c[1]) / _THERMOSTAT_BAND_K
        return SLOWEST + (FASTEST - SLOWEST) * np.clip(warmth, 0, 1)

    def _begin_quarter(self, now: Moment) -> None:
        weather, start_ms = self.cohort.surroundings, now.time_ms - now.time_ms % QUARTER_MS
        means = (series.means(start_ms, QUARTER_MS, 1) for series in (weather.temperature_c, weather.irradiance_w_m2))
        push_k, share = (
            self.cell.push_k(self.cohort.clock.hours(np.array([start_ms])), *means),
            now.step_ms / QUARTER_MS,
        )
        self._drift_k = share * (self.cell.next_c(self.state_c, 0.0, push_k[0]) - self.state_c)
        self._cooling_k = share * self.parameters.cooling * (self.temperature_c - self.parameters.supply_c)
        self._until_ms = start_ms + QUARTER_MS

    def step(self, now: Moment, mains: Mains) -> None:
        if now.time_ms >= self._until_ms:
            self._begin_quarter(now)
        order = self.order_percent
        if (alone := np.isnan(order)).any():
            order = np.where(alone, self._own_percent(), order)
        order = np.minimum(np.maximum(order, SLOWEST), FASTEST)
        behind = self.speed_percent - order
        mean, self.speed_percent = order + self._mean_left * behind, order + self._left * behind
        self.power_w[:] = np.maximum(self.cell.power_w(mean) + self._error_w, 0)
        self.flow = self.cell.flow(mean)
        cooled_k = self._cooling_k * self.flow
        self.state_c += self._drift_k
        self.state_c[0] -= cooled_k
        if per_w := self.parameters.disturbances[2]:  # gains tell what a kelvin of the model is in heat
            self._heat_kwh += float(cooled_k.sum()) / per_w / 4000
        self._hour = now.hour + now.step_s / 3600

    def tally(self) -> dict[str, float]:
        heat_kwh, self._heat_kwh = self._heat_kwh, 0.0
        return {"cooling_kwh": heat_kwh}

    def survey(self) -> Survey:
        (lowest_c,), (highest_c,) = self.cell.accepted_c(np.array([self._hour]))
        room_c = self.temperature_c
        return Survey(int(np.count_nonzero((room_c < lowest_c) | (room_c > highest_c))), math.nan, float(room_c.sum()))

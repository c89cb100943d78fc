"""A building with one temperature, heated or cooled by one unit (Koch, 2012, equations 4.1-4.3; Liu, 2016, chapter 2).

    C dT/dt = (T_o - T) / R + s COP P

with s = 1 for heating and -1 for cooling, and P the electric power.
"""

from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import BeforeValidator

from gridflock.agents.device import Cohort, HeatBalance, Survey
from gridflock.agents.devices.fridge import cycle_s
from gridflock.agents.devices.thermostatic import Thermostatic
from gridflock.agents.protocol import Mains
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import MINUTE_MS, Moment
from gridflock.engine.parameters import Parameters, Spread, parameter, spread

WEATHER: Literal["weather"] = "weather"
_FORECAST_POINTS = 33  # outdoor temperatures at which the fleet's need is worked out


def outdoor(default: float | str) -> Any:
    """Declare the key `outdoor_c`."""

    def plausible(value: Any) -> Any:
        if value != WEATHER and not (type(value) in (int, float) and -60 <= value <= 60):
            raise ValueError(f'expected a temperature from -60 to 60, or "{WEATHER}"')
        return value

    declared = parameter(default, f'A fixed outdoor temperature from -60 to 60, or "{WEATHER}"', unit="°C")
    declared.metadata.append(BeforeValidator(plausible))
    return declared


class RoomParameters(Parameters):
    """The defaults are Koch's (2012, Table 4.2), whose 14 kW are both electric and thermal, and Liu's lockouts."""

    outdoor_c: float | Literal["weather"] = outdoor(32.0)
    setpoint_c: Spread = spread((20, 20), "Middle of the thermostat's band", unit="°C", low=5, high=35)
    band_k: Spread = spread((0.5, 0.5), "Width of the band", unit="K", low=0.05, high=10)
    rating_w: Spread = spread((14_000, 14_000), "Electric power at full speed", unit="W", low=10, high=1e6)
    cop: Spread = spread((1, 1), "Heat moved over electric energy", low=0.1, high=10)
    resistance_k_kw: Spread = spread((2, 2), "Thermal resistance to the outside", unit="K/kW", low=0.1, high=100)
    capacity_kwh_k: Spread = spread((8, 12), "Heat capacity", unit="kWh/K", low=0.01, high=100)
    lockout_on_s: float = parameter(120.0, "Shortest run", unit="s", low=0, high=1200)
    lockout_off_s: float = parameter(120.0, "Shortest pause", unit="s", low=0, high=1200)
    comfort_margin_k: float = parameter(0.5, "How far outside the band counts as a breach", unit="K", low=0)


class Room(Thermostatic):
    """`rating_w` is what a unit draws while it runs, which `set_speed` may lower from `full_w` to `lowest_w`."""

    Parameters: ClassVar[type[RoomParameters]] = RoomParameters
    longest_step_s = 60

    def __init__(self, parameters: RoomParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        self.rating_w[:] = cohort.uniform("rating", parameters.rating_w)
        self.full_w = self.lowest_w = self.rating_w.copy()
        self._outdoor_c = self._outdoor_at(cohort.clock.start_ms)
        self.rest_c[:] = self._outdoor_c
        self.drive_k[:] = self.kelvin_per_w() * self.rating_w
        self.rows["leak"] = cohort.step_ms / 1000 / (self._resistance_k_w() * self._capacity_j_k())
        self.set_lockouts(parameters.lockout_off_s, parameters.lockout_on_s)
        self._start_in_steady_state()

    def _resistance_k_w(self) -> FloatArray:
        return self.cohort.uniform("resistance", self.parameters.resistance_k_kw) / 1000

    def _capacity_j_k(self) -> FloatArray:
        return self.cohort.uniform("capacity", self.parameters.capacity_kwh_k) * 3.6e6

    def kelvin_per_w(self) -> FloatArray:
        """What a watt for good adds to each temperature; negative for cooling."""
        return (-1 if self.cools else 1) * self.cohort.uniform("cop", self.parameters.cop) * self._resistance_k_w()

    def _outdoor_at(self, time_ms: int) -> float:
        """The weather is read once a minute, as every change wakes all devices."""
        if self.parameters.outdoor_c != WEATHER:
            return self.parameters.outdoor_c
        return self.cohort.surroundings.temperature_c.at(time_ms - time_ms % MINUTE_MS)

    def _start_in_steady_state(self) -> None:
        """At a uniform phase of its cycle; or at rest, if the weather keeps it on or off for good."""
        sign, leak = (1 if self.cools else -1), self.rows["leak"].astype(float)
        starts_c, stops_c = (self.high_c, self.low_c) if self.cools else (self.low_c, self.high_c)
        rest_c, reach_c = self.rest_c.astype(float), self.rest_c.astype(float) + self.drive_k
        needed = sign * (rest_c - starts_c) > 0
        cycles = needed & (sign * (stops_c - reach_c) > 0)
        with np.errstate(all="ignore"):  # a heater is a cooler of the negative temperature
            spans = cycle_s(leak, sign * rest_c, sign * (rest_c - reach_c), sign * stops_c, sign * starts_c)
        on_steps, off_steps = np.where(cycles, spans, 0.0)
        phase = self.cohort.uniform("phase") * (on_steps + off_steps)
        self.on[:] = np.where(cycles, phase < on_steps, needed)
        age = np.where(cycles, np.where(self.on, phase, phase - on_steps), np.inf)
        began_c, goal_c = np.where(self.on, starts_c, stops_c), np.where(self.on, reach_c, rest_c)
        self.start(goal_c + (began_c - goal_c) * np.exp(-leak * age))
        lockout = np.where(self.on, self.rows["lockout_on"], self.rows["lockout_off"])
        self.free_at[:] = lockout - np.minimum(np.ceil(age), 2**30)

    def _redirect(self) -> None:
        """Go on from the present temperatures, towards what `rest_c` and `drive_k` now say."""
        self.temperature_c = self.temperature_c
        self.rows["goal_c"] = self.rest_c + self.on * self.drive_k

    def set_speed(self, watts: FloatArray) -> None:
        """Have each unit draw this while it runs, as far as it can. NaN changes nothing."""

    def step(self, now: Moment, mains: Mains) -> None:
        if (outdoor_c := self._outdoor_at(now.time_ms)) != self._outdoor_c:
            self.rest_c[:] = self._outdoor_c = outdoor_c
            self._redirect()
        self.advance()

    def need_w(self, outdoor_c: FloatArray) -> FloatArray:
        """The mean power that holds each setpoint: a row per outdoor temperature, a column per device."""
        middle_c = (self.low_c.astype(float) + self.high_c) / 2
        return np.clip((middle_c - outdoor_c[:, None]) / self.kelvin_per_w(), 0, self.full_w)

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        if self.parameters.outdoor_c != WEATHER:
            return np.full(len(minutes_ms), self.need_w(np.array([self._outdoor_c])).sum())
        outdoor_c = self.cohort.surroundings.expected_c(now_ms, int(minutes_ms[0]), MINUTE_MS, len(minutes_ms))
        points_c = np.linspace(outdoor_c.min(), outdoor_c.max(), _FORECAST_POINTS)
        return np.interp(outdoor_c, points_c, self.need_w(points_c).sum(axis=1))

    def survey(self) -> Survey:
        """A building that the weather alone takes beyond its band, on the side where the unit rests, is no breach."""
        survey, margin_k, sign = super().survey(), self.parameters.comfort_margin_k, -1 if self.cools else 1
        if not survey.breaches:
            return survey
        bound_c = self.low_c - margin_k if self.cools else self.high_c + margin_k
        excused = (sign * (self.temperature_c - bound_c) > 0) & (sign * (self.rest_c - bound_c) > 0) & ~self.on
        return survey._replace(breaches=survey.breaches - int(np.count_nonzero(excused)))

    def heat_balance(self, now: Moment) -> HeatBalance:
        gain_w = (self.rest_c - self.temperature_c + self.kelvin_per_w() * self.power_w) / self._resistance_k_w()
        return HeatBalance(self._capacity_j_k() * self.temperature_c, gain_w)

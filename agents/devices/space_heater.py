"""Direct electric space heating in a two-capacity house (Alahäivälä, 2017, section 3.2.2).

The source gives no values, so every default is an assumption.
"""

import math

import numpy as np

from gridflock.agents.device import Cohort, HeatBalance, Survey
from gridflock.agents.devices.house import Houses, dynamics, hold, moved
from gridflock.agents.devices.on_off import ON, OnOff
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import MINUTE_MS, Moment
from gridflock.engine.parameters import Parameters, Period, Spread, parameter, spread, to_ms

_FORECAST_MINUTES = 10


class SpaceHeaterParameters(Parameters):
    floor_m2: Spread = spread((120, 200), "Heated floor area", unit="m²", low=1, high=10_000)
    setpoint_c: Spread = spread((21, 21), "Middle of the thermostat's band", unit="°C", low=5, high=30)
    band_k: Spread = spread((0.5, 0.5), "Width of the band", unit="K", low=0.05, high=10)
    air_outside_w_m2_k: float = parameter(0.29, "Air to outside (H_ae)", unit="W/m²/K", low=0.01, high=10)
    air_mass_w_m2_k: float = parameter(5.2, "Air to mass (H_am)", unit="W/m²/K", low=0.01, high=100)
    mass_outside_w_m2_k: float = parameter(0.33, "Mass to outside (H_me)", unit="W/m²/K", low=0.01, high=10)
    ground_w_m2_k: float = parameter(0.05, "Air to ground (H_ag)", unit="W/m²/K", low=0, high=10)
    ventilation_w_m2_k: float = parameter(0.48, "Air to supply air (H_av)", unit="W/m²/K", low=0, high=10)
    air_kj_m2_k: float = parameter(13.0, "Heat capacity of the air and furniture", unit="kJ/m²/K", low=1, high=1000)
    mass_kj_m2_k: float = parameter(112.0, "Heat capacity of the structure", unit="kJ/m²/K", low=1, high=10_000)
    variation: float = parameter(0.15, "Each of these seven varies by up to this share either way", low=0, high=0.9)
    ground_c: float = parameter(7.0, "Temperature of the ground", unit="°C", low=-20, high=30)
    supply_c: float = parameter(18.0, "Temperature of the supply air", unit="°C", low=-20, high=30)
    gains_w_m2: float = parameter(2.0, "Heat from people and appliances", unit="W/m²", low=0, high=50)
    window_share: float = parameter(0.02, "Heat from the sun, over the irradiance on the floor area", low=0, high=1)
    design_c: float = parameter(-26.0, "The heater is sized for this outdoor temperature", unit="°C", low=-60, high=0)
    oversize: float = parameter(0.2, "What its rating has beyond that", low=0, high=10)
    cycle: Period = parameter("10min", "The on/off cycle by which it gives an ordered mean power")
    lockout_s: float = parameter(0.0, "Shortest time between the thermostat's switchings", unit="s", low=0, high=1200)
    comfort_margin_k: float = parameter(2.5, "How far outside the band counts as a breach", unit="K", low=0)


@kernel
def _heat(
    index: int,
    lockout: int,
    cycles: float,
    cycles_per_step: float,
    margin_k: float,
    outside_c: float,
    sun_w_m2: float,
    rows: FloatArray,
    limits_c: FloatArray,
    shift_c: FloatArray,
    rating_w: FloatArray,
    order_w: FloatArray,
    phase: FloatArray,
    request: IntArray,
    free_at: IntArray,
    on: BoolArray,
    state_c: FloatArray,
    power_w: FloatArray,
) -> int:
    switchings = 0
    for i in range(len(on)):
        air_c, low_c, high_c = state_c[0, i], limits_c[0, i], limits_c[1, i]
        if math.isnan(order_w[i]):
            wanted = on[i] if request[i] == 0 else request[i] == ON
            state = air_c <= low_c + shift_c[i] or (air_c < high_c + shift_c[i] and wanted)
            state = on[i] if free_at[i] > index else state
            share = 1.0 * state
        else:  # it is on for the first part of each of its cycles, which may end within a step
            duty, begin = min(max(order_w[i] / rating_w[i], 0.0), 1.0), (cycles + phase[i]) % 1
            end = begin + cycles_per_step
            share = (math.floor(end) * duty + min(end % 1, duty) - min(begin, duty)) / cycles_per_step
            share = 1.0 if air_c < low_c - margin_k else 0.0 if air_c > high_c + margin_k else share
            state = share > 0.5
        if state != on[i]:
            on[i], free_at[i] = state, index + lockout
            switchings += 1
        request[i], power_w[i] = 0, share * rating_w[i]
        state_c[0, i], state_c[1, i] = moved(rows[i], air_c, state_c[1, i], power_w[i], outside_c, sun_w_m2)
    return switchings


@register
class SpaceHeater(OnOff):
    """Direct electric heating of a house with air and mass temperatures.

    A strategy may also set `order_w`, a mean power that takes the thermostat's place; NaN leaves it to the thermostat.
    An order is overruled just short of a breach of comfort.
    """

    name = "space-heater"
    Parameters = SpaceHeaterParameters
    cools = False
    longest_step_s = 30

    def __init__(self, parameters: SpaceHeaterParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        size, start_ms, surroundings = len(cohort), cohort.clock.start_ms, cohort.surroundings
        self.houses = houses = self._draw_houses()
        self.setpoint_c = cohort.uniform("setpoint", parameters.setpoint_c)
        self._limits_c = self.setpoint_c + np.outer([-0.5, 0.5], cohort.uniform("band", parameters.band_k))
        self.low_c, self.high_c = self._limits_c
        design_w = houses.steady_w(self.setpoint_c, parameters.design_c, 0.0) + houses.other_w
        self.rating_w = (1 + parameters.oversize) * np.maximum(design_w - self._fixed_w(), 1.0)
        self.order_w = np.full(size, math.nan)
        self.shift_c, self.request = np.zeros(size, dtype=np.float32), np.zeros(size, dtype=np.int8)
        self._rows = dynamics(houses, cohort.step_ms / 1000)
        self._phase = cohort.uniform("cycle")
        self._lockout = math.ceil(parameters.lockout_s * 1000 / cohort.step_ms)
        self.free_at = np.zeros(size, dtype=np.int32)
        self._index = 0
        # In a steady state the air is anywhere in the band, and the share that heats covers the need.
        outside_c, sun_w_m2 = surroundings.temperature_c.at(start_ms), surroundings.irradiance_w_m2.at(start_ms)
        need_w = houses.steady_w(self.setpoint_c, outside_c, sun_w_m2)
        mean_c = self.setpoint_c - (need_w - np.clip(need_w, 0, self.rating_w)) / (
            houses.outside_w_k + houses.air_other_w_k
        )
        air_c = mean_c + (self.high_c - self.low_c) * cohort.uniform("phase", (-0.5, 0.5))
        follows = houses.air_mass_w_k / (houses.air_mass_w_k + houses.mass_outside_w_k)
        self.state_c = np.array([air_c, outside_c + follows * (mean_c - outside_c)])
        self.temperature_c, self.mass_c = self.state_c
        self.on = cohort.uniform("heating") < need_w / self.rating_w
        self.power_w[:] = self.on * self.rating_w

    def _per_floor(self, key: str) -> FloatArray:
        parameters = self.parameters
        factor = self.cohort.uniform(key, (1 - parameters.variation, 1 + parameters.variation))
        return getattr(parameters, key) * factor * self.cohort.uniform("floor", parameters.floor_m2)

    def _fixed_w(self) -> FloatArray:
        """What the ground and the supply air would give air at 0 °C."""
        ground_w = self._per_floor("ground_w_m2_k") * self.parameters.ground_c
        return ground_w + self._per_floor("ventilation_w_m2_k") * self.parameters.supply_c

    def _draw_houses(self) -> Houses:
        parameters, each = self.parameters, self._per_floor
        floor_m2 = self.cohort.uniform("floor", parameters.floor_m2)
        return Houses(
            1000 * each("air_kj_m2_k"),
            1000 * each("mass_kj_m2_k"),
            each("air_outside_w_m2_k"),
            each("air_mass_w_m2_k"),
            each("mass_outside_w_m2_k"),
            each("ground_w_m2_k") + each("ventilation_w_m2_k"),
            self._fixed_w() + parameters.gains_w_m2 * floor_m2,
            parameters.window_share * floor_m2,
        )

    def _weather(self, now: Moment) -> tuple[float, float]:
        surroundings = self.cohort.surroundings
        return surroundings.temperature_c.at(now.time_ms), surroundings.irradiance_w_m2.at(now.time_ms)

    def step(self, now: Moment, mains: Mains) -> None:
        cycle_ms = to_ms(self.parameters.cycle)
        self.switchings += _heat(
            self._index,
            self._lockout,
            now.local_ms % cycle_ms / cycle_ms,
            now.step_ms / cycle_ms,
            0.9 * self.parameters.comfort_margin_k,
            *self._weather(now),
            self._rows,
            self._limits_c,
            self.shift_c,
            self.rating_w,
            self.order_w,
            self._phase,
            self.request,
            self.free_at,
            self.on,
            self.state_c,
            self.power_w,
        )
        self._index += 1

    def store_j(self) -> FloatArray:
        """That of the air; the mass follows only over hours."""
        return self.houses.air_j_k * (self.high_c - self.low_c)

    def holding_w(self, now: Moment) -> FloatArray:
        return np.clip(-self.houses.air_gain_w(self.temperature_c, self.mass_c, *self._weather(now)), 0, self.rating_w)

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        """Run a copy under ideal thermostats."""
        length_ms, surroundings = _FORECAST_MINUTES * MINUTE_MS, self.cohort.surroundings
        steps = (np.maximum(minutes_ms - now_ms, 0) // length_ms).astype(int)
        span = now_ms, now_ms, length_ms, int(steps[-1]) + 1
        rows, heat_w, total_w = dynamics(self.houses, length_ms / 1000), np.empty(len(self.on)), []
        state_c = np.array(
            [np.maximum(self.setpoint_c, self.temperature_c - (self.high_c - self.setpoint_c)), self.mass_c]
        )
        for outside_c, sun_w_m2 in zip(surroundings.expected_c(*span), surroundings.expected_w_m2(*span), strict=True):
            hold(rows, state_c, self.setpoint_c, self.rating_w, outside_c, sun_w_m2, heat_w)
            total_w.append(heat_w.sum())
        return np.array(total_w)[steps]

    def survey(self) -> Survey:
        """A house that the sun overheats is no breach: one that its heater does is."""
        margin_k, air_c = self.parameters.comfort_margin_k, self.temperature_c
        breached = (air_c < self.low_c - margin_k) | ((air_c > self.high_c + margin_k) & self.on)
        return self.survey_with(breached, self.free_at <= self._index)

    def heat_balance(self, now: Moment) -> HeatBalance:
        houses, (outside_c, sun_w_m2), (air_c, mass_c) = self.houses, self._weather(now), self.state_c
        into_mass_w = houses.air_mass_w_k * (air_c - mass_c) + houses.mass_outside_w_k * (outside_c - mass_c)
        gain_w = self.power_w + houses.air_gain_w(air_c, mass_c, outside_c, sun_w_m2) + into_mass_w
        return HeatBalance(houses.air_j_k * air_c + houses.mass_j_k * mass_c, gain_w)

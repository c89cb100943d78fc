"""Rooftop PV, flat or tilted, with an inverter that can answer its voltage. The defaults are assumptions.

The silicon module is the BP 3160 of Vrettos (2016), chapter 2. The curves' defaults are those of IEEE 1547-2018 for
category B.
"""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from gridflock.agents.device import Cohort, Device
from gridflock.agents.devices.sunlight import Site, normals, skies
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.engine.arrays import FloatArray, IntArray, kernel
from gridflock.engine.clock import MINUTE_MS, Moment
from gridflock.engine.parameters import Parameters, Spread, parameter, spread

_PEAK_A, _PEAK_V, _NOCT_C = 4.65, 34.478, 47.0
_STEPS_AT_ONCE = 1024  # for which pvlib is asked
_FORECAST_MS = 15 * MINUTE_MS  # tilted roofs are forecast in steps of this


class PvParameters(Parameters):
    peak_kw: Spread = spread((3, 10), "Rating at 1,000 W/m²", unit="kW", low=0, high=10_000)
    performance: Spread = spread((0.75, 0.9), "Yield over that of the modules alone", low=0, high=2)
    bus_factors: list[Annotated[float, Field(ge=0, le=1000)]] = parameter(
        [], "On the rating, at each load bus of a grid agent's area in their order; buses beyond the list have 1"
    )
    module: Literal["ideal", "silicon"] = parameter(
        "ideal", "Power is proportional to the light, or falls in heat and in weak light"
    )
    tilt_deg: Spread = spread((0, 0), "From the horizontal; tilted panels need the site", unit="°", low=0, high=90)
    azimuth_deg: Spread = spread((135, 225), "Clockwise from north; 180 faces south", unit="°", low=-180, high=360)
    latitude_deg: float | None = parameter(None, "Of the site; north is positive", unit="°", low=-90, high=90)
    longitude_deg: float | None = parameter(None, "Of the site; east is positive", unit="°", low=-180, high=180)
    volt_var: bool = parameter(False, "Whether inverters answer their voltage with reactive power")
    var_deadband_pu: float = parameter(0.02, "They begin this far from 1 pu", unit="pu", low=0, high=0.5)
    var_full_pu: float = parameter(0.08, "They give their most this far from 1 pu", unit="pu", low=0.01, high=0.5)
    var_share: float = parameter(0.44, "That most, in kvar per kW of rating", low=0, high=1)
    volt_watt: bool = parameter(False, "Whether inverters cut their power at high voltage")
    watt_from_pu: float = parameter(1.06, "Above this their cap falls from the rating", unit="pu", low=0.9, high=1.5)
    watt_zero_pu: float = parameter(1.1, "Here it reaches zero", unit="pu", low=0.9, high=1.5)
    response_share: float = parameter(
        0.25, "How far they move towards the curves after each power flow; less is steadier", low=0.001, high=1
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.tilt_deg[1] > 0 and (self.latitude_deg is None or self.longitude_deg is None):
            raise ValueError("tilted panels need latitude_deg and longitude_deg, those of the weather's site")
        if self.var_full_pu <= self.var_deadband_pu:
            raise ValueError("var_full_pu must be above var_deadband_pu")
        if self.watt_zero_pu <= self.watt_from_pu:
            raise ValueError("watt_zero_pu must be above watt_from_pu")
        return self


@kernel
def module_w(irradiance_w_m2: float, cell_c: float) -> float:
    """One module's power at its best operating point."""
    if irradiance_w_m2 < 5:
        return 0.0
    z = 1.38e-23 * (cell_c + 273.15) / 1.6e-19 * math.log(irradiance_w_m2 / 1000)
    current_a = _PEAK_A * irradiance_w_m2 / 1000 * (1 + 2.42e-3 * (cell_c - 25))
    return current_a * max(_PEAK_V * (1 - 4.58e-3 * (cell_c - 25)) - 10.01 * z - 1850.8 * z * z, 0.0)


@kernel
def silicon_w_m2(irradiance_w_m2: float, air_c: float) -> float:
    """The light in which an ideal module of the same rating would give as much."""
    cell_c = air_c + irradiance_w_m2 * (_NOCT_C - 20) / 800
    return 1000 * module_w(irradiance_w_m2, cell_c) / (_PEAK_A * _PEAK_V)


@kernel
def _roofs(sky: FloatArray, air_c: float, normal: FloatArray, effective_m2: FloatArray, power_w: FloatArray) -> None:
    """Each roof's power under one sky. Without a temperature its modules are ideal."""
    for i in range(len(power_w)):
        direct = sky[0] * normal[0, i] + sky[1] * normal[1, i] + sky[2] * normal[2, i]
        light = max(direct, 0.0) + sky[3] + sky[4] * normal[2, i]
        power_w[i] = -effective_m2[i] * (light if math.isnan(air_c) else silicon_w_m2(light, air_c))


@register
class Pv(Device):
    """Rooftop PV, as negative consumption."""

    name = "pv"
    Parameters = PvParameters
    by_the_minute = True
    rebuilt = ("_normals", "_skies", "_skies_from")

    def __init__(self, parameters: PvParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        peak_kw = cohort.uniform("peak", parameters.peak_kw)
        if factors := parameters.bus_factors:
            peak_kw *= np.append(factors, 1)[np.minimum(cohort.sockets.buses(cohort.ids), len(factors))]
        self.effective_m2 = (peak_kw * cohort.uniform("performance", parameters.performance)).astype(np.float32)
        self._silicon, self._answers = parameters.module == "silicon", parameters.volt_var or parameters.volt_watt
        self._site: Site | None = None
        if parameters.tilt_deg[1] > 0:
            self._site = Site(self.parameters.latitude_deg, self.parameters.longitude_deg)
            angles = cohort.uniform("tilt", parameters.tilt_deg), cohort.uniform("azimuth", parameters.azimuth_deg)
            self._normals, self._skies_from = normals(*angles), -1
            self._skies: FloatArray = np.zeros((0, 5))
        self._limit_w: FloatArray | None = None  # until it is asked for, so that free roofs cost nothing more
        self._available_w: FloatArray | None = None
        self._curtailed_j = 0.0
        if self._answers:
            self._rating_w, self._readings = 1000 * peak_kw, 0
            self._cap_share, self._var_share = np.ones(len(cohort)), np.zeros(len(cohort))
        if parameters.volt_var:
            self.reactive_var = np.zeros(len(cohort), dtype=np.float32)

    @property
    def limit_w(self) -> FloatArray:
        """The most that each may generate, as a positive number. A strategy writes into it; inf or NaN is no cap."""
        if self._limit_w is None:
            self._limit_w = np.full(len(self.cohort), math.inf)
        return self._limit_w

    @property
    def available_w(self) -> FloatArray:
        """What each could have generated in the latest step, as a positive number."""
        return -self.power_w if self._available_w is None else self._available_w

    def step(self, now: Moment, mains: Mains) -> None:
        weather = self.cohort.surroundings
        air_c = weather.temperature_c.mean(now.time_ms, now.step_ms) if self._silicon else math.nan
        if self._site is None:
            light = weather.irradiance_w_m2.mean(now.time_ms, now.step_ms)
            np.multiply(self.effective_m2, -(silicon_w_m2(light, air_c) if self._silicon else light), out=self.power_w)
        else:
            _roofs(self._sky(self._site, now), air_c, self._normals, self.effective_m2, self.power_w)
        if self._answers or self._limit_w is not None:
            self._curtail(now)

    def _sky(self, site: Site, now: Moment) -> FloatArray:
        batch, row = divmod(now.index, _STEPS_AT_ONCE)
        if batch != self._skies_from:
            start_ms = now.time_ms - row * now.step_ms
            light = self.cohort.surroundings.irradiance_w_m2.means(start_ms, now.step_ms, _STEPS_AT_ONCE)
            middles_ms = start_ms + now.step_ms // 2 + now.step_ms * np.arange(_STEPS_AT_ONCE)
            self._skies, self._skies_from = skies(site, middles_ms, light), batch
        return self._skies[row]

    def _answer_voltage(self) -> None:
        """Move part of the way to the curves. All of it would swing, as the voltage is that of the last power flow."""
        curves, volts = self.parameters, self.cohort.sockets.voltage_pu(self.cohort.ids)
        volts = np.where(np.isnan(volts), 1.0, volts)
        cap = np.interp(volts, (curves.watt_from_pu, curves.watt_zero_pu), (1, 0))
        var = np.interp(abs(volts - 1), (curves.var_deadband_pu, curves.var_full_pu), (0, curves.var_share))
        self._cap_share += curves.response_share * (cap - self._cap_share)
        self._var_share += curves.response_share * (np.sign(volts - 1) * var - self._var_share)

    def _curtail(self, now: Moment) -> None:
        self._available_w = given_w = -self.power_w
        if self._answers and self._readings != self.cohort.sockets.readings:
            self._readings = self.cohort.sockets.readings
            self._answer_voltage()
        if self.parameters.volt_watt:
            given_w = np.minimum(given_w, self._cap_share * np.maximum(self._rating_w, given_w))
        if self._limit_w is not None:
            given_w = np.fmin(given_w, np.maximum(self._limit_w, 0))
        if self.reactive_var is not None:  # an inverter sleeps in the dark
            self.reactive_var[:] = self._var_share * self._rating_w * (self._available_w > 0)
        self.power_w[:] = -given_w
        self._curtailed_j += float(np.sum(self._available_w + self.power_w, dtype=float)) * now.step_s

    def tally(self) -> dict[str, float]:
        curtailed_j, self._curtailed_j = self._curtailed_j, 0.0
        return {} if self._available_w is None else {"curtailed_kwh": curtailed_j / 3.6e6}

    def _expected_flat_w_m2(self, now_ms: int, start_ms: int, length_ms: int, count: int) -> FloatArray:
        span, weather = (now_ms, start_ms, length_ms, count), self.cohort.surroundings
        light = weather.expected_w_m2(*span)
        return np.array(list(map(silicon_w_m2, light, weather.expected_c(*span)))) if self._silicon else light

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        """Like `forecast_each_w`, it is of what is available, before any cap."""
        if self._site is None:
            light = self._expected_flat_w_m2(now_ms, int(minutes_ms[0]), MINUTE_MS, len(minutes_ms))
            return -self.effective_m2.sum(dtype=float) * light
        first, steps = int(minutes_ms[0]) // _FORECAST_MS, minutes_ms // _FORECAST_MS
        each_w = self.forecast_each_w(now_ms, first * _FORECAST_MS, _FORECAST_MS, int(steps[-1]) - first + 1)
        return each_w.sum(axis=0, dtype=float)[steps - first]

    def forecast_each_w(self, now_ms: int, start_ms: int, length_ms: int, count: int) -> FloatArray:
        span, weather = (now_ms, start_ms, length_ms, count), self.cohort.surroundings
        if self._site is None:
            return -np.outer(self.effective_m2, self._expected_flat_w_m2(*span))
        light, middles_ms = weather.expected_w_m2(*span), start_ms + length_ms // 2 + length_ms * np.arange(count)
        air_c = weather.expected_c(*span) if self._silicon else np.full(count, math.nan)
        rows, power_w = skies(self._site, middles_ms, light), np.zeros((count, len(self.cohort)), dtype=np.float32)
        for k in np.flatnonzero(light > 0):
            _roofs(rows[k], air_c[k], self._normals, self.effective_m2, power_w[k])
        return power_w.T
